/*
 * The engine that runs a noise controller on a sound card. library.py mirrors these types.
 *
 * The audio thread runs callback.c, which never allocates, locks or waits. Other threads use
 * engine.c. They share only the three rings and the atomic values.
 * A "frame" is at the card's rate, and a "sample" at the rig's.
 */
#ifndef SFR_ENGINE_H
#define SFR_ENGINE_H

#include <pthread.h>

#include "controller.c"
#include "resampler.c"
#include "ring.h"
#include "stretching.c"

/* This many programs may wait for the audio thread. */
enum { SFR_WAITING_PROGRAMS = 8 };

typedef struct {
    long inputs, outputs;       /* the card's channels */
    long sensors, loudspeakers; /* those of every controller */
    long factor;                /* frames a sample */
    long longest_window;        /* the most lags of a filter on the sensors */
    long longest_path;          /* and of one on the drives */
    long ring_samples;          /* how many samples may wait, on their way in and out */
    long crossfade;             /* samples from one controller to the next */
    double card_rate;
    long section_count;
    const sfr_section *sections;
} sfr_setup;

/* A controller at one pose. Its arrays must live until SFR_OLDEST_REVISION has passed it. */
typedef struct {
    sfr_design design;
    const long *channels; /* the input of each sensor */
    const float *scales;  /* its pascals at full scale */
    int64_t serial;       /* counts the controllers */
    int64_t revision;     /* counts the programs, of which each pose is one */
} sfr_program;

/* One sample in a ring. Going out, it has the inputs and then the drives. Coming in, the drives. */
typedef struct {
    int64_t position; /* the samples before it since the start */
    int64_t time;     /* of its recording, in nanoseconds on the steady clock */
    int64_t flagged;  /* whether frames may have been lost or inserted before it */
    float values[];
} sfr_sample;

/* What other threads may read, by its index in `status`. */
typedef enum {
    SFR_POSITION,
    SFR_SERIAL,        /* of the newest program that was taken up, or 0 */
    SFR_OLDEST_SERIAL, /* of the oldest that is still read */
    SFR_MODE,
    SFR_SOUNDING,
    SFR_TRIPS,
    SFR_STRIKES,
    SFR_RESTARTS,
    SFR_LIMITED_SAMPLES,
    SFR_CLIPPED_FRAMES,
    SFR_PERIODS,
    SFR_LATE_PERIODS,
    SFR_BUSY_NANOSECONDS,
    SFR_REAL_TIME,
    SFR_OLDEST_REVISION,
    SFR_PERIOD_FRAMES,
    SFR_LEAN_DIP_PERCENT,
    SFR_STATUS_COUNT
} sfr_status;

typedef struct {
    sfr_setup setup;

    /* Shared between the threads. */
    sfr_ring heard, queued, programs;
    _Atomic int64_t permitted_until, restarts_wanted;
    _Atomic float limit;
    _Atomic int64_t status[SFR_STATUS_COUNT];
    pthread_t audio_thread; /* set once, before the first period is counted */

    /* The audio thread's own. */
    int64_t position;
    long phase, crossfade, crossfade_left;
    int flagged;
    sfr_program program, former;
    sfr_running running;
    sfr_memory memory;
    sfr_lowpass down, up;
    float *inputs, *sensors, *drive;

    /* Every allocation, for sfr_close. */
    void *blocks[24];
    int block_count, out_of_memory;
} sfr_engine;

/* callback.c */
void sfr_run(sfr_engine *engine, const float *in, float *out, long frames, int64_t time);
int sfr_callback(const void *in, void *out, unsigned long frames, const double *times,
                 unsigned long flags, void *engine);

/* engine.c */
sfr_engine *sfr_open(const sfr_setup *setup);
void sfr_close(sfr_engine *engine);
int sfr_offer(sfr_engine *engine, const sfr_program *program);
void sfr_permit(sfr_engine *engine, int64_t until, float limit);
void sfr_restart(sfr_engine *engine);
void sfr_ask_for_real_time(sfr_engine *engine, int priority);
void sfr_queue(sfr_engine *engine, int64_t position, const float *drive, long count);
long sfr_collect(sfr_engine *engine, float *audio, long count, sfr_sample *last);
void sfr_read_status(sfr_engine *engine, int64_t *status);
void sfr_read_sizes(long *sizes);
void sfr_stretch_taps(const float *from, float *to, long rows, long lags, long channels,
                      float ratio, float origin);

#endif
