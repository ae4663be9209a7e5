/*
 * Following a pose in an exported controller: C99, with no allocation and no library.
 *
 * `sfr export` writes it after controller.c. core/control/broadband/pose_map.py and tracking.py are
 * the same in Python, and the nodes' engine gets its poses from those.
 */

/* The poses */

enum { SFR_COORDINATES = 6, SFR_MOST_DEGREE = 3, SFR_MOST_TERMS = 84 };
/* One design plays, one fades out, and one is being written. */
enum { SFR_SLOTS = 3 };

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
} sfr_tracking;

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

/* The stores are volatile, so that they are done before the slot is handed over. */
static inline void sfr_copy(void *to, const void *from, unsigned long bytes)
{
    for (unsigned long i = 0; i < bytes; i++)
        ((volatile unsigned char *)to)[i] = ((const unsigned char *)from)[i];
}

/* Whether these are places. A tracker that has lost its markers sends zeros or NaN. */
static inline int sfr_is_pose(const sfr_tracking *tracking, const float *targets)
{
    int is_somewhere = tracking->targets == 1;
    if (!targets) return 0;
    for (long i = 0; i < 3 * tracking->targets; i++) {
        if (!(sfr_size_of(targets[i]) < 1e6f)) return 0;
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

/* Return the gain. It falls as the targets leave the range, or as the head enters an obstacle. */
static inline float sfr_pose_gain(const sfr_tracking *tracking, const float *targets,
                                  const float *terms)
{
    const long count = tracking->terms, second = tracking->targets > 1 ? 3 : 0;
    const float within = sfr_least(sfr_most(sfr_dot(tracking->gains, terms, count), 0.0f), 1.0f);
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
    return within * sfr_most(1.0f - (beyond + depth) / tracking->fade_metres, 0.0f);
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

/* Write a pose's design into `slot`, and its taps into `taps`. With no pose it is `untracked`. */
static inline void sfr_write_slot(const sfr_design *untracked, const sfr_tracking *tracking,
                                  const float *targets, sfr_design *slot, float *taps)
{
    const long sensors = untracked->sensors, drives = untracked->loudspeakers;
    const long watched = untracked->watched, count = tracking->terms;
    sfr_design design;
    sfr_copy(&design, untracked, sizeof design);
    if (sfr_is_pose(tracking, targets)) {
        const long rows = SFR_HALVES * watched;
        float terms[SFR_MOST_TERMS];
        sfr_pose_terms(tracking, targets, terms);
        design.gain = sfr_pose_gain(tracking, targets, terms);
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
    }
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

/* Move the crossfade on, take up a waiting design once it is over, and return what plays. */
static inline const sfr_design *sfr_take_turn(sfr_turns *turns, sfr_design *slots,
                                              const sfr_design *untracked)
{
    const long crossfade = untracked->rules.pose_crossfade;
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
