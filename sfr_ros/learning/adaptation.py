"""Deciding whether a freshly learned scene is better than the one in use."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sfr_ros.estimator.crossval import left_out_predictors, residuals
from sfr_ros.estimator.model.scene import TEST_SECONDS, Scene
from sfr_ros.estimator.problem import Problem
from sfr_ros.learning.scene_fit import SilenceError, learn_for
from sfr_ros.util.levels import decibels

#: The test is cut into this many stretches, whose scatter shows what chance could give.
_STRETCHES = 16
#: A new scene must gain this many dB, and this many standard errors.
_LEAST_GAIN_DB = 0.2
_LEAST_STANDARD_ERRORS = 3.0
#: A test with less than this many times the power of the microphones' noise shows nothing.
_LEAST_ABOVE_NOISE = 2


def better_scene(
    problem: Problem, audio: np.ndarray, failed: Collection[int] = ()
) -> tuple[Scene, float] | None:
    """Learn from ``audio`` less its end, and test on that end against the problem's own model.

    The test is each microphone's error when predicted from the others, at the problem's
    horizon. Returns the scene and its gain in dB if the gain is beyond chance, else None.
    """
    working = [m for m in range(audio.shape[1]) if m not in failed]
    audio = audio[:, working]
    if len(working) < 2 or not np.isfinite(audio).all():
        return None
    trial = replace(problem, microphones=problem.microphones[working])
    split = len(audio) - int(TEST_SECONDS * problem.sample_rate)
    try:
        scene = learn_for(trial, audio[:split])
    except SilenceError:
        return None
    if audio[split:].var(axis=0).mean() < _LEAST_ABOVE_NOISE * scene.model.noise:
        return None
    held_out = audio[max(split - trial.window - abs(problem.horizon), 0) :]
    old = left_out_errors(trial, held_out)
    new = left_out_errors(replace(trial, scene=scene), held_out)
    gain_db = float(decibels(old.sum() / new.sum()))
    improvement = old - new
    chance = _LEAST_STANDARD_ERRORS * improvement.std(ddof=1) / np.sqrt(_STRETCHES)
    if gain_db > _LEAST_GAIN_DB and improvement.mean() > chance:
        return scene, gain_db
    return None


def left_out_errors(problem: Problem, audio: np.ndarray) -> np.ndarray:
    """Return the squared error of each microphone from the others, in a few stretches."""
    errors = residuals(audio - audio.mean(axis=0), left_out_predictors(problem), problem.horizon)
    return np.array([np.sum(part**2) for part in np.array_split(errors, _STRETCHES)])
