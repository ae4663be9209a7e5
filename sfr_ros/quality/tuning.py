"""Tuning a rig on a recording: gains, the noise level, the window and a scene, where they help.

Each is fitted to the first part of the recording, and judged on the rest by how well the
microphones predict one that is left out. That is measured, and rests on no model.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.crossval import left_out_predictors, residuals
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.problem import Problem
from sfr_ros.learning.scene_fit import learn_for
from sfr_ros.placement.search import spread_out
from sfr_ros.quality.calibration import calibrate_array
from sfr_ros.quality.evaluation import evaluate
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import distances
from sfr_ros.util.levels import decibels

LEAST_MICROPHONES = 3
LEAST_SECONDS = 1.0
_FITTED_SHARE = 0.6
#: A change is kept if it gains this many dB. A scene must gain more, since the sound may change.
_LEAST_GAIN_DB = 0.1
_LEAST_SCENE_GAIN_DB = 0.5
#: The window is doubled up to this many times, and to no more samples than this in all.
_MOST_DOUBLINGS = 3
_MOST_WINDOW_SAMPLES = 2048
#: A scene is learned from this many seconds, and is tried at this many left-out microphones.
_LEARNED_SECONDS = 4
_MOST_JUDGED = 6


class Tuned(NamedTuple):
    """What helped, and the mean error of a left-out microphone on held-out audio, in dB.

    Attributes:
        problem: with the chosen window, noise level and scene.
        gains: (M,) factors for the channels, or None if they gained nothing.
        before_db: with the problem that was given.
        after_db: with these changes.
        nearest_db: of the mean of the two nearest microphones, with the channels as given.
    """

    problem: Problem
    gains: np.ndarray | None
    before_db: float
    after_db: float
    nearest_db: float


def tune(problem: Problem, audio: np.ndarray, report: Callable[[float], None]) -> Tuned:
    """Tune for the (N, M) audio. ``report`` gets the share of the work that is done."""
    split = round(_FITTED_SHARE * len(audio))
    fitted, held_out = np.split(audio - audio.mean(axis=0), [split])
    before = _left_out_db(problem, held_out)
    nearest = _nearest_db(problem.microphones, held_out)
    given, errors, gains = problem, before, None
    if problem.scene is not None:
        problem = replace(problem, scene=None)
        errors = _left_out_db(problem, held_out)

    # Channels that share no sound allow no calibration, and no scene.
    with suppress(SfrError):
        trial_gains = calibrate_array(fitted, problem.array)
        calibrated = _left_out_db(problem, held_out * trial_gains)
        if np.mean(errors - calibrated) >= _LEAST_GAIN_DB:
            gains, errors = calibrate_array(audio, problem.array), calibrated
            fitted, held_out = fitted * trial_gains, held_out * trial_gains
    report(0.1)

    for change in _changes(problem, fitted):
        other = replace(problem, **change)
        found = _left_out_db(other, held_out)
        # The microphones that are easiest to predict are most like targets within the array.
        easiest = np.argsort(errors)[: len(errors) // 2]
        if min(np.mean(errors - found), np.mean((errors - found)[easiest])) >= _LEAST_GAIN_DB:
            problem, errors = other, found
    report(0.3)

    after = float(errors.mean())
    with suppress(SfrError):
        judged, scene_gains = spread_out(problem.microphones, _MOST_JUDGED), []
        for microphone in judged:
            with_scene = _with_scene_db(problem, microphone, fitted, held_out)
            scene_gains.append(errors[microphone] - with_scene)
            report(0.3 + 0.6 * len(scene_gains) / len(judged))
        if min(np.mean(scene_gains), np.median(scene_gains)) >= _LEAST_SCENE_GAIN_DB:
            scene = _learned(problem, audio if gains is None else audio * gains)
            problem, after = replace(problem, scene=scene), after - float(np.mean(scene_gains))
    if after > before.mean():
        # The scene that was given does better than all that was tried.
        problem, gains, after = given, None, float(before.mean())
    return Tuned(problem, gains, float(before.mean()), after, float(nearest.mean()))


def _changes(problem: Problem, fitted: np.ndarray) -> Iterator[dict[str, Any]]:
    yield {"snr_db": round(evaluate(problem, fitted, ()).best_snr_db)}
    for doublings in range(1, 1 + _MOST_DOUBLINGS):
        window = problem.window * 2**doublings
        if window * len(problem.microphones) <= _MOST_WINDOW_SAMPLES:
            yield {"window": window}


def _left_out_db(problem: Problem, audio: np.ndarray) -> np.ndarray:
    """Return each microphone's error when the others predict it."""
    errors = residuals(audio, left_out_predictors(problem), problem.horizon)
    return decibels(errors.var(axis=0) / audio.var(axis=0))


def _nearest_db(microphones: np.ndarray, audio: np.ndarray) -> np.ndarray:
    nearest = distances(microphones, microphones).argsort(axis=1, kind="stable")[:, 1:3]
    return decibels((audio[:, nearest].mean(axis=2) - audio).var(axis=0) / audio.var(axis=0))


def _with_scene_db(
    problem: Problem, microphone: int, fitted: np.ndarray, held_out: np.ndarray
) -> float:
    """Return one microphone's error under a scene that was learned without it."""
    others = np.arange(len(problem.microphones)) != microphone
    points = {"microphones": problem.microphones[others], "targets": problem.microphones[~others]}
    without = replace(problem, **points)
    fir = Designer().design(replace(without, scene=_learned(without, fitted[:, others])))
    estimate, truth = fir.stream().process(held_out[:, others])[:, 0], held_out[:, microphone]
    settled = slice(problem.window + abs(problem.horizon), len(truth) - abs(problem.horizon))
    error = (estimate - np.roll(truth, -problem.horizon))[settled]
    return float(decibels(error.var() / truth.var()))


def _learned(problem: Problem, audio: np.ndarray) -> Scene:
    return learn_for(problem, audio[-round(_LEARNED_SECONDS * problem.sample_rate) :])
