/* What other threads do with the engine. Each ring has one writer and one reader among them. */

#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

/* With any sound for input, taps below this keep every power finite. */
static const float SFR_LARGEST_TAP = 1e7f;

/* Return zeroed memory that has been written to, so that the audio thread meets no page fault. */
static void *allocate(sfr_engine *engine, size_t bytes)
{
    void *block = malloc(bytes + 1);
    if (block) sfr_clear(block, bytes);
    engine->out_of_memory |= !block;
    return engine->blocks[engine->block_count++] = block;
}

static float *floats(sfr_engine *engine, long count)
{
    return allocate(engine, (size_t)count * sizeof(float));
}

static void open_ring(sfr_engine *engine, sfr_ring *ring, size_t item_size, long capacity)
{
    const size_t alignment = _Alignof(max_align_t);
    ring->item_size = (item_size + alignment - 1) / alignment * alignment;
    ring->capacity = (size_t)capacity;
    ring->items = allocate(engine, ring->item_size * ring->capacity);
}

static void open_lowpass(sfr_engine *engine, sfr_lowpass *lowpass, long channels)
{
    lowpass->channels = channels;
    lowpass->section_count = engine->setup.section_count;
    lowpass->sections = engine->setup.sections;
    lowpass->frame = floats(engine, channels);
    lowpass->memory = floats(engine, 2 * lowpass->section_count * channels);
}

/* Return a silent engine, or NULL for lack of memory. The setup's sections must outlive it. */
sfr_engine *sfr_open(const sfr_setup *setup)
{
    const size_t drives = sizeof(sfr_sample) + setup->loudspeakers * sizeof(float);
    sfr_engine *engine = calloc(1, sizeof *engine);
    if (!engine) return NULL;
    engine->setup = *setup;
    open_ring(engine, &engine->heard, drives + setup->inputs * sizeof(float), setup->ring_samples);
    open_ring(engine, &engine->queued, drives, setup->ring_samples);
    open_ring(engine, &engine->programs, sizeof(sfr_program), SFR_WAITING_PROGRAMS);
    open_lowpass(engine, &engine->down, setup->inputs);
    open_lowpass(engine, &engine->up, setup->loudspeakers);
    engine->inputs = floats(engine, setup->inputs);
    engine->sensors = floats(engine, setup->sensors);
    engine->drive = floats(engine, setup->loudspeakers);

    sfr_memory *memory = &engine->memory;
    memory->noise_size = setup->longest_window * setup->sensors;
    memory->played_size = memory->wanted_size = setup->longest_path * setup->loudspeakers;
    memory->noise = floats(engine, 2 * memory->noise_size);
    memory->played = floats(engine, 2 * memory->played_size);
    memory->wanted = floats(engine, 2 * memory->wanted_size);
    memory->frame = floats(engine, setup->sensors);
    memory->offsets = floats(engine, setup->sensors);
    memory->residuals = floats(engine, 2 * setup->loudspeakers);
    memory->means = allocate(engine, setup->loudspeakers * sizeof(sfr_means));
    if (!engine->out_of_memory) return engine;
    sfr_close(engine);
    return NULL;
}

/* The audio thread must have stopped. */
void sfr_close(sfr_engine *engine)
{
    for (int b = 0; b < engine->block_count; b++) free(engine->blocks[b]);
    free(engine);
}

static int are_sound(const float *values, long count)
{
    for (long k = 0; k < count; k++)
        if (!(fabsf(values[k]) <= SFR_LARGEST_TAP)) return 0;
    return 1;
}

static int fir_fits(const sfr_fir *fir, long longest, long pairs)
{
    const int reaches = fir->delay >= 0 && fir->lags >= 0 && fir->delay + fir->lags <= longest;
    const int shares = fir->fixed_lags >= 0 && fir->fixed_lags <= fir->lags;
    return reaches && shares && !fir->former && are_sound(fir->taps, fir->lags * pairs);
}

static int lean_watch_fits(const sfr_setup *setup, const sfr_lean_watch *watch)
{
    const long rows = SFR_HALVES * watch->places;
    if (watch->places < 0 || watch->places > SFR_MOST_PLACES) return 0;
    for (long n = 0; n < watch->places; n++)
        if (watch->which[n] != n) return 0;
    return are_sound(watch->allowed, rows) &&
           fir_fits(&watch->estimate, setup->longest_window, rows * setup->sensors) &&
           fir_fits(&watch->secondary, setup->longest_path, watch->places * setup->loudspeakers);
}

static int program_fits(const sfr_setup *setup, const sfr_program *program)
{
    const sfr_design *design = &program->design;
    const long pairs = setup->sensors * setup->loudspeakers;
    if (design->sensors != setup->sensors || design->loudspeakers != setup->loudspeakers) return 0;
    for (long k = 0; k < setup->sensors; k++)
        if (program->channels[k] < 0 || program->channels[k] >= setup->inputs) return 0;
    if (design->rules.pose_crossfade < 1 || !(design->gain >= 0.0f && design->gain <= 1.0f)) return 0;
    if (design->watched < 1 || design->watched > SFR_MOST_WATCHED) return 0;
    for (int w = 0; w < SFR_WEIGHTINGS; w++)
        if (!isfinite(design->needs[w]) || !isfinite(design->learned[w])) return 0;
    return are_sound(program->scales, setup->sensors) && lean_watch_fits(setup, &design->leaning) &&
           are_sound(design->harm, SFR_HALVES * design->watched) &&
           fir_fits(&design->estimate, setup->longest_window,
                    SFR_HALVES * design->watched * setup->sensors) &&
           fir_fits(&design->secondary, setup->longest_path,
                    design->watched * setup->loudspeakers) &&
           fir_fits(&design->feedback, setup->longest_path, pairs) &&
           fir_fits(&design->control, setup->longest_window, pairs) &&
           fir_fits(&design->residual_filter, setup->longest_window, pairs) &&
           fir_fits(&design->reference, setup->longest_path,
                    setup->loudspeakers * setup->loudspeakers);
}

/* Return 1 if the program will be taken up, 0 if too many wait, and -1 if it is unfit to run. */
int sfr_offer(sfr_engine *engine, const sfr_program *program)
{
    if (!program_fits(&engine->setup, program)) return -1;
    sfr_program *vacant = sfr_ring_vacant(&engine->programs);
    if (!vacant) return 0;
    *vacant = *program;
    sfr_ring_publish(&engine->programs);
    return 1;
}

/* Let the controller play up to this position, within this limit. */
void sfr_permit(sfr_engine *engine, int64_t until, float limit)
{
    atomic_store(&engine->limit, limit > 0.0f ? fminf(limit, 1.0f) : 0.0f);
    atomic_store(&engine->permitted_until, until);
}

/* Clear the guard's latch and its strikes. */
void sfr_restart(sfr_engine *engine)
{
    atomic_fetch_add(&engine->restarts_wanted, 1);
}

/* Give the running callback's thread this real-time priority, unless it has one or may not. */
void sfr_ask_for_real_time(sfr_engine *engine, int priority)
{
    const struct sched_param wanted = {.sched_priority = priority};
    struct sched_param present;
    int policy;
    if (!atomic_load(engine->status + SFR_PERIODS)) return;
    if (pthread_getschedparam(engine->audio_thread, &policy, &present)) return;
    if (present.sched_priority || !pthread_setschedparam(engine->audio_thread, SCHED_FIFO, &wanted))
        atomic_store(engine->status + SFR_REAL_TIME, 1);
}

/* Have these drives added from this position on. Positions must rise from call to call. */
void sfr_queue(sfr_engine *engine, int64_t position, const float *drive, long count)
{
    const long loudspeakers = engine->setup.loudspeakers;
    sfr_sample *sample;
    for (long n = 0; n < count && (sample = sfr_ring_vacant(&engine->queued)); n++) {
        sample->position = position + n;
        memcpy(sample->values, drive + n * loudspeakers, loudspeakers * sizeof(float));
        sfr_ring_publish(&engine->queued);
    }
}

/*
 * Once `count` samples wait, copy them up to the first gap, and return how many that is. `last`
 * gets the position and the time of the last one, and whether any was flagged.
 */
long sfr_collect(sfr_engine *engine, float *audio, long count, sfr_sample *last)
{
    const long columns = engine->setup.inputs + engine->setup.loudspeakers;
    if (sfr_ring_waiting(&engine->heard) < count) return 0;
    last->flagged = 0;
    for (long n = 0; n < count; n++) {
        const sfr_sample *sample = sfr_ring_oldest(&engine->heard);
        if (n && sample->position != last->position + 1) return n;
        memcpy(audio + n * columns, sample->values, columns * sizeof(float));
        last->position = sample->position;
        last->time = sample->time;
        last->flagged |= sample->flagged;
        sfr_ring_release(&engine->heard);
    }
    return count;
}

/* Copy all SFR_STATUS_COUNT values. */
void sfr_read_status(sfr_engine *engine, int64_t *status)
{
    for (int which = 0; which < SFR_STATUS_COUNT; which++)
        status[which] = atomic_load(engine->status + which);
}

/* Copy the sizes of the structures that Python fills in, so that it can refuse a stale library. */
void sfr_read_sizes(long *sizes)
{
    sizes[0] = sizeof(sfr_program);
    sizes[1] = sizeof(sfr_setup);
    sizes[2] = sizeof(sfr_sample);
}

/* `sfr_stretch`, for Python. */
void sfr_stretch_taps(const float *from, float *to, long rows, long lags, long channels,
                      float ratio, float origin)
{
    sfr_stretch(from, to, rows, lags, channels, ratio, origin);
}
