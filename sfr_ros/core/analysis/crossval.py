"""Leave-one-microphone-out cross-validation, from one factorisation for all noise levels."""

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.design.estimator import Estimator
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError

#: The paper's 20 candidates for σ², with q = 1.
NOISE_GRID = np.logspace(-9, 0, 20)


class LeaveOneOut:
    """Filters that predict each microphone from all the others.

    With G = (K_yy + σ²I)⁻¹ and B the samples of one microphone, the inverse for the others is
    G − G_·B (G_BB)⁻¹ G_B·. One eigendecomposition of K_yy gives G for every σ².
    """

    def __init__(self, problem: Problem) -> None:
        self._count = len(problem.microphones)
        if self._count < 2:
            raise SfrError("Leaving one microphone out needs two or more microphones.")
        what, fix = "window x microphones", "Shorten the window."
        limits.require_at_most(problem.candidates, limits.RELAXED_SAMPLES, what, fix)
        self.estimator = Estimator(problem)
        self.window, self._horizon = problem.window, problem.horizon
        values, self._basis = np.linalg.eigh(
            self.estimator.kyy.among(np.arange(problem.candidates))
        )
        self._values = np.maximum(values, 0)
        self._cross = self._basis.T @ self.estimator.kuy(problem.microphones, problem.horizon).T
        rows = self._basis.reshape(self.window, self._count, -1).swapaxes(0, 1)
        self._rows = np.ascontiguousarray(rows)

    def predictors(self, noise: float) -> np.ndarray:
        """Return (W·M, M) weights. Column m estimates microphone m, and is zero on its samples."""
        scale = 1 / (self._values + noise)
        scaled = self._rows * scale
        own = np.linalg.solve(
            scaled @ self._rows.swapaxes(1, 2), scaled @ self._cross.T[:, :, None]
        )
        removed = (own.swapaxes(1, 2) @ self._rows)[:, 0].T
        return self._basis @ (scale[:, None] * (self._cross - removed))

    def residuals(self, audio: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """Return the error of ``predictors`` wherever ``audio`` holds both window and answer."""
        first = max(self.window - 1, -self._horizon)
        stop = len(audio) - max(self._horizon, 0)
        stacked = np.hstack([audio[first - lag : stop - lag] for lag in range(self.window)])
        return stacked @ predictors - audio[first + self._horizon : stop + self._horizon]
