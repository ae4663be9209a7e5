/*
 * The low-pass between the card's rate and the rig's, for each of several channels. It is recursive,
 * since that has the least delay. lowpass.py designs it.
 */

/* (b0 + b1/z + b2/z^2) / (1 + a1/z + a2/z^2), in the order of SciPy's sections. */
typedef struct {
    double b0, b1, b2, a0, a1, a2;
} sfr_section;

typedef struct {
    long channels, section_count;
    const sfr_section *sections;
    double *frame;  /* one value a channel: the input, and afterwards the output */
    double *memory; /* two values a channel for each section */
} sfr_lowpass;

/* An offset far below any sound. It keeps silence from decaying into subnormals, which are slow. */
static const double SFR_NOT_QUITE_SILENT = 1e-200;

static inline void sfr_filter_frame(const sfr_lowpass *lowpass)
{
    double *restrict frame = lowpass->frame;
    for (long s = 0; s < lowpass->section_count; s++) {
        const sfr_section section = lowpass->sections[s];
        double *restrict near = lowpass->memory + 2 * s * lowpass->channels;
        double *restrict far = near + lowpass->channels;
        for (long c = 0; c < lowpass->channels; c++) {
            const double in = frame[c] + SFR_NOT_QUITE_SILENT;
            const double out = section.b0 * in + near[c];
            near[c] = section.b1 * in - section.a1 * out + far[c];
            far[c] = section.b2 * in - section.a2 * out;
            frame[c] = out;
        }
    }
}
