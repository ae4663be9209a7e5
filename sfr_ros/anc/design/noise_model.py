"""Designing while the noise is on: learning it, which is slow, and planning, which is quick."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import Attenuation
from sfr_ros.anc.design.controller_design import design_for_motion
from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.estimate import Estimate
from sfr_ros.anc.design.moving_targets import MovingTargets
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.design.study import Study
from sfr_ros.anc.paths.wiring import with_likely_body
from sfr_ros.anc.runtime.controller import encode_controller
from sfr_ros.estimator.filter import digest
from sfr_ros.estimator.model.loudspeakers import same_paths
from sfr_ros.util.block import Block
from sfr_ros.util.poses import Movement

#: What was learned of the noise serves targets that have moved up to this many metres since.
_FURTHEST_MOVE = 0.1


class NoiseModel(NamedTuple):
    """What a stretch of the noise has shown. The forecast is on held-out audio."""

    paths: SecondaryPaths
    problem: DesignProblem
    forecast: Attenuation
    caution: str


class DesignedController(NamedTuple):
    """A controller's file, and how to judge it. ``silence`` says why it is not worth playing.

    One that follows a head also has a forecast when ``tracked``, and ``moving`` targets.
    """

    content: bytes
    forecast: Attenuation
    silence: str
    paths: SecondaryPaths
    estimate: Estimate
    caution: str = ""
    tracked: Attenuation | None = None
    moving: MovingTargets | None = None
    held_back: str = ""


def holds_for(earlier: SecondaryPaths, paths: SecondaryPaths) -> bool:
    """Whether what was learned on the earlier paths still serves.

    It does if only the targets have moved, or the round trip has changed.
    """
    then, now = earlier.filter, paths.filter
    if (then.sample_rate, then.band) != (now.sample_rate, now.band):
        return False
    # A trained filter is its own estimate, so another one needs another model.
    same_kind = digest(then) == digest(now) or not (
        then.acoustics.measured or now.acoustics.measured
    )
    return (
        same_kind
        and then.targets.shape == now.targets.shape
        and np.linalg.norm(then.targets - now.targets, axis=1).max() <= _FURTHEST_MOVE
        and np.array_equal(then.microphones, now.microphones)
        and same_paths(earlier.to_sensors, paths.to_sensors, now.band, now.sample_rate)
    )


def learn(
    paths: SecondaryPaths, frames: Block, window: int, limit: float, left_out: frozenset[int]
) -> NoiseModel:
    """Study the noise in these frames, in which the loudspeakers may have played."""
    array, upstream = np.hsplit(paths.noise(frames), [len(paths.filter.microphones)])
    met = paths.with_measured_delay()
    upstream_paths = met.to_upstream if upstream.size else None
    study = Study(met.filter, array, upstream, upstream_paths, window, limit, left_out)
    trial = study.chosen()
    return NoiseModel(paths, trial.problem, trial.forecast, " ".join(study.cautions))


def plan(
    model: NoiseModel,
    paths: SecondaryPaths,
    limit: float,
    movement: Movement,
    is_interim: bool = False,
) -> DesignedController:
    """Design the controller for the targets of ``paths``, on the noise of the model."""
    problem = replace(model.problem, limit=limit)
    if (digest(model.paths.filter), model.paths.delays) != (digest(paths.filter), paths.delays):
        met = paths.with_measured_delay()
        fir = with_likely_body(met.filter)
        problem = problem.moved(fir, met.to_sensors, problem.estimate.moved(fir))
    controller, silence, caution, moving, held_back = design_for_motion(
        problem, model.forecast, movement, is_interim
    )
    forecast = Attenuation(controller.expected_attenuation_db, controller.expected_attenuation_dba)
    db, dba = controller.expected_tracked_db, controller.expected_tracked_dba
    tracked = None if db is None or dba is None else Attenuation(db, dba)
    content = encode_controller(controller)
    return DesignedController(
        content, forecast, silence, paths, problem.estimate, caution, tracked, moving, held_back
    )
