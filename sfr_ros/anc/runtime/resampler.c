/*
 * Between a codec's rate and the rig's: C99, with no allocation and no library.
 *
 * callback.c runs it, and `sfr export --rate` writes it after controller.c. Its low-pass is
 * recursive, since that has the least delay. lowpass.py designs it.
 * A "frame" is at the codec's rate, and a "sample" at the rig's.
 */

/* The resampler */

/* (b0 + b1/z + b2/z^2) / (1 + a1/z + a2/z^2), in the order of SciPy's sections. */
typedef struct {
    float b0, b1, b2, a0, a1, a2;
} sfr_section;

typedef struct {
    long channels, section_count;
    const sfr_section *sections;
    float *frame;  /* one value a channel: the input, and afterwards the output */
    float *memory; /* two values a channel for each section */
} sfr_lowpass;

/* An offset far below any sound keeps silence from decaying into subnormals, which are slow. */
#define SFR_NOT_QUITE_SILENT 1e-24f
#define SFR_SILENT_BELOW 1e-20f

static inline void sfr_filter_frame(const sfr_lowpass *lowpass)
{
    float *frame = lowpass->frame, *memory = lowpass->memory;
    for (long s = 0; s < lowpass->section_count; s++) {
        const sfr_section section = lowpass->sections[s];
        for (long c = 0; c < lowpass->channels; c++, memory += 2) {
            const float in = frame[c] + SFR_NOT_QUITE_SILENT;
            const float out = section.b0 * in + memory[0];
            memory[0] = section.b1 * in - section.a1 * out + memory[1];
            memory[1] = section.b2 * in - section.a2 * out;
            frame[c] = out;
        }
    }
}

static inline float sfr_filtered(const sfr_lowpass *lowpass, long channel)
{
    const float value = lowpass->frame[channel];
    return sfr_size_of(value) < SFR_SILENT_BELOW ? 0.0f : value;
}

/* Act as if each input had always been as in this frame, so that an offset makes no step. */
static inline void sfr_settle(const sfr_lowpass *lowpass, const float *frame, float largest)
{
    for (long c = 0; c < lowpass->channels; c++) {
        float in = sfr_size_of(frame[c]) < largest ? frame[c] : 0.0f;
        for (long s = 0; s < lowpass->section_count; s++) {
            const sfr_section *section = lowpass->sections + s;
            const float sum = section->b0 + section->b1 + section->b2;
            const float out = in * sum / (1.0f + section->a1 + section->a2);
            float *memory = lowpass->memory + 2 * (s * lowpass->channels + c);
            memory[0] = out - section->b0 * in;
            memory[1] = section->b2 * in - section->a2 * out;
            in = out;
        }
    }
}

/* Filter one frame of the inputs. One that is not under `largest` sets its `sample` to `mark`. */
static inline void sfr_take_frame(const sfr_lowpass *down, const float *frame, float largest,
                                  float mark, float *sample)
{
    for (long c = 0; c < down->channels; c++) {
        const int sound = sfr_is_under(frame[c], largest);
        down->frame[c] = sound ? frame[c] : 0.0f;
        if (!sound) sample[c] = mark;
    }
    sfr_filter_frame(down);
}

/* Add the latest filtered frame to the sample, which holds zeros or marks. */
static inline void sfr_end_sample(const sfr_lowpass *down, float *sample)
{
    for (long c = 0; c < down->channels; c++) sample[c] += sfr_filtered(down, c);
}

/* Give one frame within the limit. The drives count `factor` times at first, and then not at all. */
static inline void sfr_give_frame(const sfr_lowpass *up, const float *drive, long phase, long factor,
                                  float limit, float *frame)
{
    for (long l = 0; l < up->channels; l++) up->frame[l] = phase ? 0.0f : (float)factor * drive[l];
    sfr_filter_frame(up);
    for (long l = 0; l < up->channels; l++)
        frame[l] = sfr_least(sfr_most(sfr_filtered(up, l), -limit), limit);
}
