"""Forward greedy selection and exchange steps, both by rank-one updates.

Both maximise the variance that the chosen samples S explain, tr(K_uS (K_SS + σ²I)⁻¹ K_Su).
They read only the chosen rows of K_yy, so memory is budget x candidates.
"""

import numpy as np
from scipy.linalg.blas import dger

from sfr_ros.estimator.model.covariance import WindowCovariance
from sfr_ros.util.linalg import cholesky, invert, solve

_PASSES = 8
#: A swap, and a whole pass, must explain this share more of the variance to be worth its time.
_LEAST_SWAP, _LEAST_PASS = 1e-6, 5e-4


def greedy(
    kyy: WindowCovariance, kuy: np.ndarray, noise: float, budget: int, allowed: np.ndarray
) -> np.ndarray:
    """Add, ``budget`` times, the ``allowed`` sample that lowers the posterior variance most."""
    cross = kuy.take(allowed, axis=1)
    variance = kyy.diagonal()[allowed] + noise
    factor = np.empty((budget, len(allowed)))
    free = np.ones(len(allowed), bool)
    for step in range(budget):
        best = int(np.argmax(np.where(free, _energy(cross) / variance, -1)))
        free[best] = False
        scale = np.sqrt(variance[best])
        row = (kyy.rows(allowed[best])[allowed] - factor[:step, best] @ factor[:step]) / scale
        factor[step] = row
        _subtract_outer(cross, cross[:, best] / scale, row)
        variance = np.maximum(variance - row * row, noise)
    return allowed[~free]


def exchange(
    kyy: WindowCovariance, kuy: np.ndarray, noise: float, chosen: np.ndarray
) -> np.ndarray:
    """Swap chosen samples for free ones while that lowers the posterior variance."""
    state = _Selection(kyy, kuy, noise, chosen)
    before = float(np.sum(state.weights * kuy[:, chosen].T))
    for _ in range(_PASSES):
        gain = sum(state.improve(slot, _LEAST_SWAP * before) for slot in range(len(chosen)))
        if gain <= _LEAST_PASS * before:
            break
    swapped = np.sort(state.chosen)
    # At a very high SNR the updates lose precision, so judge the result afresh.
    cross = kuy[:, swapped].T
    after = np.sum(cross * solve(cholesky(kyy.among(swapped), noise), cross))
    return swapped if after > before else chosen


class _Selection:
    """A set S of samples with what is needed to price every swap.

    With G = (K_SS + σ²I)⁻¹: ``weights`` is G K_Su, ``fit`` is G K_Sy, and ``cross`` and
    ``variance`` are K_uy and diag(K_yy) + σ² given S.
    """

    def __init__(
        self, kyy: WindowCovariance, kuy: np.ndarray, noise: float, chosen: np.ndarray
    ) -> None:
        self.kyy, self.noise, self.chosen = kyy, noise, chosen.copy()
        self.rows = kyy.rows(chosen)
        self.inverse = invert(cholesky(self.rows.take(chosen, axis=1), noise))
        self.fit = self.inverse @ self.rows
        self.weights = self.inverse @ kuy[:, chosen].T
        self.cross = np.ascontiguousarray(kuy - self.weights.T @ self.rows)
        explained = np.einsum("kn,kn->n", self.rows, self.fit)
        self.variance = np.maximum(kyy.diagonal() - explained, 0) + noise
        self.energy = _energy(self.cross)

    def improve(self, slot: int, least: float) -> float:
        """Put the best free sample in ``slot`` if that gains over ``least``. Return the gain."""
        weight, pivot = self.weights[slot], self.inverse[slot, slot]
        share, size = self.fit[slot] / pivot, weight @ weight
        # Each sample's worth once the slot is empty: |cross + weight·share|² over its variance.
        worth = self.energy + share * (2 * (weight @ self.cross) + share * size)
        worth /= self.variance + share * share * abs(pivot)
        worth[self.chosen] = 0
        best = int(np.argmax(worth))
        gain = float(worth[best] - size / pivot)
        if not gain > least:
            return 0.0
        self._remove(slot)
        self._add(slot, best)
        return gain

    def _remove(self, slot: int) -> None:
        pivot = self.inverse[slot, slot]
        column, fit = self.inverse[slot] / pivot, self.fit[slot].copy()
        self.variance += fit * fit / abs(pivot)
        _subtract_outer(self.cross, -self.weights[slot] / pivot, fit)
        for matrix in (self.fit, self.weights, self.inverse):
            _subtract_outer(matrix, column, matrix[slot].copy())

    def _add(self, slot: int, sample: int) -> None:
        self.chosen[slot] = sample
        self.rows[slot] = self.kyy.rows(sample)
        column, variance = self.fit[:, sample].copy(), self.variance[sample]
        column[slot] = -1
        fit = -(column @ self.rows) / variance
        cross = self.cross[:, sample].copy()
        _subtract_outer(self.fit, column, fit)
        _subtract_outer(self.weights, column, cross / variance)
        _subtract_outer(self.inverse, column, -column / variance)
        _subtract_outer(self.cross, cross, fit)
        self.variance = np.maximum(self.variance - fit * fit * variance, self.noise)
        self.energy = _energy(self.cross)


def _energy(cross: np.ndarray) -> np.ndarray:
    return np.einsum("pn,pn->n", cross, cross)


def _subtract_outer(matrix: np.ndarray, column: np.ndarray, row: np.ndarray) -> None:
    """Do ``matrix -= outer(column, row)`` on a C-ordered matrix, with no temporary."""
    dger(-1.0, row, column, a=matrix.T, overwrite_a=True)
