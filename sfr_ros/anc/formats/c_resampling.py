"""The part of a controller's header that runs it at a codec's rate."""

from string import Template

from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.library import SOURCES
from sfr_ros.anc.runtime.lowpass import design_lowpass
from sfr_ros.formats.export.c_source import Part, literal, renamed_source

_PRODUCTS_A_SECTION = 5
_DEFINITIONS = Template("""\
#define ${NAME}_FACTOR $factor
#define ${NAME}_SECTIONS $count

$source

static const ${name}_section ${name}_sections[] = {
$sections};

""")
_MEMBERS = Template("""\
    long phase;
    int has_begun;
    float sample[${NAME}_INPUTS], down[(1 + 2 * ${NAME}_SECTIONS) * ${NAME}_INPUTS];
    float drive[${NAME}_OUTPUTS], up[(1 + 2 * ${NAME}_SECTIONS) * ${NAME}_OUTPUTS];
""")
_STEP = Template("""\
/* One sample at $rate Hz. Of each ${NAME}_FACTOR calls, the first does nearly all the work. */
static inline void ${name}_step(${name}_state *state, const float *in, float *out)
{
    const float largest = ${name}_exported.rules.largest_input;
    const float limit = ${name}_exported.limit;
    const ${name}_lowpass down = {${NAME}_INPUTS, ${NAME}_SECTIONS, ${name}_sections,
        state->down, state->down + ${NAME}_INPUTS};
    const ${name}_lowpass up = {${NAME}_OUTPUTS, ${NAME}_SECTIONS, ${name}_sections,
        state->up, state->up + ${NAME}_OUTPUTS};
    if (!state->has_begun) ${name}_settle(&down, in, largest);
    state->has_begun = 1;
    ${name}_take_frame(&down, in, largest, 4.0f * largest, state->sample);
    if (!state->phase) {
        ${name}_end_sample(&down, state->sample);
        ${name}_step_at_rig_rate(state, state->sample, state->drive);
        ${name}_clear(state->sample, sizeof state->sample);
    }
    ${name}_give_frame(&up, state->drive, state->phase, ${NAME}_FACTOR, limit, out);
    state->phase = (state->phase + 1) % ${NAME}_FACTOR;
}

""")


def c_resampling(controller: Controller, factor: int, name: str) -> Part:
    """Return the resamplers for a codec at ``factor`` times the controller's rate."""
    sections = design_lowpass(factor, controller.sample_rate, controller.band[1]).sections
    channels = sum(controller.taps.shape[1:])
    names = {"name": name, "NAME": name.upper()}
    rows = (", ".join(map(literal, section)) for section in sections.tolist())
    return Part(
        definitions=_DEFINITIONS.substitute(
            names,
            factor=factor,
            count=len(sections),
            source=renamed_source(SOURCES / "resampler.c", name, "/* The resampler */"),
            sections="".join(f"    {{{row}}},\n" for row in rows),
        ),
        members=_MEMBERS.substitute(names),
        functions=_STEP.substitute(names, rate=f"{factor * controller.sample_rate:g}"),
        products=_PRODUCTS_A_SECTION * len(sections) * channels * factor,
        floats=2 * (1 + len(sections)) * channels,
    )
