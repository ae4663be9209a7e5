/*
 * A stand-in sound card: an ALSA ioplug with a card's constraints, xruns on order, and a room.
 *
 * Its clock keeps to real time, but waits for a late program. So a busy machine slows the room, and
 * the only xruns are those that a test orders. alsa_card.py writes its configuration.
 */
#define _GNU_SOURCE
#include <alsa/asoundlib.h>
#include <alsa/pcm_external.h>
#include <sys/eventfd.h>
#include <time.h>

#include "room.h"

enum { MOST_CHOICES = 64, LOST_IN_AN_XRUN = 5 /* periods */ };

typedef struct {
    snd_pcm_ioplug_t io;
    snd_pcm_uframes_t position;
    int is_running, has_xrun;
} side;

/* By direction: playback, and capture. */
static side *sides[2];
static long long due;

static float *frame_of(const side *own, snd_pcm_uframes_t n)
{
    const snd_pcm_channel_area_t *areas = snd_pcm_ioplug_mmap_areas((snd_pcm_ioplug_t *)&own->io);
    return (float *)areas->addr + (own->position + n) % own->io.buffer_size * own->io.channels;
}

static void wait_a_period(const snd_pcm_ioplug_t *io)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    const long long now = time.tv_sec * 1000000000LL + time.tv_nsec, most_behind = 20000000;
    due = (due < now - most_behind ? now : due) + 1000000000LL * io->period_size / io->rate;
    time = (struct timespec){due / 1000000000, due % 1000000000};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static void run_a_period(side *capture)
{
    side *playback = sides[SND_PCM_STREAM_PLAYBACK];
    const float silence[SPEAKERS] = {0};
    const int plays = playback && playback->is_running;
    wait_a_period(&capture->io);
    for (snd_pcm_uframes_t n = 0; n < capture->io.period_size; n++)
        play_frame(plays ? frame_of(playback, n) : silence, frame_of(capture, n));
    capture->position += capture->io.period_size;
    if (plays) playback->position += capture->io.period_size;
}

static void have_an_xrun(const snd_pcm_ioplug_t *io)
{
    const float silence[SPEAKERS] = {0};
    float unheard[MOST_SENSORS];
    for (unsigned long n = 0; n < LOST_IN_AN_XRUN * io->period_size; n++) play_frame(silence, unheard);
    for (int direction = 0; direction < 2; direction++) {
        if (!sides[direction]) continue;
        sides[direction]->has_xrun = 1;
        snd_pcm_ioplug_set_state(&sides[direction]->io, SND_PCM_STATE_XRUN);
    }
}

/* Its descriptor is always ready, so the program comes here to wait. */
static int poll_events(snd_pcm_ioplug_t *io, struct pollfd *all, unsigned count, unsigned short *events)
{
    side *own = io->private_data;
    (void)all, (void)count;
    *events = io->stream == SND_PCM_STREAM_CAPTURE ? POLLIN : POLLOUT;
    if (state->is_unplugged || (*events == POLLIN && state->overruns < state->xruns_wanted)) {
        state->overruns += !state->is_unplugged;
        have_an_xrun(io);
    }
    if (own->has_xrun)
        *events = POLLERR;
    else if (*events == POLLIN && own->position < io->appl_ptr + io->period_size)
        run_a_period(own);
    return 0;
}

static snd_pcm_sframes_t pointer(snd_pcm_ioplug_t *io)
{
    const side *own = io->private_data;
    return own->has_xrun ? -EPIPE : (snd_pcm_sframes_t)(own->position % io->buffer_size);
}

static int prepare(snd_pcm_ioplug_t *io)
{
    side *own = io->private_data;
    if (state->is_unplugged) return -ENODEV;
    own->position = own->has_xrun = 0;
    return 0;
}

static int start(snd_pcm_ioplug_t *io)
{
    ((side *)io->private_data)->is_running = 1;
    state->period = io->period_size;
    state->buffer = io->buffer_size;
    return 0;
}

static int stop(snd_pcm_ioplug_t *io)
{
    ((side *)io->private_data)->is_running = 0;
    return 0;
}

static int close_side(snd_pcm_ioplug_t *io)
{
    sides[io->stream] = NULL;
    close(io->poll_fd);
    free(io->private_data);
    return 0;
}

static const snd_pcm_ioplug_callback_t CALLBACKS = {
    .start = start, .stop = stop, .pointer = pointer, .prepare = prepare, .close = close_side,
    .drain = stop, .poll_revents = poll_events};

static const char *setting(snd_config_t *configuration, const char *name)
{
    snd_config_t *node;
    const char *text = "";
    if (!snd_config_search(configuration, name, &node)) snd_config_get_string(node, &text);
    return text;
}

/* Allow the numbers in the text, each times `scale`, and return the last. "a-b" is a range. */
static unsigned allow(side *own, int parameter, const char *text, unsigned scale)
{
    unsigned values[MOST_CHOICES], count = 0;
    if (sscanf(text, "%u-%u", values, values + 1) == 2) {
        snd_pcm_ioplug_set_param_minmax(&own->io, parameter, scale * values[0], scale * values[1]);
        return values[1];
    }
    for (char *rest = (char *)text; *rest && count < MOST_CHOICES;)
        values[count++] = scale * strtoul(rest, &rest, 10);
    snd_pcm_ioplug_set_param_list(&own->io, parameter, count, values);
    return values[count - 1] / scale;
}

SND_PCM_PLUGIN_DEFINE_FUNC(card)
{
    const int records = stream == SND_PCM_STREAM_CAPTURE;
    const unsigned access[] = {SND_PCM_ACCESS_MMAP_INTERLEAVED, SND_PCM_ACCESS_RW_INTERLEAVED};
    const unsigned format = snd_pcm_format_value(setting(conf, "format"));
    (void)root;
    if (!state) open_room(setting(conf, "folder"));
    if (state->is_unplugged) return -ENODEV;
    if (sides[stream] || strstr(setting(conf, "busy"), records ? "capture" : "playback")) return -EBUSY;
    side *own = sides[stream] = calloc(1, sizeof *own);
    own->io = (snd_pcm_ioplug_t){
        .version = SND_PCM_IOPLUG_VERSION, .name = "card", .callback = &CALLBACKS, .private_data = own,
        .poll_fd = eventfd(1, 0), .poll_events = POLLIN, .mmap_rw = 1};
    const int error = snd_pcm_ioplug_create(&own->io, name, stream, mode);
    if (error) return error;
    snd_pcm_ioplug_set_param_list(&own->io, SND_PCM_IOPLUG_HW_ACCESS, 2, access);
    snd_pcm_ioplug_set_param_list(&own->io, SND_PCM_IOPLUG_HW_FORMAT, 1, &format);
    allow(own, SND_PCM_IOPLUG_HW_RATE, setting(conf, "rates"), 1);
    allow(own, SND_PCM_IOPLUG_HW_PERIODS, "2-16", 1);
    /* ALSA counts a period in bytes, so these hold for the most channels. */
    const char *channels = setting(conf, records ? "inputs" : "outputs");
    const unsigned most = allow(own, SND_PCM_IOPLUG_HW_CHANNELS, channels, 1);
    allow(own, SND_PCM_IOPLUG_HW_PERIOD_BYTES, setting(conf, "periods"), most * sizeof(float));
    *pcmp = own->io.pcm;
    return 0;
}

SND_PCM_PLUGIN_SYMBOL(card)
