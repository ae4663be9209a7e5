"""The part of a controller's header that follows poses."""

from string import Template

import numpy as np

from sfr_ros.anc.formats.c_leaning import lean_tables, lean_values
from sfr_ros.anc.formats.c_warming import DESIGN_FLOATS, stretching_products
from sfr_ros.anc.runtime import pose_gate
from sfr_ros.anc.runtime.controller_filters import Fir
from sfr_ros.anc.runtime.library import SOURCES
from sfr_ros.anc.runtime.pose_map import NEAR_METRES, TOLERATED_METRES
from sfr_ros.anc.runtime.tracking import Tracking
from sfr_ros.formats.export.c_source import (
    Part,
    floats,
    initialiser,
    literal,
    renamed_source,
    table,
)

_MOVING_FILTERS = ("feedback", "control", "estimate", "secondary")
#: As in tracking.c.
_SLOTS = 3
_DEFINITIONS = Template("""\
#define ${NAME}_TARGETS $targets

$source

$tables
static const ${name}_tracking ${name}_poses = $fields;

""")
_STATE = Template("""\
    ${name}_turns turns;
    ${name}_gate gate;
    ${name}_design posed, slots[${NAME}_SPARE_SLOT];
    float posed_taps[$taps], slot_taps[${NAME}_SLOTS][$taps];
""")
_MOVE = Template("""\
/* Have the latest pose played, in the present air. */
static inline void ${name}_hand_over(${name}_state *state)
{
    const int slot = ${name}_vacant_slot(&state->turns);
    ${name}_write_slot(&${name}_exported, &${name}_exported_origins, &state->air, &state->posed,
        state->slots + slot - 1, state->slot_taps[slot - 1]);
    state->turns.waiting = slot;
}

/*
 * Say where the targets are now: x, y and z of each in turn, in metres. With a null pointer, zeros
 * or NaN, the controller for the whole range plays, as it does at first. So it does when the pose
 * has not changed for a quarter of a second, has jumped or only jitters. Call it from
 * one place, which ${name}_step may interrupt on the same core.
 * It takes $products multiplications, and $stretching more after ${name}_warm.
 */
static inline void ${name}_move(${name}_state *state, const void *targets)
{
    ${name}_write_pose(&${name}_exported, &${name}_poses, &state->gate, (const float *)targets,
        &state->posed, state->posed_taps);
    ${name}_hand_over(state);
}

/* The same after the air has changed. A stream of poses may freeze at any moment. */
static inline void ${name}_renew_pose(${name}_state *state)
{
    if (state->posed.sensors && !${name}_is_frozen(&state->gate, &${name}_poses))
        ${name}_hand_over(state);
    if (${name}_is_frozen(&state->gate, &${name}_poses)) {
        ${name}_copy(&state->posed, &${name}_exported, sizeof state->posed);
        if (state->gate.is_out_of_range) state->posed.gain = 0.0f;
        ${name}_hand_over(state);
    }
}

""")


def lags_that_move(tracking: Tracking) -> dict[str, np.ndarray]:
    """Return the (J, lags, outputs, inputs) changes of each running filter that has any."""
    changes = {part: getattr(tracking, part) for part in _MOVING_FILTERS}
    return changes | {"feedback": tracking.feedback[:, 1:]}


def c_tracking(tracking: Tracking, filters: dict[str, Fir], name: str, sample_rate: float) -> Part:
    """Return the tables of the poses, and ``sfr_move``."""
    poses, gate = tracking.poses, pose_gate.PoseGate(sample_rate)
    moving = {
        part: changes[:, filters[part].delay :]
        for part, changes in lags_that_move(tracking).items()
    }
    # The terms of each value lie side by side.
    values = {
        "home": poses.home,
        "to_coordinates": poses.to_coordinates,
        "places": np.moveaxis(poses.places, 0, 2),
        "gains": poses.gains,
        "obstacle_places": poses.obstacles,
        "needs": tracking.needs.T,
        "learned": tracking.learned.T,
    }
    tables = [floats(f"{name}_{part}", each) for part, each in values.items()]
    tables.append(table("unsigned char", f"{name}_factors", map(str, poses.factors.ravel())))
    for part, changes in moving.items():
        # C has no empty array.
        tables.append(floats(f"{name}_{part}_changes", np.append(changes.transpose(2, 1, 3, 0), 0)))
    positions, watch = tracking.loud_places or (np.zeros(3), None)
    tables += [floats(f"{name}_loud_positions", positions), lean_tables(watch, f"{name}_loud")]
    fields = {
        "targets": len(poses.home),
        "terms": len(poses.factors),
        "obstacles": len(poses.obstacles),
        **{part: f"{name}_{part}" for part in ("home", "to_coordinates", "factors", "places")},
        "gains": f"{name}_gains",
        "obstacle_places": f"{name}_obstacle_places",
        "head_radius": literal(poses.head_radius),
        "near_metres": literal(NEAR_METRES),
        "fade_metres": literal(poses.fade_metres),
        **{part: f"{{{each.shape[1]}, {name}_{part}_changes}}" for part, each in moving.items()},
        **{part: f"{name}_{part}" for part in ("needs", "learned")},
        "loud_places": lean_values(watch, f"{name}_loud"),
        "loud_positions": f"{name}_loud_positions",
        "patience": gate.patience,
        "settling_poses": pose_gate.SETTLING_POSES,
        "longest_rest": gate.longest_rest,
        "jitter_metres": literal(pose_gate.JITTER_METRES),
        "metres_a_sample": literal(gate.metres_a_sample),
        "tolerated_metres": literal(TOLERATED_METRES),
        "rest_metres": literal(pose_gate.REST_METRES),
    }
    names = {"name": name, "NAME": name.upper()}
    taps = sum(filters[part].rows.size for part in _MOVING_FILTERS)
    # While it fades to a pose, what moves is worked out for the former pose too.
    feedback = filters["feedback"]
    moving_share = 1 - tracking.fixed_lags(filters)["feedback"] / feedback.lags
    return Part(
        definitions=_DEFINITIONS.substitute(
            names,
            targets=len(poses.home),
            source=renamed_source(SOURCES / "tracking.c", name, "/* The poses */"),
            tables="".join(tables),
            fields=initialiser(fields),
        ),
        members=_STATE.substitute(names, taps=taps),
        functions=_MOVE.substitute(
            names,
            products=sum(each.size for each in moving.values()),
            stretching=stretching_products([filters[part] for part in _MOVING_FILTERS]),
        ),
        products=filters["control"].rows.size + round(2 * moving_share * feedback.rows.size),
        floats=(_SLOTS + 1) * taps + (_SLOTS + 2) * DESIGN_FLOATS + 5 * poses.home.size,
    )
