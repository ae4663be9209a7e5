"""Leave-one-microphone-out cross-validation."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.estimator.lmmse import Estimator
from sfr_ros.estimator.model.covariance import WindowCovariance
from sfr_ros.estimator.problem import Problem
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError

#: The paper's 20 candidates for σ², with q = 1.
NOISE_GRID = np.logspace(-9, 0, 20)


class LeaveOneOut:
    """Filters that predict each microphone from all the others.

    With G = (K_yy + σ²I)⁻¹ and B the samples of one microphone, the inverse for the others is
    G − G_·B (G_BB)⁻¹ G_B·. One eigendecomposition of K_yy gives G for every σ². Any mismatch
    of the microphones keeps its ratio to σ², which makes that a generalised decomposition.
    """

    def __init__(self, problem: Problem) -> None:
        self._count = _two_or_more(problem)
        limits.require_at_most(
            problem.candidates,
            limits.RELAXED_SAMPLES,
            "window x microphones",
            "Shorten the window.",
        )
        self.estimator = Estimator(replace(problem, incident=False))
        self.window = problem.window
        model, samples = self.estimator.model, np.arange(problem.candidates)
        kyy = self.estimator.kyy.among(samples)
        if model.mismatch:
            sound = WindowCovariance(self.estimator.covariance, self.window).among(samples)
            errors = (kyy - sound) / model.noise + np.eye(len(samples))
            values, self._basis = scipy.linalg.eigh(sound, errors)
        else:
            values, self._basis = np.linalg.eigh(kyy)
        self._values = np.maximum(values, 0)
        self._cross = self._basis.T @ self.estimator.kuy(problem.microphones, problem.horizon).T
        rows = self._basis.reshape(self.window, self._count, -1).swapaxes(0, 1)
        self._rows = np.ascontiguousarray(rows)

    def predictors(self, noise: float) -> np.ndarray:
        """Return (W·M, M) weights. Column m estimates microphone m, and is zero on its samples."""
        scale = 1 / (self._values + noise)
        scaled = self._rows * scale
        own_inverse = scaled @ self._rows.swapaxes(1, 2)  # G_BB
        own_weights = scaled @ self._cross.T[:, :, None]  # G_B· K_yu
        own = np.linalg.solve(own_inverse, own_weights)
        removed = (own.swapaxes(1, 2) @ self._rows)[:, 0].T
        return self._basis @ (scale[:, None] * (self._cross - removed))


def left_out_predictors(problem: Problem) -> np.ndarray:
    """Return ``LeaveOneOut.predictors`` at the problem's own noise level, for any window."""
    count = _two_or_more(problem)
    estimator = Estimator(replace(problem, incident=False))
    solver = estimator.toeplitz
    shape = (problem.window, count, count)
    cross = estimator.kuy(problem.microphones, problem.horizon).T
    with_own = solver.solve(cross).reshape(shape)
    removed = np.zeros(shape)
    for m in range(count):
        removed[:, m, m] = np.linalg.solve(solver.inverse_block(m), with_own[:, m, m])
    predictors = solver.solve(cross - removed.reshape(cross.shape)).reshape(shape)
    own = np.arange(count)
    predictors[:, own, own] = 0
    return predictors.reshape(cross.shape)


def residuals(audio: np.ndarray, predictors: np.ndarray, horizon: int = 0) -> np.ndarray:
    """Return the error of ``predictors`` wherever ``audio`` holds both window and answer."""
    count = audio.shape[1]
    window = len(predictors) // count
    first = max(window - 1, -horizon)
    stop = len(audio) - max(horizon, 0)
    output = convolve(predictors.reshape(window, count, count).swapaxes(1, 2), audio[:stop])
    return output[first:] - audio[first + horizon : stop + horizon]


def _two_or_more(problem: Problem) -> int:
    if len(problem.microphones) < 2:
        raise SfrError("Leaving one microphone out needs two or more microphones.")
    return len(problem.microphones)
