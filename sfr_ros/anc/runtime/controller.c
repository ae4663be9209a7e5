/*
 * The noise controller, one sample at a time: C99 and C++, with no allocation and no library.
 *
 * It is the only running controller. callback.c runs it for a sound card, the simulation and the
 * Python stream. `sfr export` writes it into its headers, with every "sfr_" renamed.
 *
 * The sensors, less the loudspeakers' modelled sound and their DC offsets, are the noise z. The
 * wanted drive is C z. If a loudspeaker does not play what the model says, z holds the difference.
 * `residual_filter` picks that out from the machine's noise, and the guard mutes when it goes with
 * the drive. The ceiling bounds the drive whatever else has failed, and leaning.c does so for ears
 * that have left their place.
 */

#include "leaning.c"

/* The controller */

/* The rules of the guard and the ceiling. rules.py gives each its reason. Times are in samples. */
typedef struct {
    float fade_in_step, mute_step, recovery_step, averaging;
    float wrong_gain, explained, trial_floor, usual_floor, weak_floor, calm_share, largest_input;
    float drive_step, high_drive_step, level_step, bass_step, held_step;
    float proving_step, lone_proving_step, offset_step;
    float level_margin, most_excess, held, released, suspect_share, steady;
    float voice_share, voice_rise, voice_most, usual_step, duck;
    long warm_up, pause, longest_pause, calm, settling, strikes, pose_crossfade;
    long voice_memory, voice_patience, syllable;
} sfr_rules;

/* The ceiling watches a few targets through each half of the array, flat and high-passed. */
enum { SFR_MOST_WATCHED = 4, SFR_WEIGHTINGS = 2 };

typedef struct {
    long sensors, loudspeakers, watched;
    long witnesses;          /* 2 if the halves of the array are other microphones, or else 1 */
    sfr_fir feedback;        /* the played drive, from one sample back, to each sensor */
    sfr_fir control;         /* the noise at the sensors to each drive */
    sfr_fir residual_filter; /* that noise to what each loudspeaker plays wrongly */
    sfr_fir reference;       /* the wanted drive to that residual, if it is played twice */
    sfr_fir estimate;        /* the noise at each half of the array to that at the targets */
    sfr_fir secondary;       /* the wanted drive to the targets, as late as that estimate */
    float limit;
    float gain; /* the share of the wanted drive that is played */
    float doubt; /* the share by which the lean watch is stricter, in air that may be wrong */
    float harm[SFR_HALVES * SFR_MOST_WATCHED]; /* how much louder each estimate may get */
    float needs[SFR_WEIGHTINGS];   /* the most power of the drive for each unit of the noise's */
    float learned[SFR_WEIGHTINGS]; /* the noise's power at the targets when it was learned */
    sfr_lean_watch leaning;
    sfr_rules rules;
} sfr_design;

typedef enum { SFR_PAUSED, SFR_WATCHING, SFR_LATCHED } sfr_mode;

/* Running means for one loudspeaker. */
typedef struct {
    float shared, played, wanted, wrong, bass;
    float leaked, unplayed, leak; /* what goes with the wanted drive in silence is the noise's */
} sfr_means;

/* The ceiling's powers in one weighting. */
typedef struct {
    float drive;
    float quick[SFR_HALVES], level[SFR_HALVES];  /* the noise at the targets, by each half */
    float excess[SFR_HALVES * SFR_MOST_WATCHED]; /* above 0, the drive harms that target */
    float proven;                                /* the loudest noise that was no howl */
} sfr_powers;

typedef struct {
    sfr_powers powers[SFR_WEIGHTINGS];
    float noise_bass[SFR_HALVES * SFR_MOST_WATCHED], after_bass[SFR_HALVES * SFR_MOST_WATCHED];
    float allowed; /* the gain that the drive may have now */
    float held;    /* the share of the time over a ceiling that is not rising */
    long silent_for;
    int is_harmful, has_sounded;
} sfr_ceiling;

/* What the drive does not explain of the guard's residuals, as a share of its wanted power. */
typedef struct {
    float now, usual;
    long counts_for; /* the samples for which another sound is still taken to be there */
} sfr_voice;

/* All zeros is a controller that has just started, and so is its memory. */
typedef struct {
    sfr_mode mode;
    long in_mode, pause, strikes;
    float fade, cut, dip; /* the gain is fade, less the limit's cut, the ceiling's dip */
    float duck;           /* or what a fault that is not yet certain takes off, */
    float share;          /* times this, which follows the design's gain */
    float wrong_at_trip;
    long faulty_for, harmful_for; /* the samples for which the guard, or the ceiling, has said so */
    long ducked_for;              /* those for which the guard's duck is still held */
    sfr_voice voice;
    sfr_ceiling ceiling;
    sfr_lean_means leaning;
    long noise_at, played_at, wanted_at;
    float heard; /* the samples so far, while they are too few for the offsets' usual step */
} sfr_running;

/*
 * What the caller provides. Each past holds as many values as the filters that read it reach back,
 * and takes twice that size. `frame` and `offsets` take one value a sensor, and `residuals` two a
 * loudspeaker.
 */
typedef struct {
    float *noise, *played, *wanted, *frame, *offsets, *residuals;
    sfr_means *means;
    long noise_size, played_size, wanted_size;
} sfr_memory;

/* Give a former design this share of the output. The ceiling's filters change at once. */
static inline void sfr_blend(sfr_design *design, const sfr_design *former, float share)
{
    sfr_blend_fir(&design->feedback, &former->feedback, share);
    sfr_blend_fir(&design->control, &former->control, share);
    sfr_blend_fir(&design->residual_filter, &former->residual_filter, share);
    sfr_blend_fir(&design->reference, &former->reference, share);
}

/* Give the square of one sample in each weighting. `bass` is that signal's low-pass. */
static inline void sfr_weigh(const sfr_rules *rules, float value, float *bass, float *squares)
{
    sfr_follow(bass, value, rules->bass_step);
    squares[0] = value * value;
    squares[1] = (value - *bass) * (value - *bass);
}

/* Follow the power of the wanted drive, and of the sound at the targets with it and without. */
static inline void sfr_follow_powers(const sfr_design *design, sfr_ceiling *ceiling,
                                     sfr_means *means, const float *noise, const float *wanted)
{
    const sfr_rules *rules = &design->rules;
    float drive[SFR_WEIGHTINGS] = {0}, levels[SFR_HALVES][SFR_WEIGHTINGS] = {{0}};
    float before[SFR_WEIGHTINGS], after[SFR_WEIGHTINGS], own[SFR_WEIGHTINGS];
    float added[SFR_MOST_WATCHED], alone[SFR_HALVES * SFR_MOST_WATCHED];
    sfr_filter(&design->secondary, wanted, design->loudspeakers, added, design->watched);
    sfr_filter(&design->estimate, noise, design->sensors, alone, SFR_HALVES * design->watched);
    for (long l = 0; l < design->loudspeakers; l++) {
        sfr_weigh(rules, wanted[l], &means[l].bass, own);
        for (int w = 0; w < SFR_WEIGHTINGS; w++) drive[w] += own[w];
    }
    for (long p = 0; p < design->watched; p++) {
        for (int half = 0; half < SFR_HALVES; half++) {
            const long row = half * design->watched + p;
            sfr_weigh(rules, alone[row], ceiling->noise_bass + row, before);
            sfr_weigh(rules, alone[row] + design->gain * added[p], ceiling->after_bass + row, after);
            for (int w = 0; w < SFR_WEIGHTINGS; w++) {
                const float excess = after[w] - design->harm[row] * before[w];
                sfr_follow(ceiling->powers[w].excess + row, excess, rules->level_step);
                levels[half][w] += before[w] / (float)design->watched;
            }
        }
    }
    for (int w = 0; w < SFR_WEIGHTINGS; w++) {
        sfr_powers *powers = ceiling->powers + w;
        sfr_follow(&powers->drive, drive[w], w ? rules->high_drive_step : rules->drive_step);
        for (int half = 0; half < SFR_HALVES; half++) {
            sfr_follow(powers->quick + half, levels[half][w], rules->averaging);
            sfr_follow(powers->level + half, levels[half][w], rules->level_step);
        }
    }
}

/*
 * Whether some loudspeaker's gain is wrong, and that explains enough of its residual. Both
 * thresholds are taken `share` times. The floor falls with a ducked drive, so ducking hides nothing.
 * A patient guard's high floor also falls with the pose's gain and the lean watch's, but only to the
 * usual one. Those gains may stay near 0, and what leaks from the noise would then seem a fault.
 */
static inline int sfr_is_faulty(const sfr_design *design, const sfr_running *now,
                                const sfr_means *means, float share)
{
    const sfr_rules *rules = &design->rules;
    const float wrong_gain = share * rules->wrong_gain, explained = share * rules->explained;
    const float lowered = rules->trial_floor * now->share * (1.0f - now->leaning.dip);
    const float ducked = (1.0f - now->duck) * (1.0f - now->duck);
    const float trial_floor = sfr_most(lowered, rules->usual_floor) * ducked;
    float all_played = 0.0f;
    for (long l = 0; l < design->loudspeakers; l++) all_played += means[l].played;
    for (long l = 0; l < design->loudspeakers; l++) {
        const sfr_means *own = means + l;
        const float least = trial_floor * own->wanted + rules->weak_floor * all_played;
        const float shared = sfr_size_of(own->shared);
        if (shared > wrong_gain * (own->played + least) &&
            shared / own->played > explained * own->wrong / shared)
            return 1;
    }
    return 0;
}

/*
 * Raise the proven level toward a louder noise that needs more drive, and return whether the drive
 * may play on meanwhile. A howl goes with the drive, so it makes a loudspeaker suspect, and its
 * echoes soon die in silence. A voice proves nothing, but it need not mute the drive.
 *
 * What only one microphone hears may be no sound at the targets. With no second witness the level
 * therefore rises only in silence and slowly, and falls back in any lull.
 */
static inline int sfr_prove(const sfr_design *design, sfr_running *now, const sfr_means *means,
                            int weighting)
{
    const sfr_rules *rules = &design->rules;
    sfr_ceiling *ceiling = &now->ceiling;
    sfr_powers *powers = ceiling->powers + weighting;
    const float quick = sfr_least(powers->quick[0], powers->quick[1]);
    const float level = sfr_least(powers->level[0], powers->level[1]);
    const float learned = design->learned[weighting];
    const int is_lone = design->witnesses == 1;
    int is_needed, is_real;
    /* A first glimpse may be of a lull, which matters where no level was learned. */
    if (ceiling->silent_for <= rules->warm_up && !ceiling->has_sounded)
        powers->proven = learned > 0.0f ? quick : rules->level_margin * quick;
    if (is_lone) powers->proven = sfr_least(powers->proven, rules->steady * quick);
    powers->proven = sfr_most(powers->proven, learned);
    is_needed = rules->level_margin * powers->drive > design->needs[weighting] * powers->proven;
    if (!is_needed || sfr_least(quick, rules->level_margin * level) <= powers->proven) return 0;
    if (now->voice.counts_for) return 1;
    if (ceiling->silent_for) is_real = ceiling->silent_for > rules->settling;
    else is_real = !is_lone && !sfr_is_faulty(design, now, means, rules->suspect_share);
    if (!is_real) return 0;
    powers->proven = sfr_most(powers->proven, 1e-30f);
    powers->proven *= 1.0f + (is_lone ? rules->lone_proving_step : rules->proving_step);
    return !is_lone;
}

/*
 * The last defence. It makes two tests, each on flat and on high-passed sound, which stands for
 * the A-weighting. Each half of the array estimates the noise d at the targets on its own, so one
 * failed microphone leaves one true witness.
 *
 * 1. The drive's power stays under what d needs, by the quieter half and up to the proven level.
 * 2. By neither half may d + G_e u be much louder than d.
 */
static inline void sfr_judge_ceiling(const sfr_design *design, sfr_running *now,
                                     const sfr_means *means)
{
    const sfr_rules *rules = &design->rules;
    sfr_ceiling *ceiling = &now->ceiling;
    const int silent = now->fade == 0.0f;
    const long longest_silence = rules->warm_up + rules->settling + 1;
    int is_held = 0;
    if (!silent) ceiling->silent_for = 0;
    else if (ceiling->silent_for < longest_silence) ceiling->silent_for++;
    ceiling->has_sounded |= !silent;
    ceiling->allowed = 1.0f;
    ceiling->is_harmful = 0;
    for (int w = 0; w < SFR_WEIGHTINGS; w++) {
        sfr_powers *powers = ceiling->powers + w;
        const int is_rising = sfr_prove(design, now, means, w);
        const float quick = sfr_least(powers->quick[0], powers->quick[1]);
        const float slow = sfr_least(powers->level[0], powers->level[1]);
        const float level = sfr_least(slow, rules->level_margin * quick);
        const float heard = sfr_most(rules->level_margin * level, quick);
        const float most_drive = design->needs[w] * sfr_least(heard, powers->proven);
        const float most_excess = rules->most_excess * level;
        if (powers->drive > most_drive) {
            ceiling->allowed = sfr_least(ceiling->allowed, most_drive / powers->drive);
            is_held |= !is_rising || powers->drive > design->needs[w] * heard;
        }
        for (long row = 0; row < SFR_HALVES * design->watched; row++) {
            float *excess = powers->excess + row;
            ceiling->is_harmful |= *excess > 0.0f;
            *excess = sfr_least(sfr_most(*excess, -most_excess), most_excess);
        }
    }
    sfr_follow(&ceiling->held, is_held ? 1.0f : 0.0f, rules->held_step);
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

static inline void sfr_learn_leak(const sfr_rules *rules, sfr_means *own, float residual, float full)
{
    sfr_follow(&own->leaked, residual * full, rules->level_step);
    sfr_follow(&own->unplayed, full * full, rules->level_step);
    own->leak = own->unplayed > 0.0f ? own->leaked / own->unplayed : 0.0f;
    own->leak = sfr_least(sfr_most(own->leak, -rules->wrong_gain), rules->wrong_gain);
}

/* Take one sample of a loudspeaker's residual and of its reference, and the drive's gain. */
static inline void sfr_hear(const sfr_rules *rules, const sfr_ceiling *ceiling, sfr_means *own,
                            float residual, float full, float gain)
{
    float wrong;
    if (ceiling->silent_for > rules->settling || !ceiling->has_sounded)
        sfr_learn_leak(rules, own, residual, full);
    wrong = residual - own->leak * full;
    sfr_follow(&own->shared, wrong * gain * full, rules->averaging);
    sfr_follow(&own->played, gain * full * gain * full, rules->averaging);
    sfr_follow(&own->wanted, full * full, rules->averaging);
    sfr_follow(&own->wrong, wrong * wrong, rules->averaging);
}

/*
 * Notice a sound that is neither the machine's nor a loudspeaker's, such as a voice. It can go with
 * the drive by chance, but not for long. One microphone cannot tell such a sound from a fault.
 */
static inline void sfr_hear_voice(const sfr_design *design, sfr_running *now, const sfr_means *means)
{
    const sfr_rules *rules = &design->rules;
    sfr_voice *voice = &now->voice;
    float wanted = 1e-30f, unexplained = 0.0f, share, loud;
    for (long l = 0; l < design->loudspeakers; l++) {
        const sfr_means *own = means + l;
        wanted += own->wanted;
        unexplained += own->wrong - own->shared * own->shared / (own->played + 1e-30f);
    }
    share = sfr_least(sfr_most(unexplained, 0.0f), rules->largest_input * wanted) / wanted;
    if (!now->ceiling.has_sounded) voice->now = voice->usual = share;
    loud = rules->voice_share + rules->voice_rise * voice->usual;
    sfr_follow(&voice->now, sfr_least(share, rules->voice_most * loud), rules->level_step);
    if (voice->counts_for) voice->counts_for--;
    if (voice->now > loud && design->witnesses > 1) voice->counts_for = rules->voice_memory;
    if (voice->now < voice->usual) voice->usual = voice->now;
    else sfr_follow(&voice->usual, sfr_least(voice->now, loud), rules->usual_step);
}

/* Whether to take a loudspeaker for faulty. Near a voice that must last, and the drive ducks. */
static inline int sfr_finds_fault(const sfr_design *design, sfr_running *now, const sfr_means *means)
{
    const sfr_rules *rules = &design->rules;
    sfr_hear_voice(design, now, means);
    if (now->fade == 0.0f || !sfr_is_faulty(design, now, means, 1.0f)) {
        /* A fault near the threshold comes and goes, so the count falls no faster than it rose. */
        now->faulty_for = now->faulty_for && now->fade > 0.0f ? now->faulty_for - 1 : 0;
        return 0;
    }
    return ++now->faulty_for > rules->voice_patience || !now->voice.counts_for;
}

/* The same for a target that is too loud. The controller may amplify a syllable. */
static inline int sfr_finds_harm(const sfr_rules *rules, sfr_running *now)
{
    now->harmful_for = now->fade > 0.0f && now->ceiling.is_harmful ? now->harmful_for + 1 : 0;
    return now->ceiling.is_harmful && (now->harmful_for > rules->syllable || !now->voice.counts_for);
}

static inline void sfr_guard(const sfr_design *design, sfr_running *now, const sfr_means *means,
                             int corrupt)
{
    const sfr_rules *rules = &design->rules;
    const sfr_ceiling *ceiling = &now->ceiling;
    const int is_faulty = sfr_finds_fault(design, now, means);
    const int must_mute = sfr_finds_harm(rules, now) || ceiling->held > rules->held;
    float wrong = 0.0f;
    for (long l = 0; l < design->loudspeakers; l++) wrong += means[l].wrong;
    if (now->in_mode < rules->calm + rules->longest_pause) now->in_mode++;
    if (now->mode == SFR_WATCHING && (corrupt || must_mute || is_faulty)) {
        if (corrupt) now->strikes = 0;
        sfr_trip(rules, now, wrong);
    } else if (now->mode == SFR_PAUSED) {
        const int is_exceeded = ceiling->allowed < 1.0f || ceiling->is_harmful;
        const int lasts = is_exceeded || wrong > rules->calm_share * now->wrong_at_trip;
        const int may_resume = !ceiling->is_harmful && ceiling->held < rules->released;
        /* What is still heard with the loudspeakers silent was not their fault. */
        if (now->in_mode > rules->settling && lasts) now->strikes = 0;
        if (now->in_mode >= (now->pause ? now->pause : rules->warm_up) && may_resume)
            sfr_enter(now, SFR_WATCHING);
    }
}

/*
 * Duck while a fault is suspected. A duck can hide a true fault from the guard, which then never
 * mutes. So the guard's duck is held for as long as a pause, and such a fault is no louder for it.
 */
static inline void sfr_duck(const sfr_rules *rules, sfr_running *now)
{
    if (now->fade == 0.0f) now->ducked_for = 0;
    else if (now->faulty_for) now->ducked_for = rules->pause;
    else if (now->ducked_for) now->ducked_for--;
    if (now->faulty_for || now->harmful_for || now->ducked_for)
        now->duck = sfr_least(now->duck + rules->mute_step, rules->duck);
    else
        now->duck = sfr_most(now->duck - rules->fade_in_step, 0.0f);
}

/* Move the fade and the limiter on, given the largest wanted drive, and return the gain. */
static inline float sfr_gain(const sfr_design *design, sfr_running *now, float peak)
{
    const sfr_rules *rules = &design->rules;
    const float step = 1.0f / (float)rules->pose_crossfade;
    float dip;
    now->share = sfr_least(sfr_most(design->gain, now->share - step), now->share + step);
    peak *= now->share;
    now->fade += now->mode == SFR_WATCHING ? rules->fade_in_step : -rules->mute_step;
    if (now->fade > 1.0f) now->fade = 1.0f;
    if (now->fade < 0.0f) now->fade = 0.0f;
    now->cut = now->cut > rules->recovery_step ? now->cut - rules->recovery_step : 0.0f;
    now->dip = sfr_most(now->dip - rules->recovery_step, 1.0f - now->ceiling.allowed);
    if (now->fade == 0.0f) now->dip = 0.0f;
    sfr_duck(rules, now);
    dip = sfr_most(now->dip, now->leaning.dip);
    if (peak * now->fade * (1.0f - sfr_most(now->cut, dip)) > design->limit)
        now->cut = 1.0f - design->limit / (peak * now->fade);
    return now->share * now->fade * (1.0f - sfr_most(sfr_most(now->cut, dip), now->duck));
}

/*
 * Put the noise z into the frame: each sensor less the loudspeakers' sound, and less its DC offset.
 * Return whether an input was no sound. At first an offset is the mean so far, so it goes at once.
 */
static inline int sfr_take_noise(const sfr_design *design, sfr_running *now,
                                 const sfr_memory *memory, const float *in)
{
    const float *played = memory->played + now->played_at;
    float *frame = memory->frame, step = design->rules.offset_step;
    int corrupt = 0;
    if (now->heard * step < 1.0f) {
        now->heard += 1.0f;
        step = 1.0f / now->heard;
    }
    sfr_filter(&design->feedback, played, design->loudspeakers, frame, design->sensors);
    for (long k = 0; k < design->sensors; k++) {
        const int sound = sfr_is_under(in[k], design->rules.largest_input);
        const float noise = sound ? in[k] - frame[k] : memory->offsets[k];
        sfr_follow(memory->offsets + k, noise, step);
        frame[k] = noise - memory->offsets[k];
        corrupt |= !sound;
    }
    return corrupt;
}

/* From one sample of each sensor as heard, to one of each drive. The two must not overlap. */
static inline void sfr_control(const sfr_design *design, sfr_running *now, const sfr_memory *memory,
                               const float *in, float *out)
{
    const sfr_rules *rules = &design->rules;
    const long sensors = design->sensors, loudspeakers = design->loudspeakers;
    const float *noise, *wanted;
    float *residuals = memory->residuals, *fulls = residuals + loudspeakers, peak = 0.0f, gain;
    int corrupt = sfr_take_noise(design, now, memory, in);

    noise = sfr_push(memory->noise, &now->noise_at, memory->noise_size, memory->frame, sensors);
    sfr_filter(&design->control, noise, sensors, out, loudspeakers);
    for (long l = 0; l < loudspeakers; l++) {
        if (!sfr_is_under(out[l], rules->largest_input)) {
            out[l] = 0.0f;
            corrupt = 1;
        }
        if (sfr_size_of(out[l]) > peak) peak = sfr_size_of(out[l]);
    }
    wanted = sfr_push(memory->wanted, &now->wanted_at, memory->wanted_size, out, loudspeakers);

    sfr_follow_powers(design, &now->ceiling, memory->means, noise, wanted);
    sfr_judge_ceiling(design, now, memory->means);
    sfr_hear_leaning(&design->leaning, &now->leaning, noise, sensors, wanted, loudspeakers,
                     design->gain, design->doubt, rules->level_step);
    sfr_judge_leaning(&design->leaning, &now->leaning, rules->high_drive_step);
    gain = sfr_gain(design, now, peak);
    sfr_filter(&design->residual_filter, noise, sensors, residuals, loudspeakers);
    sfr_filter(&design->reference, wanted, loudspeakers, fulls, loudspeakers);
    for (long l = 0; l < loudspeakers; l++) {
        sfr_hear(rules, &now->ceiling, memory->means + l, residuals[l], fulls[l], gain);
        out[l] *= gain;
        /* The gain has been rounded. */
        if (out[l] > design->limit) out[l] = design->limit;
        if (out[l] < -design->limit) out[l] = -design->limit;
    }
    sfr_guard(design, now, memory->means, corrupt);
    sfr_push(memory->played, &now->played_at, memory->played_size, out, loudspeakers);
}
