/*
 * Stretching a filter in time: C99 and C++, with no allocation and no library.
 *
 * Warmer air shortens every acoustic delay by one factor. warming.py runs this for the nodes and
 * the Python stream, and `sfr export` writes it after controller.c.
 */

/* The air */

/* A tap is shared among up to this many lags on either side of its new place. */
enum { SFR_REACH = 8 };

/* The stores are volatile, so that they are done before what they write is handed over. */
static inline void sfr_copy(void *to, const void *from, unsigned long bytes)
{
    for (unsigned long i = 0; i < bytes; i++)
        ((volatile unsigned char *)to)[i] = ((const unsigned char *)from)[i];
}

/* Return how many times faster sound travels in air that is this much warmer than 293 K. */
static inline float sfr_speed_ratio(float kelvin)
{
    const float change = kelvin / 293.0f;
    return 1.0f + change * (0.5f - change * (0.125f - change * 0.0625f));
}

/*
 * Return the share of a tap at `place` that falls to one of `lags`, by Lagrange's formula. That
 * keeps the response at low frequencies. Near either end it takes fewer lags, or it would ring.
 */
static inline float sfr_share_of_tap(float place, long lag, long lags)
{
    long below, reach = SFR_REACH;
    float share = 1.0f;
    if (lags < 2) return 1.0f;
    if (place < -1.0f || place > (float)lags) return 0.0f;
    below = place < 0.0f ? 0 : (long)place;
    if (below > lags - 2) below = lags - 2;
    if (reach > below + 1) reach = below + 1;
    if (reach > lags - 1 - below) reach = lags - 1 - below;
    if (lag <= below - reach || lag > below + reach) return 0.0f;
    for (long other = below - reach + 1; other <= below + reach; other++)
        if (other != lag) share *= (place - (float)other) / (float)(lag - other);
    return share;
}

/*
 * Write `rows` of `lags` frames of `channels`, with each tap `ratio` times nearer to the lag
 * `origin`. It goes lag by lag, so a filter that runs meanwhile changes gradually.
 */
static inline void sfr_stretch(const float *from, volatile float *to, long rows, long lags,
                               long channels, float ratio, float origin)
{
    enum { SOURCES = 2 * SFR_REACH + 4 };
    for (long lag = 0; lag < lags; lag++) {
        const long middle = (long)(origin + ((float)lag - origin) * ratio + 0.5f);
        const long first = middle > SOURCES / 2 ? middle - SOURCES / 2 : 0;
        const long count = lags - first < SOURCES + 1 ? lags - first : SOURCES + 1;
        float shares[SOURCES + 1];
        for (long n = 0; n < count; n++) {
            const float old = (float)(first + n);
            shares[n] = sfr_share_of_tap(old + (old - origin) * (1.0f / ratio - 1.0f), lag, lags);
        }
        for (long row = 0; row < rows; row++) {
            for (long c = 0; c < channels; c++) {
                float tap = 0.0f;
                for (long n = 0; n < count; n++)
                    tap += shares[n] * from[(row * lags + first + n) * channels + c];
                to[(row * lags + lag) * channels + c] = tap;
            }
        }
    }
}

/* The lag about which each filter of a design is stretched. `stretches_control` may be 0. */
typedef struct {
    float feedback, control, residual_filter, reference, estimate, secondary;
    int stretches_control;
    float most_kelvin;
    float doubt; /* the share of the ceiling's `harm` that a reading of `most_kelvin` takes away */
} sfr_origins;

/* Point `fir` to its stretched taps, which it writes at `*taps`, and move `*taps` past those. */
static inline void sfr_stretch_fir(sfr_fir *fir, long rows, long channels, float ratio, float origin,
                                   float **taps)
{
    const long count = rows * fir->lags * channels;
    volatile float *to = *taps;
    if (ratio == 1.0f) for (long k = 0; k < count; k++) to[k] = fir->taps[k];
    else sfr_stretch(fir->taps, to, rows, fir->lags, channels, ratio, origin - (float)fir->delay);
    fir->taps = *taps;
    *taps += count;
}

/* Stretch the filters that a pose changes. */
static inline void sfr_stretch_paths(sfr_design *design, const sfr_origins *origins, float ratio,
                                     float **taps)
{
    const long sensors = design->sensors, drives = design->loudspeakers, watched = design->watched;
    const float control_ratio = origins->stretches_control ? ratio : 1.0f;
    sfr_stretch_fir(&design->control, drives, sensors, control_ratio, origins->control, taps);
    sfr_stretch_fir(&design->feedback, sensors, drives, ratio, origins->feedback, taps);
    sfr_stretch_fir(&design->estimate, SFR_HALVES * watched, sensors, ratio, origins->estimate, taps);
    sfr_stretch_fir(&design->secondary, watched, drives, ratio, origins->secondary, taps);
}

/* The design in the present air. It is in use once `ratio` is above 0. */
typedef struct {
    volatile float ratio;
    sfr_design design;
} sfr_air;

/*
 * Write the design for air that is this much warmer. Do nothing if that is no number. The reading
 * may be wrong, and the ceiling and the lean watch then underrate the harm. So a large one makes
 * them stricter.
 */
static inline void sfr_write_air(const sfr_design *exported, const sfr_origins *origins, float kelvin,
                                sfr_air *air, float *taps)
{
    const long sensors = exported->sensors, drives = exported->loudspeakers;
    sfr_design design;
    float ratio, share;
    if (!sfr_is_under(kelvin, 1e6f)) return;
    kelvin = sfr_least(sfr_most(kelvin, -origins->most_kelvin), origins->most_kelvin);
    ratio = sfr_speed_ratio(kelvin);
    share = kelvin / origins->most_kelvin;
    sfr_copy(&design, exported, sizeof design);
    design.doubt = origins->doubt * share * share;
    for (int row = 0; row < SFR_HALVES * SFR_MOST_WATCHED; row++)
        design.harm[row] *= 1.0f - design.doubt;
    sfr_stretch_paths(&design, origins, ratio, &taps);
    sfr_stretch_fir(&design.residual_filter, drives, sensors, ratio, origins->residual_filter, &taps);
    sfr_stretch_fir(&design.reference, drives, drives, ratio, origins->reference, &taps);
    sfr_copy(&air->design, &design, sizeof design);
    air->ratio = ratio;
}

static inline const sfr_design *sfr_in_air(const sfr_design *exported, const sfr_air *air)
{
    return air->ratio > 0.0f ? &air->design : exported;
}
