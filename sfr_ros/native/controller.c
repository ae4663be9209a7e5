/*
 * The broadband controller, one sample at a time: C99, with no allocation and no library.
 *
 * callback.c runs it on a sound card. `sfr export` writes it into its headers, with every "sfr_"
 * renamed. A filter's header takes only the part up to the line "The controller".
 * core/control/broadband/stream.py is the same in Python, and the tests hold the two together.
 */

/* The loops */

/*
 * A past of `size` values holds them twice, newest frame first, so that a window is never split.
 * Put a frame of `channels` in, and return the window that starts with it.
 */
static inline const float *sfr_push(float *past, long *at, long size, const float *frame,
                                    long channels)
{
    *at = (*at ? *at : size) - channels;
    for (long c = 0; c < channels; c++) past[*at + c] = past[*at + c + size] = frame[c];
    return past + *at;
}

/* Add four products to four sums. A compiler makes one vector operation of it. */
static inline void sfr_add_four(float *sums, const float *a, const float *b)
{
    for (int lane = 0; lane < 4; lane++) sums[lane] += a[lane] * b[lane];
}

/*
 * Return the sum of a[k] * b[k]. The order of the additions is spelt out, so it is vectorised
 * without -ffast-math, and gives the same on every processor.
 */
static inline float sfr_dot(const float *a, const float *b, long count)
{
    float s0[4] = {0}, s1[4] = {0}, s2[4] = {0}, s3[4] = {0};
    float s4[4] = {0}, s5[4] = {0}, s6[4] = {0}, s7[4] = {0};
    const long in_runs = count - count % 32, in_fours = count - count % 4;
    float total = 0.0f;
    for (long k = 0; k < in_runs; k += 32) {
        sfr_add_four(s0, a + k, b + k);
        sfr_add_four(s1, a + k + 4, b + k + 4);
        sfr_add_four(s2, a + k + 8, b + k + 8);
        sfr_add_four(s3, a + k + 12, b + k + 12);
        sfr_add_four(s4, a + k + 16, b + k + 16);
        sfr_add_four(s5, a + k + 20, b + k + 20);
        sfr_add_four(s6, a + k + 24, b + k + 24);
        sfr_add_four(s7, a + k + 28, b + k + 28);
    }
    for (long k = in_runs; k < in_fours; k += 4) sfr_add_four(s0, a + k, b + k);
    for (int lane = 0; lane < 4; lane++)
        s0[lane] += s1[lane] + (s2[lane] + s3[lane]) + (s4[lane] + s5[lane] + s6[lane] + s7[lane]);
    for (long k = in_fours; k < count; k++) total += a[k] * b[k];
    return total + (s0[0] + s0[1]) + (s0[2] + s0[3]);
}

static inline void sfr_clear(void *memory, unsigned long bytes)
{
    volatile unsigned char *byte = (volatile unsigned char *)memory; /* or it becomes memset */
    for (unsigned long i = 0; i < bytes; i++) byte[i] = 0;
}

/* The controller */

/*
 * A filter: a row of `lags` frames for each output, after `delay` frames that it skips. While it
 * takes over from a `former` one, that one has a share of the output.
 */
typedef struct sfr_fir {
    long delay, lags;
    const float *taps;
    const struct sfr_fir *former;
    float former_share;
} sfr_fir;

/* The rules of the fade-in and the guard. rules.py gives each its reason. Times are in samples. */
typedef struct {
    float fade_in_step, mute_step, recovery_step, averaging;
    float wrong_gain, explained, trial_floor, weak_floor, calm_share, largest_input;
    long warm_up, pause, longest_pause, calm, settling, strikes;
} sfr_rules;

typedef struct {
    long sensors, microphones, loudspeakers;
    sfr_fir feedback;  /* the played drive, from one sample back, to each sensor */
    sfr_fir control;   /* the noise at the sensors to each drive */
    sfr_fir residual_filter;     /* that noise to what each loudspeaker plays wrongly */
    sfr_fir reference; /* the wanted drive to what `residual_filter` gives if a loudspeaker plays it twice */
    float limit, howl_ratio;
    sfr_rules rules;
} sfr_design;

typedef enum { SFR_PAUSED, SFR_WATCHING, SFR_LATCHED } sfr_mode;

/* Running means for one loudspeaker. */
typedef struct {
    float shared, played, wanted, wrong;
} sfr_means;

/* All zeros is a controller that has just started, and so is its memory. */
typedef struct {
    sfr_mode mode;
    long in_mode, pause, strikes;
    float fade, cut; /* the drive's gain is fade * (1 - cut) */
    float drive_power, noise_power, wrong_at_trip;
    long noise_at, played_at, wanted_at;
} sfr_running;

/*
 * What the caller provides. Each past holds as many values as the filters that read it reach back,
 * and takes twice that size. `frame` takes one value a sensor.
 */
typedef struct {
    float *noise, *played, *wanted, *frame;
    sfr_means *means;
    long noise_size, played_size, wanted_size;
} sfr_memory;

static inline float sfr_own_output(const sfr_fir *fir, long row, const float *window, long channels)
{
    const long count = fir->lags * channels;
    return sfr_dot(fir->taps + row * count, window + fir->delay * channels, count);
}

static inline float sfr_output(const sfr_fir *fir, long row, const float *window, long channels)
{
    const float own = sfr_own_output(fir, row, window, channels);
    if (!fir->former) return own;
    return own + fir->former_share * (sfr_own_output(fir->former, row, window, channels) - own);
}

static inline float sfr_size_of(float value)
{
    return value < 0.0f ? -value : value;
}

static inline void sfr_follow(float *mean, float value, float step)
{
    *mean += step * (value - *mean);
    /* A subnormal is slow on many processors. */
    if (sfr_size_of(*mean) < 1e-30f) *mean = 0.0f;
}

static inline void sfr_enter(sfr_running *now, sfr_mode mode)
{
    now->mode = mode;
    now->in_mode = 0;
}

/* Mute. A pause that follows another within the calm time is longer, and counts as a strike. */
static inline void sfr_trip(const sfr_rules *rules, sfr_running *now, float wrong)
{
    const int soon = now->pause && now->in_mode < rules->calm;
    now->pause = soon ? 2 * now->pause : rules->pause;
    if (now->pause > rules->longest_pause) now->pause = rules->longest_pause;
    now->strikes = soon ? now->strikes + 1 : 1;
    now->wrong_at_trip = wrong;
    sfr_enter(now, now->strikes >= rules->strikes ? SFR_LATCHED : SFR_PAUSED);
}

/* Whether some loudspeaker plays with a wrong gain, or the loop feeds on itself. */
static inline int sfr_is_faulty(const sfr_design *design, const sfr_running *now,
                                const sfr_means *means)
{
    const sfr_rules *rules = &design->rules;
    float all_played = 0.0f;
    for (long l = 0; l < design->loudspeakers; l++) all_played += means[l].played;
    for (long l = 0; l < design->loudspeakers; l++) {
        const sfr_means *own = means + l;
        const float least = rules->trial_floor * own->wanted + rules->weak_floor * all_played;
        const float shared = sfr_size_of(own->shared);
        if (shared > rules->wrong_gain * (own->played + least) &&
            shared / own->played > rules->explained * own->wrong / shared)
            return 1;
    }
    return now->drive_power > design->howl_ratio * now->noise_power;
}

static inline void sfr_guard(const sfr_design *design, sfr_running *now, const sfr_means *means,
                             int corrupt)
{
    const sfr_rules *rules = &design->rules;
    float wrong = 0.0f;
    for (long l = 0; l < design->loudspeakers; l++) wrong += means[l].wrong;
    if (now->in_mode < rules->calm + rules->longest_pause) now->in_mode++;
    if (now->mode == SFR_WATCHING && (corrupt || sfr_is_faulty(design, now, means))) {
        if (corrupt) now->strikes = 0;
        sfr_trip(rules, now, wrong);
    } else if (now->mode == SFR_PAUSED) {
        /* What is still heard with the loudspeakers silent was not their fault. */
        if (now->in_mode > rules->settling && wrong > rules->calm_share * now->wrong_at_trip)
            now->strikes = 0;
        if (now->in_mode >= (now->pause ? now->pause : rules->warm_up)) sfr_enter(now, SFR_WATCHING);
    }
}

/* Move the fade and the limiter on, given the largest wanted drive, and return the gain. */
static inline float sfr_gain(const sfr_design *design, sfr_running *now, float peak)
{
    const sfr_rules *rules = &design->rules;
    now->fade += now->mode == SFR_WATCHING ? rules->fade_in_step : -rules->mute_step;
    if (now->fade > 1.0f) now->fade = 1.0f;
    if (now->fade < 0.0f) now->fade = 0.0f;
    now->cut = now->cut > rules->recovery_step ? now->cut - rules->recovery_step : 0.0f;
    if (peak * now->fade * (1.0f - now->cut) > design->limit)
        now->cut = 1.0f - design->limit / (peak * now->fade);
    return now->fade * (1.0f - now->cut);
}

/* From one sample of each sensor as heard, to one of each drive. The two must not overlap. */
static inline void sfr_control(const sfr_design *design, sfr_running *now, const sfr_memory *memory,
                               const float *in, float *out)
{
    const sfr_rules *rules = &design->rules;
    const long sensors = design->sensors, loudspeakers = design->loudspeakers;
    const float *played = memory->played + now->played_at, *noise, *wanted;
    float *frame = memory->frame, noise_power = 0.0f, drive_power = 0.0f, peak = 0.0f, gain;
    int corrupt = 0;

    for (long k = 0; k < sensors; k++) {
        const int sound = sfr_size_of(in[k]) < rules->largest_input; /* false for NaN too */
        frame[k] = sound ? in[k] - sfr_output(&design->feedback, k, played, loudspeakers) : 0.0f;
        corrupt |= !sound;
        if (k < design->microphones) noise_power += frame[k] * frame[k];
    }
    noise = sfr_push(memory->noise, &now->noise_at, memory->noise_size, frame, sensors);
    for (long l = 0; l < loudspeakers; l++) {
        out[l] = sfr_output(&design->control, l, noise, sensors);
        if (!(sfr_size_of(out[l]) < rules->largest_input)) {
            out[l] = 0.0f;
            corrupt = 1;
        }
        if (sfr_size_of(out[l]) > peak) peak = sfr_size_of(out[l]);
    }
    wanted = sfr_push(memory->wanted, &now->wanted_at, memory->wanted_size, out, loudspeakers);

    gain = sfr_gain(design, now, peak);
    for (long l = 0; l < loudspeakers; l++) {
        sfr_means *own = memory->means + l;
        const float wrong = sfr_output(&design->residual_filter, l, noise, sensors);
        const float full = sfr_output(&design->reference, l, wanted, loudspeakers);
        sfr_follow(&own->shared, wrong * gain * full, rules->averaging);
        sfr_follow(&own->played, gain * full * gain * full, rules->averaging);
        sfr_follow(&own->wanted, full * full, rules->averaging);
        sfr_follow(&own->wrong, wrong * wrong, rules->averaging);
        out[l] *= gain;
        /* The gain has been rounded. */
        if (out[l] > design->limit) out[l] = design->limit;
        if (out[l] < -design->limit) out[l] = -design->limit;
        drive_power += out[l] * out[l];
    }
    sfr_follow(&now->drive_power, drive_power, rules->averaging);
    sfr_follow(&now->noise_power, noise_power, rules->averaging);
    sfr_guard(design, now, memory->means, corrupt);
    sfr_push(memory->played, &now->played_at, memory->played_size, out, loudspeakers);
}
