/* The audio thread: each period it records, runs the controller, and plays. */

#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <string.h>
#include <time.h>

#include "engine.h"

/* An input is clipped from the largest 16-bit value up to full scale. */
static const float SFR_CLIPPED_FROM = 32767.0f / 32768.0f;
/* No input of a working card is this many times full scale. */
static const float SFR_ABSURD_FROM = 1e6f;
/* PortAudio's flags for an underflow or an overflow, in either direction. */
static const unsigned long SFR_LOST_FRAMES = 0xF;

static void show(sfr_engine *engine, sfr_status which, int64_t value)
{
    atomic_store_explicit(engine->status + which, value, memory_order_release);
}

static void count(sfr_engine *engine, sfr_status which, int64_t amount)
{
    atomic_fetch_add_explicit(engine->status + which, amount, memory_order_release);
}

/* Return the value within the bound, and silence for NaN. */
static float within(float value, float bound)
{
    if (value > bound) return bound;
    if (value < -bound) return -bound;
    return isnan(value) ? 0.0f : value;
}

/* Take up the newest of the programs that wait, and start its crossfade. */
static void take_up(sfr_engine *engine)
{
    const sfr_program *next;
    engine->former = engine->program;
    for (int n = 0; n < SFR_WAITING_PROGRAMS && (next = sfr_ring_oldest(&engine->programs)); n++) {
        engine->program = *next;
        sfr_ring_release(&engine->programs);
    }
    const int is_next_pose = engine->program.serial == engine->former.serial;
    sfr_design *design = &engine->program.design;
    /* Another controller shares no taps with the former one. */
    if (!is_next_pose) {
        design->feedback.fixed_lags = design->control.fixed_lags = 0;
        design->residual_filter.fixed_lags = design->reference.fixed_lags = 0;
    }
    engine->crossfade = is_next_pose ? design->rules.pose_crossfade : engine->setup.crossfade;
    engine->crossfade_left = engine->former.serial ? engine->crossfade : 0;
    show(engine, SFR_SERIAL, engine->program.serial);
}

/* Move the crossfade on, and take up a waiting program once it is over. */
static void hand_over(sfr_engine *engine)
{
    if (engine->crossfade_left) engine->crossfade_left--;
    if (!engine->crossfade_left && sfr_ring_oldest(&engine->programs)) take_up(engine);
    if (!engine->program.serial) return;
    sfr_blend(&engine->program.design, &engine->former.design,
              (float)engine->crossfade_left / (float)engine->crossfade);
    const sfr_program *oldest = engine->crossfade_left ? &engine->former : &engine->program;
    show(engine, SFR_OLDEST_SERIAL, oldest->serial);
    show(engine, SFR_OLDEST_REVISION, oldest->revision);
}

/* Keep the guard paused while there is no permission, and clear its latch if that is asked for. */
static void obey(sfr_engine *engine)
{
    sfr_running *running = &engine->running;
    const int64_t restarts = atomic_load(&engine->restarts_wanted);
    const int permitted = engine->position < atomic_load(&engine->permitted_until);
    if (restarts != atomic_load(engine->status + SFR_RESTARTS)) {
        running->strikes = running->pause = 0;
        sfr_enter(running, SFR_PAUSED);
        show(engine, SFR_MODE, SFR_PAUSED);
        show(engine, SFR_STRIKES, 0);
        show(engine, SFR_RESTARTS, restarts);
    }
    if (!permitted && running->mode == SFR_WATCHING) sfr_enter(running, SFR_PAUSED);
    engine->program.design.limit = atomic_load(&engine->limit);
}

static void calibrate_sensors(sfr_engine *engine)
{
    const sfr_program *program = &engine->program;
    for (long k = 0; k < engine->setup.sensors; k++)
        engine->sensors[k] = engine->inputs[program->channels[k]] * program->scales[k];
}

static void control(sfr_engine *engine)
{
    sfr_running *running = &engine->running;
    const int watching = running->mode == SFR_WATCHING;
    calibrate_sensors(engine);
    sfr_control(&engine->program.design, running, &engine->memory, engine->sensors, engine->drive);
    if (watching && running->mode != SFR_WATCHING) count(engine, SFR_TRIPS, 1);
    if (running->cut > 0.0f) count(engine, SFR_LIMITED_SAMPLES, 1);
    show(engine, SFR_MODE, running->mode);
    show(engine, SFR_STRIKES, running->strikes);
    show(engine, SFR_SOUNDING, running->fade > 0.0f);
    show(engine, SFR_LEAN_DIP_PERCENT, (int64_t)(100.0f * running->leaning.dip));
}

/* While the controller sounds, nothing passes its limit. */
static float largest_output(const sfr_engine *engine)
{
    return engine->running.fade > 0.0f ? engine->program.design.limit : 1.0f;
}

/* Add what was queued for this sample, such as a probe. The controller counts it as played. */
static void add_queued(sfr_engine *engine)
{
    const sfr_memory *memory = &engine->memory;
    float *played = memory->played + engine->running.played_at;
    const sfr_sample *queued;
    while ((queued = sfr_ring_oldest(&engine->queued)) && queued->position < engine->position)
        sfr_ring_release(&engine->queued);
    if (!queued || queued->position > engine->position) return;
    for (long l = 0; l < engine->setup.loudspeakers; l++) {
        const float added = isfinite(queued->values[l]) ? queued->values[l] : 0.0f;
        engine->drive[l] = within(engine->drive[l] + added, largest_output(engine));
        played[l] = played[l + memory->played_size] = engine->drive[l];
    }
}

/* Send the sample out. If nobody collects them, it is lost, and the positions show that. */
static void record(sfr_engine *engine, int64_t time)
{
    const size_t inputs = (size_t)engine->setup.inputs;
    sfr_sample *sample = sfr_ring_vacant(&engine->heard);
    if (!sample) return;
    sample->position = engine->position;
    sample->time = time;
    sample->flagged = engine->flagged;
    memcpy(sample->values, engine->inputs, inputs * sizeof(float));
    memcpy(sample->values + inputs, engine->drive, engine->setup.loudspeakers * sizeof(float));
    sfr_ring_publish(&engine->heard);
    engine->flagged = 0;
}

/* From one sample of the inputs to one of the drives. */
static void step(sfr_engine *engine, int64_t time)
{
    const sfr_memory *memory = &engine->memory;
    const long loudspeakers = engine->setup.loudspeakers;
    hand_over(engine);
    obey(engine);
    if (engine->program.serial) {
        control(engine);
    } else {
        memset(engine->drive, 0, loudspeakers * sizeof(float));
        sfr_push(memory->played, &engine->running.played_at, memory->played_size, engine->drive,
                 loudspeakers);
    }
    add_queued(engine);
    record(engine, time);
    show(engine, SFR_POSITION, ++engine->position);
}

static void count_clipping(sfr_engine *engine, const float *frame)
{
    int clipped = 0;
    for (long c = 0; c < engine->setup.inputs; c++)
        clipped |= fabsf(frame[c]) >= SFR_CLIPPED_FROM && fabsf(frame[c]) <= 1.0f;
    if (clipped) count(engine, SFR_CLIPPED_FRAMES, 1);
}

/* Run interleaved frames, of which the first was recorded at `time`. */
void sfr_run(sfr_engine *engine, const float *in, float *out, long frames, int64_t time)
{
    const sfr_setup *setup = &engine->setup;
    for (long n = 0; n < frames; n++, in += setup->inputs, out += setup->outputs) {
        count_clipping(engine, in);
        if (!engine->position) sfr_settle(&engine->down, in, SFR_ABSURD_FROM);
        sfr_take_frame(&engine->down, in, SFR_ABSURD_FROM, NAN, engine->inputs);
        if (!engine->phase) {
            sfr_end_sample(&engine->down, engine->inputs);
            step(engine, time + (int64_t)(1e9 * n / setup->card_rate));
            memset(engine->inputs, 0, setup->inputs * sizeof(float));
        }
        sfr_give_frame(&engine->up, engine->drive, engine->phase, setup->factor,
                       largest_output(engine), out);
        for (long c = setup->loudspeakers; c < setup->outputs; c++) out[c] = 0.0f;
        engine->phase = (engine->phase + 1) % setup->factor;
    }
}

static int64_t steady_time(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* PortAudio's PaStreamCallback. Its `times` start with that of the recording, and the present. */
int sfr_callback(const void *in, void *out, unsigned long frames, const double *times,
                 unsigned long flags, void *data)
{
    sfr_engine *engine = data;
    const int64_t start = steady_time();
    const double period = frames / engine->setup.card_rate, reported = times[1] - times[0];
    const double age = reported > period && reported < 1.0 ? reported : period;
    if (!atomic_load(engine->status + SFR_PERIODS)) engine->audio_thread = pthread_self();
    if (flags & SFR_LOST_FRAMES) {
        engine->flagged = 1;
        count(engine, SFR_LATE_PERIODS, 1);
    }
    sfr_run(engine, in, out, (long)frames, start - (int64_t)(1e9 * age));
    show(engine, SFR_PERIOD_FRAMES, (int64_t)frames);
    count(engine, SFR_PERIODS, 1);
    count(engine, SFR_BUSY_NANOSECONDS, steady_time() - start);
    return 0; /* paContinue */
}
