"""Designing while the noise is on: learning it, which is slow, and planning, which is quick."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.control.broadband.basis import Basis
from sfr_ros.core.control.broadband.controller import encode_controller
from sfr_ros.core.control.broadband.designing import Study
from sfr_ros.core.control.broadband.estimate import Estimate
from sfr_ros.core.control.broadband.listening import Room
from sfr_ros.core.control.broadband.plant import Penalties
from sfr_ros.core.model.loudspeakers import same_paths
from sfr_ros.core.stream.filter import digest

#: What was learned of the noise serves targets that have moved up to this many metres since.
_FURTHEST_MOVE = 0.1


class Lesson(NamedTuple):
    """What a stretch of the noise has shown. The forecast is (P,), in dB on held-out audio."""

    room: Room
    basis: Basis
    penalties: Penalties
    forecast: np.ndarray
    caution: str


class Plan(NamedTuple):
    """A controller's file, and how to judge it. ``silence`` says why it is not worth playing."""

    content: bytes
    forecast: np.ndarray
    silence: str
    room: Room
    estimate: Estimate


def holds_for(earlier: Room, room: Room) -> bool:
    """Whether what was learned in the earlier room still serves: only the targets have moved."""
    then, now = earlier.filter, room.filter
    if (earlier.delays, then.sample_rate, then.band) != (room.delays, now.sample_rate, now.band):
        return False
    # A trained filter is its own estimate, so another one needs another lesson.
    same_kind = digest(then) == digest(now) or not (
        then.acoustics.measured or now.acoustics.measured
    )
    return (
        same_kind
        and then.targets.shape == now.targets.shape
        and np.linalg.norm(then.targets - now.targets, axis=1).max() <= _FURTHEST_MOVE
        and np.array_equal(then.microphones, now.microphones)
        and same_paths(earlier.to_sensors, room.to_sensors, now.band, now.sample_rate)
    )


def learn(room: Room, frames: Block, window: int, limit: float) -> Lesson:
    """Study the noise in these frames, in which the loudspeakers may have played."""
    array, upstream = np.hsplit(room.noise(frames), [len(room.filter.microphones)])
    met = room.as_met()
    upstream_paths = met.to_upstream if upstream.size else None
    study = Study(met.filter, array, upstream, upstream_paths, window, limit)
    trial = study.trial()
    return Lesson(room, study.basis, trial.penalties, trial.forecast, study.caution)


def plan(lesson: Lesson, room: Room, limit: float) -> Plan:
    """Design the controller for the targets of ``room``, on the noise of the lesson."""
    basis = replace(lesson.basis, limit=limit)
    if digest(lesson.room.filter) != digest(room.filter):
        met = room.as_met()
        basis = basis.moved(met.filter, met.to_sensors)
    controller, silence = basis.controller(lesson.penalties, lesson.forecast)
    forecast = controller.expected_attenuation_db
    return Plan(encode_controller(controller), forecast, silence, room, basis.estimate)
