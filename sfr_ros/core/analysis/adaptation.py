"""Deciding whether a freshly learned scene is better than the one in use."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sfr_ros.core.analysis.crossval import left_out_predictors, residuals
from sfr_ros.core.analysis.learning import SilenceError, learn_for
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.scene import TEST_SECONDS, Scene

_STRETCHES = 16
_LEAST_GAIN_DB = 0.2
_LEAST_STANDARD_ERRORS = 3.0


def better_scene(
    problem: Problem, audio: np.ndarray, failed: Collection[int] = ()
) -> tuple[Scene, float] | None:
    """Learn from ``audio`` less its end, and test on that end against the problem's own model.

    The test is each microphone's error when predicted from the others, at the problem's
    horizon. Returns the scene and its gain in dB if the gain is beyond chance, else None.
    """
    working = [m for m in range(audio.shape[1]) if m not in failed]
    audio, trial = audio[:, working], replace(problem, microphones=problem.microphones[working])
    split = len(audio) - int(TEST_SECONDS * problem.sample_rate)
    if len(working) < 2 or not np.isfinite(audio).all():
        return None
    try:
        scene = learn_for(trial, audio[:split])
    except SilenceError:
        return None
    if audio[split:].var(axis=0).mean() < 2 * scene.model.noise:
        return None
    held_out = audio[max(split - trial.window - abs(problem.horizon), 0) :]
    old, new = (left_out_errors(p, held_out) for p in (trial, replace(trial, scene=scene)))
    gain, difference = float(decibels(old.sum() / new.sum())), old - new
    chance = _LEAST_STANDARD_ERRORS * difference.std(ddof=1) / np.sqrt(_STRETCHES)
    return (scene, gain) if gain > _LEAST_GAIN_DB and difference.mean() > chance else None


def left_out_errors(problem: Problem, audio: np.ndarray) -> np.ndarray:
    """Return the squared error of each microphone from the others, in a few stretches."""
    errors = residuals(audio - audio.mean(axis=0), left_out_predictors(problem), problem.horizon)
    return np.array([np.sum(part**2) for part in np.array_split(errors, _STRETCHES)])
