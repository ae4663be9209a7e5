/*
 * Following a pose in an exported controller: C99, with no allocation and no library.
 *
 * `sfr export` writes it after stretching.c. pose_map.py, pose_gate.py
 * and tracking.py are the same in Python, and the nodes' engine gets its poses from those.
 */

/* The poses */

enum { SFR_COORDINATES = 6, SFR_MOST_DEGREE = 3, SFR_MOST_TERMS = 84 };
/* One design plays, one fades out, and one is being written. A step itself writes the spare one. */
enum { SFR_SLOTS = 3, SFR_SPARE_SLOT = SFR_SLOTS + 1 };

/* For each of the first `lags` frames of each row, what every term adds to each tap. */
typedef struct {
    long lags;
    const float *changes;
} sfr_moving_fir;

typedef struct {
    long targets, terms, obstacles;
    const float *home;            /* x, y and z of each target */
    const float *to_coordinates;  /* a row for each coordinate, over the targets' displacement */
    const unsigned char *factors; /* of each term, as indices into 1 and the coordinates */
    const float *places;          /* what every term adds to each value of `home` */
    const float *gains;           /* and to the gain, which is then held from 0 to 1 */
    const float *obstacle_places;
    float head_radius, near_metres, fade_metres;
    sfr_moving_fir feedback, control, estimate, secondary;
    const float *needs, *learned; /* what every term adds, in each weighting */
    sfr_lean_watch loud_places;   /* its `places` counts the whole table, the loudest first */
    const float *loud_positions;
    long patience, settling_poses, longest_rest;
    float jitter_metres, metres_a_sample, tolerated_metres, rest_metres;
} sfr_tracking;

/* Doubts a stream of poses that freezes, jumps or only jitters. */
typedef struct {
    volatile long age; /* the samples since the pose changed */
    long changes;      /* in a row */
    volatile int has_pose, is_out_of_range;
    int has_jumped;
    int was_far; /* whether the trusted pose was so far out of range as to be silent */
    /* The last pose, the last one before a jump, and the sum of the jumps since. */
    float last[3 * SFR_TARGETS], trusted[3 * SFR_TARGETS], offset[3 * SFR_TARGETS];
    /* The running mean of the poses, where it came to rest, and how many samples ago. */
    float mean[3 * SFR_TARGETS], rest_pose[3 * SFR_TARGETS];
    long rested;
} sfr_gate;

/* Each is a slot's number, counting from 1. With 0, the untracked design plays. */
typedef struct {
    volatile int playing, former, waiting;
    long crossfade_left;
} sfr_turns;

static inline float sfr_root(float square)
{
    float root = 1.0f + square, better;
    while ((better = 0.5f * (root + square / root)) < root) root = better;
    return root;
}

/* Whether these are places. A tracker that has lost its markers sends zeros or NaN. */
static inline int sfr_is_pose(const sfr_tracking *tracking, const float *targets)
{
    int is_somewhere = tracking->targets == 1;
    if (!targets) return 0;
    for (long i = 0; i < 3 * tracking->targets; i++) {
        if (!sfr_is_under(targets[i], 1e6f)) return 0;
        is_somewhere |= targets[i] != 0.0f;
    }
    return is_somewhere;
}

/* Give the polynomial's terms. Beyond the range, the shift and the turn stay at its edge. */
static inline void sfr_pose_terms(const sfr_tracking *tracking, const float *targets, float *terms)
{
    const long values = 3 * tracking->targets;
    float factors[1 + SFR_COORDINATES];
    factors[0] = 1.0f;
    for (int c = 0; c < SFR_COORDINATES; c++) {
        const float *row = tracking->to_coordinates + c * values;
        factors[1 + c] = 0.0f;
        for (long i = 0; i < values; i++)
            factors[1 + c] += row[i] * (targets[i] - tracking->home[i]);
    }
    for (float *part = factors + 1; part < factors + SFR_COORDINATES; part += 3) {
        const float size = sfr_most(sfr_root(sfr_dot(part, part, 3)), 1.0f);
        for (int axis = 0; axis < 3; axis++) part[axis] /= size;
    }
    for (long j = 0; j < tracking->terms; j++) {
        terms[j] = 1.0f;
        for (int d = 0; d < SFR_MOST_DEGREE; d++)
            terms[j] *= factors[tracking->factors[SFR_MOST_DEGREE * j + d]];
    }
}

/* Return the share of the drive that is left beyond the range, or with the head in an obstacle. */
static inline float sfr_pose_fade(const sfr_tracking *tracking, const float *targets,
                                  const float *terms)
{
    const long count = tracking->terms, second = tracking->targets > 1 ? 3 : 0;
    float beyond = 0.0f, depth = 0.0f, way[3];
    for (long p = 0; p < tracking->targets; p++) {
        for (long i = 3 * p; i < 3 * p + 3; i++)
            way[i % 3] = targets[i] - tracking->home[i] -
                         sfr_dot(tracking->places + i * count, terms, count);
        beyond = sfr_most(beyond, sfr_root(sfr_dot(way, way, 3)) - tracking->near_metres);
    }
    for (long o = 0; o < tracking->obstacles; o++) {
        for (int axis = 0; axis < 3; axis++)
            way[axis] = tracking->obstacle_places[3 * o + axis] -
                        0.5f * (targets[axis] + targets[second + axis]);
        depth = sfr_most(depth, tracking->head_radius - sfr_root(sfr_dot(way, way, 3)));
    }
    return sfr_most(1.0f - (beyond + depth) / tracking->fade_metres, 0.0f);
}

/* Return the longest way of a target between two poses. A null pointer stands for zeros. */
static inline float sfr_longest(const float *from, const float *to)
{
    float square = 0.0f, way[3];
    for (int p = 0; p < SFR_TARGETS; p++) {
        for (int i = 3 * p; i < 3 * p + 3; i++) way[i % 3] = to[i] - (from ? from[i] : 0.0f);
        square = sfr_most(square, sfr_dot(way, way, 3));
    }
    return sfr_root(square);
}

static inline int sfr_is_frozen(const sfr_gate *gate, const sfr_tracking *tracking)
{
    return gate->has_pose && gate->age >= tracking->patience;
}

/* Add a pose to the running mean, and count the samples for which that stays in one place. */
static inline void sfr_time_rest(sfr_gate *gate, const sfr_tracking *tracking, const float *targets,
                                 long gap)
{
    const float share = gate->has_pose ? (float)gap / (float)(gap + tracking->patience) : 1.0f;
    for (int i = 0; i < 3 * SFR_TARGETS; i++) gate->mean[i] += (targets[i] - gate->mean[i]) * share;
    if (gate->rested < tracking->longest_rest) gate->rested += gap;
    if (!gate->has_pose || sfr_longest(gate->rest_pose, gate->mean) > tracking->rest_metres) {
        sfr_copy(gate->rest_pose, gate->mean, sizeof gate->rest_pose);
        gate->rested = 0;
    }
}

/* Take a pose that differs from the last one. */
static inline void sfr_hear_change(sfr_gate *gate, const sfr_tracking *tracking,
                                   const float *targets)
{
    const long gap = gate->age;
    const float reach = tracking->jitter_metres + (float)gap * tracking->metres_a_sample;
    gate->age = 0;
    sfr_time_rest(gate, tracking, targets, gap < tracking->patience ? gap : tracking->patience);
    if (gap >= tracking->patience || !gate->has_pose) {
        gate->changes = 0;
        gate->has_jumped = 0;
    } else if (gate->changes < tracking->settling_poses) {
        gate->changes++;
    } else if (sfr_longest(gate->last, targets) > reach && !gate->was_far) {
        for (int i = 0; i < 3 * SFR_TARGETS; i++) gate->offset[i] += targets[i] - gate->last[i];
        gate->has_jumped = 1;
    }
    if (sfr_least(sfr_longest(0, gate->offset), sfr_longest(gate->trusted, targets)) <=
        tracking->tolerated_metres)
        gate->has_jumped = 0;
    if (!gate->has_jumped) {
        sfr_copy(gate->trusted, targets, sizeof gate->trusted);
        sfr_clear(gate->offset, sizeof gate->offset);
    }
    sfr_copy(gate->last, targets, sizeof gate->last);
    gate->has_pose = 1;
}

/* Take what the tracker says, and return whether it is a pose that is not in doubt. */
static inline int sfr_passes(sfr_gate *gate, const sfr_tracking *tracking, const float *targets)
{
    float terms[SFR_MOST_TERMS], fade;
    int has_changed = !gate->has_pose;
    if (!sfr_is_pose(tracking, targets)) {
        gate->is_out_of_range = 0;
        return 0;
    }
    for (int i = 0; i < 3 * SFR_TARGETS; i++) has_changed |= targets[i] != gate->last[i];
    if (has_changed) sfr_hear_change(gate, tracking, targets);
    sfr_pose_terms(tracking, targets, terms);
    fade = sfr_pose_fade(tracking, targets, terms);
    gate->is_out_of_range = fade < 1.0f;
    if (!gate->has_jumped) gate->was_far = fade == 0.0f;
    if (sfr_is_frozen(gate, tracking) || gate->rested >= tracking->longest_rest) return 0;
    return !gate->has_jumped;
}

/* Point `fir` to its taps at a pose, which it writes at `*taps`, and move `*taps` past those. */
static inline void sfr_move_fir(sfr_fir *fir, const sfr_moving_fir *moving, long rows,
                                long channels, const float *terms, long count, float **taps)
{
    const float *fixed = fir->taps, *changes = moving->changes;
    volatile float *tap = *taps;
    for (long row = 0; row < rows; row++) {
        for (long k = 0; k < moving->lags * channels; k++, changes += count)
            *tap++ = *fixed++ + sfr_dot(changes, terms, count);
        for (long k = moving->lags * channels; k < fir->lags * channels; k++) *tap++ = *fixed++;
    }
    fir->taps = *taps;
    *taps += rows * fir->lags * channels;
}

/* Have the lean watch take the loud places where an ear may be while this pose is reported. */
static inline void sfr_watch_near(const sfr_tracking *tracking, const float *targets,
                                  sfr_lean_watch *watch)
{
    const float tolerated = tracking->tolerated_metres * tracking->tolerated_metres;
    sfr_copy(watch, &tracking->loud_places, sizeof *watch);
    watch->places = 0;
    for (long n = 0; n < tracking->loud_places.places && watch->places < SFR_MOST_PLACES; n++) {
        int is_near = 0;
        for (long p = 0; p < tracking->targets; p++) {
            float way[3];
            for (int axis = 0; axis < 3; axis++)
                way[axis] = tracking->loud_positions[3 * n + axis] - targets[3 * p + axis];
            is_near |= sfr_dot(way, way, 3) <= tolerated;
        }
        if (is_near) watch->which[watch->places++] = n;
    }
}

/*
 * Write a pose's design into `posed`, and its taps into `taps`. With no pose, or one that is in
 * doubt, it is `untracked`. That is silent if the pose is out of range.
 */
static inline void sfr_write_pose(const sfr_design *untracked, const sfr_tracking *tracking,
                                  sfr_gate *gate, const float *targets, sfr_design *posed,
                                  float *taps)
{
    const long sensors = untracked->sensors, drives = untracked->loudspeakers;
    const long watched = untracked->watched, count = tracking->terms;
    sfr_design design;
    sfr_copy(&design, untracked, sizeof design);
    if (sfr_passes(gate, tracking, targets)) {
        const long rows = SFR_HALVES * watched;
        float terms[SFR_MOST_TERMS];
        sfr_pose_terms(tracking, targets, terms);
        design.gain = sfr_least(sfr_most(sfr_dot(tracking->gains, terms, count), 0.0f), 1.0f);
        design.gain *= sfr_pose_fade(tracking, targets, terms);
        sfr_watch_near(tracking, targets, &design.leaning);
        sfr_move_fir(&design.control, &tracking->control, drives, sensors, terms, count, &taps);
        sfr_move_fir(&design.feedback, &tracking->feedback, sensors, drives, terms, count, &taps);
        sfr_move_fir(&design.estimate, &tracking->estimate, rows, sensors, terms, count, &taps);
        sfr_move_fir(&design.secondary, &tracking->secondary, watched, drives, terms, count, &taps);
        for (int w = 0; w < SFR_WEIGHTINGS; w++) {
            const float needs = sfr_dot(tracking->needs + w * count, terms, count);
            const float learned = sfr_dot(tracking->learned + w * count, terms, count);
            design.needs[w] = sfr_most(design.needs[w] + needs, 0.0f);
            design.learned[w] = sfr_most(design.learned[w] + learned, 0.0f);
        }
    } else if (gate->is_out_of_range) {
        design.gain = 0.0f;
    }
    sfr_copy(posed, &design, sizeof design);
}

/* Write that design into a `slot` for the present air, and its taps into `taps`. */
static inline void sfr_write_slot(const sfr_design *exported, const sfr_origins *origins,
                                  const sfr_air *air, const sfr_design *posed, sfr_design *slot,
                                  float *taps)
{
    const sfr_design *untracked = sfr_in_air(exported, air);
    const int is_tracked = posed->control.taps != exported->control.taps;
    sfr_design design;
    sfr_copy(&design, is_tracked ? posed : untracked, sizeof design);
    design.gain = posed->gain;
    sfr_copy(design.harm, untracked->harm, sizeof design.harm);
    design.residual_filter.taps = untracked->residual_filter.taps;
    design.reference.taps = untracked->reference.taps;
    if (is_tracked) sfr_stretch_paths(&design, origins, air->ratio > 0.0f ? air->ratio : 1.0f, &taps);
    sfr_copy(slot, &design, sizeof design);
}

/* Withdraw any design that waits, and return the number of a slot that no step can read. */
static inline int sfr_vacant_slot(sfr_turns *turns)
{
    int slot = 1;
    turns->waiting = 0;
    while (slot == turns->playing || slot == turns->former) slot++;
    return slot;
}

/* Let a sample pass. When the pose freezes, the untracked design waits in the spare slot. */
static inline void sfr_age_pose(sfr_gate *gate, const sfr_tracking *tracking, sfr_turns *turns,
                                sfr_design *slots, const sfr_design *untracked)
{
    if (gate->age == tracking->patience && gate->has_pose) {
        sfr_copy(slots + SFR_SPARE_SLOT - 1, untracked, sizeof *untracked);
        if (gate->is_out_of_range) slots[SFR_SPARE_SLOT - 1].gain = 0.0f;
        turns->waiting = SFR_SPARE_SLOT;
    }
    if (gate->age <= tracking->patience) gate->age = gate->age + 1;
}

/* Move the crossfade on, take up a waiting design once it is over, and return what plays. */
static inline const sfr_design *sfr_take_turn(sfr_gate *gate, const sfr_tracking *tracking,
                                              sfr_turns *turns, sfr_design *slots,
                                              const sfr_design *untracked)
{
    const long crossfade = untracked->rules.pose_crossfade;
    sfr_age_pose(gate, tracking, turns, slots, untracked);
    if (turns->crossfade_left) turns->crossfade_left--;
    if (!turns->crossfade_left && turns->waiting) {
        turns->former = turns->playing;
        turns->playing = turns->waiting;
        turns->waiting = 0;
        turns->crossfade_left = crossfade;
    }
    if (!turns->playing) return untracked;
    sfr_blend(slots + turns->playing - 1, turns->former ? slots + turns->former - 1 : untracked,
              (float)turns->crossfade_left / (float)crossfade);
    return slots + turns->playing - 1;
}
