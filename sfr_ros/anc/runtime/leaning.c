/*
 * The lean watch: C99 and C++, with no allocation and no library.
 *
 * A healthy drive is designed to be safe wherever the head leans. With a failed sensor or in other
 * air, it can be harmless at the targets and loud at an ear that has moved. So each half of the
 * array also estimates the noise d at a few places to which an ear may lean, and the drive is
 * turned down by as much as it would add too much there. It is not muted, since the head is
 * probably elsewhere. `sfr export` writes this after signals.c.
 */

#include "signals.c"

/* The lean watch */

enum { SFR_HALVES = 2, SFR_MOST_PLACES = 8 };

/* The filters are those of a table of places, and include each one's weighting. */
typedef struct {
    long places;                 /* how many are watched */
    long which[SFR_MOST_PLACES]; /* their numbers in the table */
    sfr_fir estimate;     /* the noise at the sensors to d at each, by one half and by the other */
    sfr_fir secondary;    /* the wanted drive to each, as late as that estimate */
    const float *allowed; /* the share of each estimate's power that the drive may add */
} sfr_lean_watch;

typedef struct {
    /* For each watched place and half: the power that the drive adds, and the power that it may add. */
    float added[SFR_HALVES * SFR_MOST_PLACES], allowed[SFR_HALVES * SFR_MOST_PLACES];
    float dip; /* the share of the drive that is taken off */
    unsigned random;
} sfr_lean_means;

/*
 * Take a sample at one place, so that all of them cost what one does. It is drawn at random, since
 * a fixed turn would always meet some tone at the same phase.
 */
static inline void sfr_hear_leaning(const sfr_lean_watch *watch, sfr_lean_means *means,
                                    const float *noise, long sensors, const float *wanted,
                                    long loudspeakers, float gain, float doubt, float step)
{
    sfr_fir estimate = watch->estimate, secondary = watch->secondary;
    float alone[SFR_HALVES], played;
    long watched, place;
    if (!watch->places) return;
    means->random = 1664525u * means->random + 1013904223u;
    watched = (long)(means->random >> 16) % watch->places;
    place = watch->which[watched];
    estimate.taps += SFR_HALVES * place * estimate.lags * sensors;
    secondary.taps += place * secondary.lags * loudspeakers;
    sfr_filter(&estimate, noise, sensors, alone, SFR_HALVES);
    sfr_filter(&secondary, wanted, loudspeakers, &played, 1);
    played *= gain;
    step = sfr_least(step * (float)watch->places, 1.0f);
    for (int half = 0; half < SFR_HALVES; half++) {
        const long row = SFR_HALVES * watched + half;
        const float louder = (1.0f + watch->allowed[SFR_HALVES * place + half]) * (1.0f - doubt);
        const float allowed = sfr_most(louder - 1.0f, 0.0f);
        sfr_follow(means->added + row, played * (2.0f * alone[half] + played), step);
        sfr_follow(means->allowed + row, allowed * alone[half] * alone[half], step);
    }
}

/* Move the dip on. What the drive adds is convex in its gain, so it falls at least in proportion. */
static inline void sfr_judge_leaning(const sfr_lean_watch *watch, sfr_lean_means *means, float step)
{
    float gain = 1.0f;
    for (long row = 0; row < SFR_HALVES * watch->places; row++)
        if (gain * means->added[row] > means->allowed[row])
            gain = means->allowed[row] / means->added[row];
    sfr_follow(&means->dip, 1.0f - gain, step);
}
