/*
 * A room, one frame at a time, for the JACK client and for the ALSA card. compiled_room.py drives it.
 *
 * A folder's files are mapped: the sizes, each scene's paths and noise, the state, and the log.
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "controller.c"

enum { SPEAKERS = 2, EARS = 2, MOST_SENSORS = 32, LOGGED = 2 * EARS + SPEAKERS, MOST_DELAY = 480 };

static volatile struct {
    long scene, noise_is_on, position, overruns, dead_sensors; /* one bit a sensor */
    long pose_frames; /* if not 0, the paths after the first take turns, each for so many frames */
    long delay;       /* the frames by which the loudspeakers are late */
    long xruns_wanted, is_unplugged, period, buffer; /* the card's */
} *state;
static const struct {
    long sensors, lags, noise_frames, logged_frames;
} *sizes;
static long past_at;
static const float *paths, *noise;
static float *logged, *past;

static void *map(const char *folder, const char *name)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    const int file = open(path, O_RDWR);
    void *memory = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED) exit(1);
    return memory;
}

static void open_room(const char *folder)
{
    sizes = map(folder, "sizes");
    state = map(folder, "state");
    paths = map(folder, "paths");
    noise = map(folder, "noise");
    logged = map(folder, "log");
    past = calloc(2 * (sizes->lags + MOST_DELAY) * SPEAKERS, sizeof *past);
}

/* Play one frame of the drive, and give what the sensors hear. */
static void play_frame(const float *drive, float *heard)
{
    const long sensors = sizes->sensors, points = sensors + EARS, size = sizes->lags * SPEAKERS;
    const long position = state->position, in_noise = position % sizes->noise_frames;
    const long scene = state->scene;
    const long pose = state->pose_frames ? 1 + in_noise / state->pose_frames : scene;
    const float *alone = noise + (scene * sizes->noise_frames + in_noise) * points;
    const float *played = sfr_push(past, &past_at, size + MOST_DELAY * SPEAKERS, drive, SPEAKERS);
    float *log = logged + position % sizes->logged_frames * LOGGED;
    played += state->delay * SPEAKERS;
    for (long k = 0; k < points; k++) {
        const float before = state->noise_is_on ? alone[k] : 0.0f;
        const float after = before + sfr_dot(paths + (pose * points + k) * size, played, size);
        if (k < sensors) {
            heard[k] = state->dead_sensors >> k & 1 ? 0.0f : after;
        } else {
            log[k - sensors] = before;
            log[EARS + k - sensors] = after;
        }
    }
    for (long l = 0; l < SPEAKERS; l++) log[2 * EARS + l] = drive[l];
    state->position = position + 1;
}
