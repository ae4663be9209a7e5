"""A noise controller as one header, for C99 and C++."""

import re
from string import Template

import numpy as np

from sfr_ros.anc.formats.c_fir import fir_values
from sfr_ros.anc.formats.c_leaning import lean_products, lean_tables, lean_values
from sfr_ros.anc.formats.c_resampling import c_resampling
from sfr_ros.anc.formats.c_tracking import c_tracking, lags_that_move
from sfr_ros.anc.formats.c_warming import c_warming
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import Fir, running_filters
from sfr_ros.anc.runtime.library import SOURCES
from sfr_ros.anc.runtime.rules import rules_at
from sfr_ros.formats.export.c_source import (
    comment,
    floats,
    initialiser,
    literal,
    loops_source,
    renamed_source,
)

_FLOAT_BYTES = 4
#: The controller's files, each with the line after which it is exported.
_SOURCES = {
    "signals.c": "/* The signals */",
    "leaning.c": "/* The lean watch */",
    "controller.c": "/* The controller */",
}
#: The guards' share of the state, in floats: their own, and each loudspeaker's.
_RUNNING_FLOATS = 107
_FLOATS_A_LOUDSPEAKER = 10
_HEADER = Template("""\
/*
$about
 *
 * Call ${name}_reset once, then ${name}_step for each sample, and play every drive that it gives.
 * Neither allocates or blocks. After a fault, state->now.mode is ${NAME}_LATCHED until a reset.
 *
 * Cost: $products multiplications at $rate Hz, which is $millions million a second.
 * Flash: about $flash bytes of tables. RAM: about $ram bytes of state.
 */
#ifndef ${NAME}_FILTER_H
#define ${NAME}_FILTER_H

#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs

$source

$tables
static const ${name}_design ${name}_exported = $design;

${definitions}typedef struct {
    ${name}_running now;
    ${name}_means means[${NAME}_OUTPUTS];
    float noise[2 * $noise], played[2 * $played], wanted[2 * $wanted];
    float frame[${NAME}_INPUTS], offsets[${NAME}_INPUTS], residuals[2 * ${NAME}_OUTPUTS];
$members} ${name}_state;

static inline void ${name}_reset(${name}_state *state)
{
    ${name}_clear(state, sizeof *state);
}

/* One sample at $rate Hz. in and out must not overlap. */
static inline void ${name}_$step(${name}_state *state, const float *in, float *out)
{
    const ${name}_memory memory = {
        state->noise, state->played, state->wanted, state->frame, state->offsets,
        state->residuals, state->means, $noise, $played, $wanted};
    ${name}_control($playing,
        &state->now, &memory, in, out);
}

$functions#endif
""")


def c_controller(controller: Controller, name: str, about: list[str], factor: int = 1) -> str:
    """Return the header, whose names all start with ``name``. It runs at ``factor`` × the rate."""
    loop = controller.loop
    _, loudspeakers, sensors = loop.control.shape
    tracking = controller.tracking
    filters = running_filters(loop, lags_that_move(tracking) if tracking else {})
    pasts = {
        "noise": max(map(len, loop.on_sensors)) * sensors,
        "played": (len(loop.feedback) - 1) * loudspeakers,
        "wanted": max(map(len, loop.on_wanted)) * loudspeakers,
    }
    parts = [c_warming(controller, filters, name)]
    playing = f"{name}_in_air(&{name}_exported, &state->air)"
    if tracking:
        parts.append(c_tracking(tracking, filters, name, controller.sample_rate))
        following = f"&state->gate, &{name}_poses, &state->turns, state->slots"
        playing = f"{name}_take_turn({following},\n        {playing})"
    if factor > 1:
        parts.append(c_resampling(controller, factor, name))
    tables = "".join(floats(f"{name}_{part}_taps", fir.rows) for part, fir in filters.items())
    tables += lean_tables(loop.leaning, f"{name}_leaning")
    definitions = "".join(part.definitions for part in parts)
    products = sum(fir.rows.size for fir in filters.values()) + sum(p.products for p in parts)
    products += lean_products(loop.leaning)
    kept = 2 * (sum(pasts.values()) + sensors) + sum(part.floats for part in parts)
    kept += _RUNNING_FLOATS + _FLOATS_A_LOUDSPEAKER * loudspeakers
    return _HEADER.substitute(
        pasts,
        name=name,
        NAME=name.upper(),
        about=comment(about),
        inputs=sensors,
        outputs=loudspeakers,
        rate=f"{controller.sample_rate:g}",
        products=products,
        millions=f"{products * controller.sample_rate / 1e6:.0f}",
        flash=_FLOAT_BYTES * len(re.findall(r"\de[+-]\d+f", tables + definitions)),
        ram=_FLOAT_BYTES * kept,
        source=_source(name),
        tables=tables,
        design=_design(controller, filters, name),
        definitions=definitions,
        members="".join(part.members for part in parts),
        functions="".join(part.functions for part in reversed(parts)),
        step="step" if factor == 1 else "step_at_rig_rate",
        playing=playing,
    )


def _design(controller: Controller, filters: dict[str, Fir], name: str) -> str:
    """Return the values of ``sfr_design``."""
    loop = controller.loop
    _, loudspeakers, sensors = loop.control.shape
    fixed = controller.tracking.fixed_lags(filters) if controller.tracking else {}
    fields: dict[str, object] = {
        "sensors": sensors,
        "loudspeakers": loudspeakers,
        "watched": loop.bound.secondary.shape[1],
        "witnesses": loop.bound.witnesses,
    }
    for part, fir in filters.items():
        fields[part] = fir_values(fir, f"{name}_{part}_taps", fixed.get(part, 0))
    fields |= {"limit": literal(float(np.float32(loop.limit))), "gain": literal(loop.gain)}
    fields["doubt"] = literal(0.0)
    for part in ("harm", "needs", "learned"):
        fields[part] = f"{{{', '.join(map(literal, getattr(loop.bound, part).tolist()))}}}"
    fields["leaning"] = lean_values(loop.leaning, f"{name}_leaning")
    rules = rules_at(controller.sample_rate, controller.loop.patience)._asdict()
    fields["rules"] = initialiser(
        {rule: literal(each) if isinstance(each, float) else each for rule, each in rules.items()}
    )
    return initialiser(fields)


def _source(name: str) -> str:
    parts = (renamed_source(SOURCES / file, name, start) for file, start in _SOURCES.items())
    return "\n\n".join([loops_source(name), *parts])
