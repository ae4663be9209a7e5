"""A broadband controller as one C99 header."""

from string import Template

import numpy as np

from sfr_ros.core.control.broadband.controller import Controller
from sfr_ros.core.control.broadband.controller_filters import running_filters
from sfr_ros.core.control.broadband.rules import rules_at
from sfr_ros.io.export.c_source import comment, floats, initialiser, literal, native_source
from sfr_ros.io.export.c_tracking import c_tracking, lags_that_move, slot_taps

_FLOAT_BYTES = 4
_SLOTS = 3
_HEADER = Template("""\
/*
$about
 *
 * Call ${name}_reset once, then ${name}_step for each sample, and play every drive that it gives.
 * Neither allocates or blocks. A step takes $products multiplications, and the state about
 * $bytes bytes. state->now.mode is ${NAME}_LATCHED after a fault, until the next reset.
 */
#ifndef ${NAME}_FILTER_H
#define ${NAME}_FILTER_H

#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs

$source

$tables
static const ${name}_design ${name}_exported = {
$design};

${tracking}typedef struct {
    ${name}_running now;
    ${name}_means means[${NAME}_OUTPUTS];
    float noise[2 * $noise], played[2 * $played], wanted[2 * $wanted], frame[${NAME}_INPUTS];
$slots} ${name}_state;

static inline void ${name}_reset(${name}_state *state)
{
    ${name}_clear(state, sizeof *state);
}

$move/* in and out must not overlap. */
static inline void ${name}_step(${name}_state *state, const float *in, float *out)
{
    const ${name}_memory memory = {
        state->noise, state->played, state->wanted, state->frame, state->means,
        $noise, $played, $wanted};
    ${name}_control($playing,
        &state->now, &memory, in, out);
}

#endif
""")


def c_controller(controller: Controller, name: str, about: list[str]) -> str:
    """Return the header, whose names all start with ``name``."""
    loop = controller.loop
    _, loudspeakers, sensors = loop.control.shape
    tracking = controller.tracking
    filters = running_filters(loop, lags_that_move(tracking) if tracking else {})
    fixed = tracking.fixed_lags(filters) if tracking else {}
    moving = {"tracking": "", "slots": "", "move": "", "playing": f"&{name}_exported"}
    if tracking:
        moving = c_tracking(tracking, filters, name)
    fields = {
        "sensors": sensors,
        "loudspeakers": loudspeakers,
        "watched": loop.bound.secondary.shape[1],
        **{
            part: f"{{.delay = {fir.delay}, .lags = {fir.lags}, .taps = {name}_{part}_taps, "
            f".fixed_lags = {fixed.get(part, 0)}}}"
            for part, fir in filters.items()
        },
        "limit": literal(float(np.float32(loop.limit))),
        "gain": literal(loop.gain),
        **{
            part: f"{{{', '.join(map(literal, getattr(loop.bound, part).tolist()))}}}"
            for part in ("harm", "needs", "learned")
        },
    }
    for rule, value in rules_at(controller.sample_rate)._asdict().items():
        fields[f"rules.{rule}"] = literal(value) if isinstance(value, float) else value
    pasts = {
        "noise": max(map(len, loop.on_sensors)) * sensors,
        "played": (len(loop.feedback) - 1) * loudspeakers,
        "wanted": max(map(len, loop.on_wanted)) * loudspeakers,
    }
    products = sum(fir.rows.size for fir in filters.values())
    floats_kept = 2 * sum(pasts.values())
    if tracking:
        feedback = filters["feedback"]
        products += filters["control"].rows.size
        products += 2 * (feedback.lags - fixed["feedback"]) * sensors * loudspeakers
        floats_kept += _SLOTS * slot_taps(filters)
    return _HEADER.substitute(
        pasts | moving,
        name=name,
        NAME=name.upper(),
        about=comment(about),
        inputs=sensors,
        outputs=loudspeakers,
        products=products,
        bytes=_FLOAT_BYTES * floats_kept,
        source=native_source(name, loops_only=False),
        tables="".join(floats(f"{name}_{part}_taps", fir.rows) for part, fir in filters.items()),
        design=initialiser(fields),
    )
