"""Designing while the noise is on: learning it, which is slow, and planning, which is quick."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import Attenuation
from sfr_ros.anc.design.controller_design import Designed, design_for_motion
from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.estimate import Estimate
from sfr_ros.anc.design.moving_targets import MovingTargets
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.design.study import Study
from sfr_ros.anc.paths.wiring import with_likely_body
from sfr_ros.anc.runtime.controller import encode_controller
from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.estimator.filter import digest
from sfr_ros.estimator.model.loudspeakers import same_paths
from sfr_ros.quality.hum import Hum
from sfr_ros.util.block import Block
from sfr_ros.util.poses import Movement

#: What was learned of the noise serves targets that have moved up to this many metres since.
_FURTHEST_MOVE = 0.1


class Wanted(NamedTuple):
    """What a controller must be for. The ``paths`` are as they were measured."""

    paths: SecondaryPaths
    window: int
    limit: float
    movement: Movement
    left_out: frozenset[int] = frozenset()

    def is_same(self, other: "Wanted") -> bool:
        """Whether a controller for one is for the other."""
        ours, theirs = self.paths, other.paths
        has_same_paths = ours.filter is theirs.filter and ours.delays == theirs.delays
        return has_same_paths and self[1:] == other[1:]


class NoiseModel(NamedTuple):
    """What a stretch of the noise has shown.

    Attributes:
        paths: as they were measured.
        warming: the kelvin by which the air was warmer than that.
        problem: in that air.
        forecast: on held-out audio, with no limit on harm.
        caution: sentences on the sensors.
        hum: any mains hum in them.
    """

    paths: SecondaryPaths
    warming: float
    problem: DesignProblem
    forecast: Attenuation
    caution: str
    hum: Hum | None


class DesignedController(NamedTuple):
    """A controller's file, and how to judge it. ``silence`` says why it is not worth playing.

    One that follows a head also has a forecast when ``tracked``, and ``moving`` targets.
    """

    content: bytes
    loop: ControllerFilters
    warming: float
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


def learn(wanted: Wanted, warming: float, frames: Block) -> NoiseModel:
    """Study the noise in these frames, in which the loudspeakers may have played."""
    paths = wanted.paths.warmed(warming)
    array, upstream = np.hsplit(paths.noise(frames), [len(paths.filter.microphones)])
    met = paths.with_measured_delay()
    upstream_paths = met.to_upstream if upstream.size else None
    settings = wanted.window, wanted.limit, wanted.left_out
    study = Study(met.filter, array, upstream, upstream_paths, *settings)
    trial, caution = study.chosen(), " ".join(study.cautions)
    return NoiseModel(wanted.paths, warming, trial.problem, trial.forecast, caution, study.hum)


def problem_for(model: NoiseModel, wanted: Wanted) -> DesignProblem:
    """Return the problem at the wanted targets, on the noise of the model."""
    problem, paths = replace(model.problem, limit=wanted.limit), wanted.paths
    if (digest(model.paths.filter), model.paths.delays) == (digest(paths.filter), paths.delays):
        return problem
    met = paths.warmed(model.warming).with_measured_delay()
    fir = with_likely_body(met.filter)
    return problem.moved(fir, met.to_sensors, problem.estimate.moved(fir))


def plan(model: NoiseModel, wanted: Wanted, is_interim: bool = False) -> DesignedController:
    """Design the controller."""
    problem = problem_for(model, wanted)
    designed = design_for_motion(problem, model.forecast, wanted.movement, is_interim)
    return packed(designed, model, wanted, problem.estimate)


def packed(
    designed: Designed, model: NoiseModel, wanted: Wanted, estimate: Estimate
) -> DesignedController:
    """Return a design as ``control`` needs it."""
    controller, silence, caution, moving, held_back = designed
    forecast = Attenuation(controller.expected_attenuation_db, controller.expected_attenuation_dba)
    db, dba = controller.expected_tracked_db, controller.expected_tracked_dba
    tracked = None if db is None or dba is None else Attenuation(db, dba)
    content = encode_controller(replace(controller, paths_warming=model.warming))
    played = content, controller.loop, model.warming
    return DesignedController(
        *played, forecast, silence, wanted.paths, estimate, caution, tracked, moving, held_back
    )
