/*
 * The inner loops of every exported header, and of the noise controller: C99 and C++, with no
 * allocation and no library. `sfr export` writes out what follows, with every "sfr_" renamed.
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

#if (defined(__SSE__) || defined(__ARM_NEON) || defined(_M_X64)) && !defined(SFR_NO_VECTORS)

/* Add four products to four sums. A compiler makes one vector operation of it. */
static inline void sfr_add_four(float *sums, const float *a, const float *b)
{
    for (int lane = 0; lane < 4; lane++) sums[lane] += a[lane] * b[lane];
}

/*
 * Return the sum of a[k] * b[k]. The order of the additions is spelt out, so it is vectorised
 * without -ffast-math, and gives the same on every processor with vectors.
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

/* Give the sums of one[k] * b[k] and of other[k] * b[k]. */
static inline void sfr_two_dots(const float *one, const float *other, const float *b, long count,
                                float *sums)
{
    sums[0] = sfr_dot(one, b, count);
    sums[1] = sfr_dot(other, b, count);
}

#else

/*
 * With no vectors, every sum must stay in a register. A Cortex-M7 is quickest if the loads come
 * together, and if no multiplication is fused with its addition. These hints make no code.
 * No sfr_four is const, since GCC would then keep it on the stack in C++.
 */
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP)
#define SFR_AFTER_LOADS() __asm__ volatile("" ::: "memory")
#define SFR_UNFUSED(four) __asm__("" : "+t"(four.a), "+t"(four.b), "+t"(four.c), "+t"(four.d))
#else
#define SFR_AFTER_LOADS()
#define SFR_UNFUSED(four)
#endif

typedef struct {
    float a, b, c, d;
} sfr_four;

static inline sfr_four sfr_load(const float *values)
{
    sfr_four four = {values[0], values[1], values[2], values[3]};
    return four;
}

static inline sfr_four sfr_add_four(sfr_four sums, sfr_four x, sfr_four y)
{
    sfr_four products = {x.a * y.a, x.b * y.b, x.c * y.c, x.d * y.d};
    SFR_UNFUSED(products);
    sums.a += products.a;
    sums.b += products.b;
    sums.c += products.c;
    sums.d += products.d;
    return sums;
}

/* Return the four sums together, with the products from `k` up to `count`. */
static inline float sfr_total(sfr_four sums, const float *a, const float *b, long k, long count)
{
    for (; k < count; k++) sums.a += a[k] * b[k];
    return (sums.a + sums.b) + (sums.c + sums.d);
}

/* Return the sum of a[k] * b[k]. */
static inline float sfr_dot(const float *a, const float *b, long count)
{
    const long in_runs = count - count % 8;
    sfr_four sums = {0.0f, 0.0f, 0.0f, 0.0f};
    for (long k = 0; k < in_runs; k += 8) {
        sfr_four a0 = sfr_load(a + k), a1 = sfr_load(a + k + 4);
        sfr_four b0 = sfr_load(b + k), b1 = sfr_load(b + k + 4);
        SFR_AFTER_LOADS();
        sums = sfr_add_four(sfr_add_four(sums, a0, b0), a1, b1);
    }
    return sfr_total(sums, a, b, in_runs, count);
}

/* Give the sums of one[k] * b[k] and of other[k] * b[k], which share the loads of b. */
static inline void sfr_two_dots(const float *one, const float *other, const float *b, long count,
                                float *sums)
{
    const long in_runs = count - count % 8;
    sfr_four first = {0.0f, 0.0f, 0.0f, 0.0f}, second = first;
    for (long k = 0; k < in_runs; k += 8) {
        sfr_four b0 = sfr_load(b + k), b1 = sfr_load(b + k + 4);
        sfr_four one0 = sfr_load(one + k), one1 = sfr_load(one + k + 4);
        sfr_four other0 = sfr_load(other + k), other1 = sfr_load(other + k + 4);
        SFR_AFTER_LOADS();
        first = sfr_add_four(first, one0, b0);
        second = sfr_add_four(second, other0, b0);
        first = sfr_add_four(first, one1, b1);
        second = sfr_add_four(second, other1, b1);
    }
    sums[0] = sfr_total(first, one, b, in_runs, count);
    sums[1] = sfr_total(second, other, b, in_runs, count);
}

#endif

static inline void sfr_clear(void *memory, unsigned long bytes)
{
    volatile unsigned char *byte = (volatile unsigned char *)memory; /* or it becomes memset */
    for (unsigned long i = 0; i < bytes; i++) byte[i] = 0;
}
