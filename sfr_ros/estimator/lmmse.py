"""The causal finite-window LMMSE estimator: û = K_uy (K_yy + σ²I)⁻¹ y.

This is the paper's Section 4. y stacks the last W samples of the M microphones, newest first, so
K_yy is (W·M, W·M). û is the pressure at the P targets, so K_uy is (P, W·M).
"""

import logging
from functools import cached_property

import numpy as np

from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.acoustics import Acoustics, directions_of
from sfr_ros.estimator.model.covariance import Covariance, WindowCovariance
from sfr_ros.estimator.prior import sound_model
from sfr_ros.estimator.problem import Problem
from sfr_ros.estimator.toeplitz import NotConvergedError, ToeplitzSolver
from sfr_ros.util import limits
from sfr_ros.util.levels import decibels
from sfr_ros.util.linalg import cholesky, column_basis, solve

#: Weights may be changed by this share of the microphones' own mismatch, to lower their rank.
_RANK_ERROR_PER_MISMATCH = 0.02
#: That is done only if two thin factors then take at most this share of the multiplications.
_MAX_THIN_COST = 0.75


class Estimator:
    """The part of a design that the targets do not change."""

    def __init__(self, problem: Problem) -> None:
        self.model = sound_model(problem)
        self.covariance = Covariance(self.model, problem.microphones, problem.sample_rate)
        self.kyy = WindowCovariance(self.covariance, problem.window, self.model.mismatch)
        self._incident = problem.incident
        self._directions = directions_of(problem.scene.model) if problem.scene else None

    def kuy(self, targets: np.ndarray, horizon: int = 0) -> np.ndarray:
        """Return K_uy, shape (P, W·M), for the pressure ``horizon`` samples ahead."""
        lags = np.arange(self.kyy.window) + horizon
        return self.covariance.to_microphones(targets, lags, self._incident).reshape(
            len(targets), -1
        )

    def filter(
        self, problem: Problem, kuy: np.ndarray, samples: np.ndarray, noise: float
    ) -> Filter:
        """Return the LMMSE filter on ``samples``. Of the posterior it takes only the diagonal."""
        if len(samples) == self.kyy.size and noise == self.model.noise:
            weights = self._solve_all(kuy.T).T
        else:
            kuy = kuy[:, samples]
            weights = solve(cholesky(self.kyy.among(samples), noise), kuy.T).T
        at_targets = self.model.without_body() if self._incident else self.model
        explained = np.einsum("pk,pk->p", weights, kuy) / at_targets.variance(problem.targets)
        if self.model.mismatch:
            weights = _of_low_rank(weights, _RANK_ERROR_PER_MISMATCH * np.sqrt(self.model.mismatch))
        return Filter(
            microphones=problem.microphones,
            targets=problem.targets,
            sample_rate=problem.sample_rate,
            window=problem.window,
            band=problem.band,
            horizon=problem.horizon,
            samples=np.column_stack(np.divmod(samples, self.kyy.microphones)),
            weights=weights,
            variance=np.clip(1 - explained, 0, 1),
            acoustics=Acoustics(self.model.propagation, self._incident, self._directions),
        )

    def _solve_all(self, right: np.ndarray) -> np.ndarray:
        if is_long(self.kyy.window, self.kyy.microphones):
            try:
                if (lost := decibels(self.toeplitz.noise / self.model.noise)) > 0.5:
                    text = "So long a window is designed for an SNR %.0f dB lower, to stay stable."
                    logging.getLogger("sfr_ros").warning(text, lost)
                return self.toeplitz.solve(right)
            except NotConvergedError:
                if self.kyy.size > limits.SOLVED_SAMPLES:
                    raise
        return solve(self._full_factor, right)

    @cached_property
    def toeplitz(self) -> ToeplitzSolver:
        """The solver that uses the structure of K_yy."""
        return ToeplitzSolver(self.kyy.blocks, self.model.noise)

    @cached_property
    def _full_factor(self) -> np.ndarray:
        return cholesky(self.kyy.among(np.arange(self.kyy.size)), self.model.noise)


def _of_low_rank(weights: np.ndarray, tolerance: float) -> np.ndarray:
    """Return (P, K) weights less what is too weak to matter, if that makes them quicker to apply.

    Sound above the band differs among the targets in many faint ways, each of which costs a rank.
    """
    norm = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30)
    basis = column_basis(weights / norm, tolerance)
    if basis.shape[1] * sum(weights.shape) > _MAX_THIN_COST * weights.size:
        return weights
    return norm * (basis @ (basis.T @ (weights / norm)))


def is_long(window: int, microphones: int) -> bool:
    """Whether the Toeplitz solver is quicker than a Cholesky factorisation of all the samples."""
    return window * microphones > (2000 if window >= 16 else limits.SOLVED_SAMPLES)
