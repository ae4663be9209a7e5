/*
 * The engine between its three threads, for the sanitizers. The audio thread hears noise with
 * corrupt values in it. One thread hands programs over and frees them, and one collects and queues.
 *
 * Argument: the card's frames a sample. It prints how many frames sounded.
 */
#define _POSIX_C_SOURCE 200809L
#include <assert.h>
#include <math.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine.h"

enum { INPUTS = 4, OUTPUTS = 4, SENSORS = 3, SPEAKERS = 2, LONGEST = 40, FRAMES = 17 };
enum { PROGRAMS = 300, TAPS = LONGEST * SENSORS * SPEAKERS, COLLECTED = 50, PLAYED_PERIODS = 30 };
static const float LIMIT = 0.25f;
static const long CHANNELS[SENSORS] = {3, 0, 1};
static const float SCALES[SENSORS] = {1.0f, 2.0f, 0.5f};
static const sfr_section LOWPASS = {0.1, 0.2, 0.1, 1.0, -0.9, 0.3};
static const sfr_rules RULES = {
    .fade_in_step = 0.1f, .mute_step = 0.2f, .recovery_step = 0.01f, .averaging = 0.01f,
    .wrong_gain = 1e6f, .explained = 0.5f, .largest_input = 1e6f,
    .drive_step = 0.1f, .level_step = 0.1f, .bass_step = 0.4f, .level_margin = 2.0f,
    .most_excess = 2.0f, .held = 0.5f, .released = 0.2f, .proving_step = 0.01f, .steady = 5.0f,
    .warm_up = 5, .pause = 10, .longest_pause = 20, .calm = 50, .settling = 5, .strikes = 5,
};

static sfr_engine *engine;
static atomic_int finished, periods;
static long sounding_frames;

static float noise(unsigned *seed)
{
    return 2.0f * (float)rand_r(seed) / (float)RAND_MAX - 1.0f;
}

static float now_and_then_corrupt(float value, unsigned *seed)
{
    const float corrupt[] = {NAN, INFINITY, -INFINITY, 3e38f};
    const int draw = rand_r(seed) % 8000;
    return draw < 4 ? corrupt[draw] : value;
}

static void *run_audio(void *unused)
{
    unsigned seed = 1;
    const double times[3] = {0};
    float in[FRAMES * INPUTS], out[FRAMES * OUTPUTS];
    while (!finished) {
        for (int k = 0; k < FRAMES * INPUTS; k++) in[k] = now_and_then_corrupt(noise(&seed), &seed);
        sfr_callback(in, out, FRAMES, times, rand_r(&seed) % 50 == 0, engine);
        for (int n = 0; n < FRAMES; n++) {
            const float *frame = out + n * OUTPUTS;
            assert(fabsf(frame[0]) <= LIMIT && fabsf(frame[1]) <= LIMIT);
            assert(frame[2] == 0.0f && frame[3] == 0.0f);
            sounding_frames += fabsf(frame[0]) > LIMIT / 10;
        }
        periods++;
        sched_yield();
    }
    return unused;
}

static void *collect_and_queue(void *unused)
{
    unsigned seed = 2;
    float audio[COLLECTED * (INPUTS + SPEAKERS)], probe[COLLECTED * SPEAKERS];
    sfr_sample last;
    while (!finished) {
        const long count = sfr_collect(engine, audio, COLLECTED, &last);
        for (long n = 0; n < count; n++)
            assert(fabsf(audio[n * (INPUTS + SPEAKERS) + INPUTS]) <= LIMIT);
        for (long k = 0; k < count * SPEAKERS; k++) probe[k] = k % 7 ? noise(&seed) / 1000 : NAN;
        if (count) sfr_queue(engine, last.position + 2 * COLLECTED, probe, count);
        sched_yield();
    }
    return unused;
}

static sfr_fir any_fir(const float *taps, unsigned *seed)
{
    const long delay = rand_r(seed) % LONGEST;
    return (sfr_fir){.delay = delay, .lags = LONGEST - delay, .taps = taps};
}

/* Each controller is offered at this many poses. */
enum { POSES = 3 };

static sfr_program any_program(float *taps, int64_t serial, unsigned *seed)
{
    sfr_program program = {.channels = CHANNELS, .scales = SCALES, .revision = serial};
    program.serial = 1 + serial / POSES;
    sfr_design *design = &program.design;
    for (int k = 0; k < TAPS; k++) taps[k] = noise(seed) / 10;
    *design = (sfr_design){.sensors = SENSORS, .loudspeakers = SPEAKERS, .watched = 1, .gain = 1};
    design->feedback = any_fir(taps, seed);
    design->control = any_fir(taps, seed);
    design->residual_filter = any_fir(taps, seed);
    design->reference = any_fir(taps, seed);
    design->estimate = any_fir(taps, seed);
    design->secondary = any_fir(taps, seed);
    design->harm[0] = design->harm[1] = 1e3f;
    design->needs[0] = design->needs[1] = design->learned[0] = design->learned[1] = 1e3f;
    design->rules = RULES;
    design->rules.pose_crossfade = 10;
    return program;
}

static void check_refusals(sfr_program program, float *taps)
{
    const float first = taps[0];
    taps[0] = NAN;
    assert(sfr_offer(engine, &program) < 0);
    taps[0] = INFINITY;
    assert(sfr_offer(engine, &program) < 0);
    taps[0] = first;
    program.design.control.lags++;
    assert(sfr_offer(engine, &program) < 0);
}

/* Each program's taps are freed as soon as the engine says that it no longer reads them. */
static void hand_programs_over(float **taps)
{
    unsigned seed = 3;
    int64_t status[SFR_STATUS_COUNT], oldest = 1;
    for (int64_t serial = 1; serial <= PROGRAMS; serial++) {
        taps[serial] = malloc(TAPS * sizeof(float));
        const sfr_program program = any_program(taps[serial], serial, &seed);
        check_refusals(program, taps[serial]);
        do {
            sfr_read_status(engine, status);
            sfr_permit(engine, serial % 20 ? INT64_MAX : 0, LIMIT);
            for (; oldest < status[SFR_OLDEST_REVISION]; oldest++) {
                free(taps[oldest]);
                taps[oldest] = NULL;
            }
            sched_yield();
        } while (!sfr_offer(engine, &program));
        if (serial % 30 == 0) sfr_restart(engine);
        /* Some programs play for a while, however the threads are scheduled. */
        const int until = periods + (serial % 10 == 5 ? PLAYED_PERIODS : 0);
        while (periods < until) sched_yield();
    }
    assert(oldest > PROGRAMS - 3 * SFR_WAITING_PROGRAMS);
}

int main(int count, char **arguments)
{
    static float *taps[PROGRAMS + 1];
    const long factor = atol(arguments[count - 1]);
    const sfr_setup setup = {
        .inputs = INPUTS, .outputs = OUTPUTS, .sensors = SENSORS, .loudspeakers = SPEAKERS,
        .factor = factor, .longest_window = LONGEST, .longest_path = LONGEST,
        .ring_samples = 4 * COLLECTED, .crossfade = 30, .card_rate = 8000.0 * factor,
        .section_count = factor > 1, .sections = &LOWPASS,
    };
    pthread_t audio, collector;
    engine = sfr_open(&setup);
    pthread_create(&audio, NULL, run_audio, NULL);
    pthread_create(&collector, NULL, collect_and_queue, NULL);
    hand_programs_over(taps);
    finished = 1;
    pthread_join(audio, NULL);
    pthread_join(collector, NULL);
    sfr_close(engine);
    for (int serial = 1; serial <= PROGRAMS; serial++) free(taps[serial]);
    printf("%ld\n", sounding_frames);
    return 0;
}
