/* A JACK client that plays a room, fast enough for a period of 16. Its argument is the folder. */
#define _POSIX_C_SOURCE 200809L
#include <jack/jack.h>

#include "room.h"

static jack_port_t *speakers[SPEAKERS], *microphones[MOST_SENSORS];

static int process(jack_nframes_t frames, void *unused)
{
    float *in[SPEAKERS], *out[MOST_SENSORS], heard[MOST_SENSORS];
    (void)unused;
    for (long l = 0; l < SPEAKERS; l++) in[l] = jack_port_get_buffer(speakers[l], frames);
    for (long k = 0; k < sizes->sensors; k++) out[k] = jack_port_get_buffer(microphones[k], frames);
    for (jack_nframes_t n = 0; n < frames; n++) {
        const float drive[SPEAKERS] = {in[0][n], in[1][n]};
        play_frame(drive, heard);
        for (long k = 0; k < sizes->sensors; k++) out[k][n] = heard[k];
    }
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
    if (count != 2 || !client) return 1;
    open_room(arguments[1]);
    for (long l = 0; l < SPEAKERS; l++) speakers[l] = add_port(client, "in", l, JackPortIsInput);
    for (long k = 0; k < sizes->sensors; k++)
        microphones[k] = add_port(client, "out", k, JackPortIsOutput);
    jack_set_process_callback(client, process, NULL);
    jack_set_xrun_callback(client, count_overrun, NULL);
    if (jack_activate(client)) return 1;
    pause();
    return 0;
}
