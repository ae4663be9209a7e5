/*
 * A JACK client that plays a room, fast enough for a period of 16. compiled_room.py drives it.
 *
 * Arguments: a folder, then the sensors, the lags of a path, the frames of noise and those logged.
 * The folder's files are mapped: each scene's paths and noise, the state, and the log.
 */
#define _POSIX_C_SOURCE 200809L
#include <fcntl.h>
#include <jack/jack.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "controller.c"

enum { SPEAKERS = 2, EARS = 2, MOST_SENSORS = 32, LOGGED = 2 * EARS + SPEAKERS };

static volatile struct {
    long scene, noise_is_on, position, overruns, dead_sensors; /* one bit a sensor */
    long pose_frames; /* if not 0, the paths after the first take turns, each for so many frames */
} *state;
static long sensors, lags, noise_frames, logged_frames, past_at;
static const float *paths, *noise;
static float *logged, *past;
static jack_port_t *speakers[SPEAKERS], *microphones[MOST_SENSORS];

static void *map(const char *name)
{
    const int file = open(name, O_RDWR);
    void *memory = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED) exit(1);
    return memory;
}

static int process(jack_nframes_t frames, void *unused)
{
    const long points = sensors + EARS, size = lags * SPEAKERS, scene = state->scene;
    float *in[SPEAKERS], *out[MOST_SENSORS];
    (void)unused;
    for (long l = 0; l < SPEAKERS; l++) in[l] = jack_port_get_buffer(speakers[l], frames);
    for (long k = 0; k < sensors; k++) out[k] = jack_port_get_buffer(microphones[k], frames);
    for (jack_nframes_t n = 0; n < frames; n++) {
        const long position = state->position + n;
        const float drive[SPEAKERS] = {in[0][n], in[1][n]};
        const float *played = sfr_push(past, &past_at, size, drive, SPEAKERS);
        const float *alone = noise + (scene * noise_frames + position % noise_frames) * points;
        const long pose = state->pose_frames ? 1 + position % noise_frames / state->pose_frames : scene;
        float *log = logged + position % logged_frames * LOGGED;
        for (long k = 0; k < points; k++) {
            const float before = state->noise_is_on ? alone[k] : 0.0f;
            const float after = before + sfr_dot(paths + (pose * points + k) * size, played, size);
            if (k < sensors) {
                out[k][n] = state->dead_sensors >> k & 1 ? 0.0f : after;
            } else {
                log[k - sensors] = before;
                log[EARS + k - sensors] = after;
            }
        }
        for (long l = 0; l < SPEAKERS; l++) log[2 * EARS + l] = drive[l];
    }
    state->position += frames;
    return 0;
}

static int count_overrun(void *unused)
{
    (void)unused;
    state->overruns++;
    return 0;
}

static jack_port_t *add_port(jack_client_t *client, const char *kind, long index, long direction)
{
    char name[32];
    snprintf(name, sizeof name, "%s_%ld", kind, index);
    return jack_port_register(client, name, JACK_DEFAULT_AUDIO_TYPE, direction, 0);
}

int main(int count, char **arguments)
{
    jack_client_t *client = jack_client_open("room", JackNoStartServer, NULL);
    if (count != 6 || !client || chdir(arguments[1])) return 1;
    sensors = atol(arguments[2]);
    lags = atol(arguments[3]);
    noise_frames = atol(arguments[4]);
    logged_frames = atol(arguments[5]);
    state = map("state");
    paths = map("paths");
    noise = map("noise");
    logged = map("log");
    past = calloc(2 * lags * SPEAKERS, sizeof *past);
    for (long l = 0; l < SPEAKERS; l++) speakers[l] = add_port(client, "in", l, JackPortIsInput);
    for (long k = 0; k < sensors; k++) microphones[k] = add_port(client, "out", k, JackPortIsOutput);
    jack_set_process_callback(client, process, NULL);
    jack_set_xrun_callback(client, count_overrun, NULL);
    if (jack_activate(client)) return 1;
    pause();
    return 0;
}
