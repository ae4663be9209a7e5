/*
 * The noise controller's filters and running means: C99 and C++, with no allocation and no library.
 *
 * `sfr export` writes it after loops.c.
 */

#include "../../formats/export/loops.c"

/* The signals */

/*
 * A filter: a row of `lags` frames for each output, after `delay` frames that it skips. While it
 * takes over from a `former` one, that one has a share of the output. The last `fixed_lags` are
 * the same at every pose, which spares those of a former pose.
 */
typedef struct sfr_fir {
    long delay, lags;
    const float *taps;
    const struct sfr_fir *former;
    float former_share;
    long fixed_lags;
} sfr_fir;

/* Add this share of what the first `lags` of each row give. */
static inline void sfr_add_outputs(const sfr_fir *fir, long lags, float share, const float *window,
                                   long channels, float *out, long rows)
{
    const long length = fir->lags * channels, count = lags * channels;
    const float *taps = fir->taps, *past = window + fir->delay * channels;
    long row = 0;
    for (; row + 1 < rows; row += 2, taps += 2 * length) {
        float sums[2];
        sfr_two_dots(taps, taps + length, past, count, sums);
        out[row] += share * sums[0];
        out[row + 1] += share * sums[1];
    }
    if (row < rows) out[row] += share * sfr_dot(taps, past, count);
}

/* Give the output of each of a filter's rows, for a window of this many channels. */
static inline void sfr_filter(const sfr_fir *fir, const float *window, long channels, float *out,
                              long rows)
{
    const sfr_fir *former = fir->former;
    const long moving = fir->lags - fir->fixed_lags;
    const float share = fir->former_share;
    for (long row = 0; row < rows; row++) out[row] = 0.0f;
    if (!former) {
        sfr_add_outputs(fir, fir->lags, 1.0f, window, channels, out, rows);
    } else if (2 * moving < fir->lags && former->lags == fir->lags && former->delay == fir->delay) {
        sfr_add_outputs(fir, fir->lags, 1.0f, window, channels, out, rows);
        sfr_add_outputs(fir, moving, -share, window, channels, out, rows);
        sfr_add_outputs(former, moving, share, window, channels, out, rows);
    } else {
        sfr_add_outputs(fir, fir->lags, 1.0f - share, window, channels, out, rows);
        sfr_add_outputs(former, former->lags, share, window, channels, out, rows);
    }
}

static inline void sfr_blend_fir(sfr_fir *fir, const sfr_fir *former, float share)
{
    fir->former = share > 0.0f ? former : 0;
    fir->former_share = share;
}

static inline float sfr_size_of(float value)
{
#ifdef __GNUC__
    return __builtin_fabsf(value);
#else
    return value < 0.0f ? -value : value;
#endif
}

/* The bits of a float, less its sign. They rise with its size, and NaN's lie above all others. */
static inline unsigned long sfr_size_bits(float value)
{
    union { float value; unsigned bits; } volatile word;
    word.value = value;
    return word.bits & 0x7ffffffful;
}

/* Whether a value is a number, and under a bound in size. -ffast-math cannot remove this test. */
static inline int sfr_is_under(float value, float bound)
{
    return sfr_size_bits(value) < sfr_size_bits(bound);
}

static inline void sfr_follow(float *mean, float value, float step)
{
    *mean += step * (value - *mean);
    /* A subnormal is slow on many processors. */
    if (sfr_size_of(*mean) < 1e-30f) *mean = 0.0f;
}

static inline float sfr_least(float one, float other)
{
    return one < other ? one : other;
}

static inline float sfr_most(float one, float other)
{
    return one > other ? one : other;
}
