"""Solving with K_yy + σ²I, which is block Toeplitz, without ever forming it.

A block Levinson recursion gives the forward and backward predictors, in 3M³W² operations. By the
Gohberg–Semencul formula they make the inverse a few convolutions. That inverse loses digits at a
high SNR, so it only preconditions conjugate gradients, and the residual is checked.
"""

import contextlib

import numpy as np
from numpy.fft import irfft, rfft

from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import fast_length
from sfr_ros.util.spectra import adjoint

#: The recursion breaks down if the noise is much below this share of the largest eigenvalue.
_LEAST_NOISE = 1e-9
_MOST_STEPS = 20
#: The residual may cost this share of the explained variance.
_TOLERANCE = 1e-7
#: Values of one working array, which sets how many columns are solved at a time.
_CHUNK = 2**19


class NotConvergedError(SfrError):
    """The system is too ill-conditioned for this solver."""

    def __init__(self) -> None:
        super().__init__("The covariance is singular at this noise level. Lower snr_db.")


class ToeplitzSolver:
    """Takes ``blocks``, C(ℓ) for ℓ from 1 − W to W − 1. Block (i, j) of K_yy is C(j − i).

    ``noise`` is the σ² in use: the one asked for, or else the least that is stable.
    """

    def __init__(self, blocks: np.ndarray, noise: float) -> None:
        self._window, self._count = len(blocks) // 2 + 1, blocks.shape[1]
        self._length = fast_length(2 * self._window - 1)
        wrapped = np.zeros((self._length, *blocks.shape[1:]))
        wrapped[self._window - 1 - np.arange(len(blocks))] = blocks
        self._matrix = rfft(wrapped, axis=0)
        self._size = float(np.abs(self._matrix).sum(axis=2).max())
        for self.noise in np.maximum(noise, _LEAST_NOISE * self._size * np.array([1, 10, 100])):  # noqa: B020
            with contextlib.suppress(np.linalg.LinAlgError, NotConvergedError):
                self._factors = _levinson(blocks[self._window - 1 :], self.noise)
                self._spectra = [rfft(factor, self._length, axis=0) for factor in self._factors]
                # A breakdown need not raise, but it spoils any solve.
                self.solve(blocks[self._window - 1 :, 0].reshape(-1, 1))
                return
        raise NotConvergedError

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return (K_yy + σ²I)⁻¹ ``right`` for (W·M, columns)."""
        parts = np.array_split(right, min(-(-right.size // _CHUNK), right.shape[1]), axis=1)
        solved = [self._iterate(part.reshape(self._window, self._count, -1)) for part in parts]
        return np.concatenate(solved, axis=2).reshape(right.shape)

    def inverse_block(self, microphone: int) -> np.ndarray:
        """Return the (W, W) entries of the inverse among one microphone's samples."""
        forward, backward = (factor[:, microphone] for factor in self._factors)
        block = forward @ forward.T - backward @ backward.T
        for lag in range(1, self._window):
            block[lag, 1:] += block[lag - 1, :-1]
        return block

    def _iterate(self, right: np.ndarray) -> np.ndarray:
        """Run preconditioned conjugate gradients on each column of (W, M, columns)."""
        solution, direction = np.zeros_like(right), np.zeros_like(right)
        residual, before = right.copy(), np.ones(right.shape[2])
        for _ in range(_MOST_STEPS):
            floor = (1e-15 * self._size) ** 2 * _dot(solution, solution)
            if (_dot(residual, residual) <= floor).all():
                break
            better = self._precondition(residual)
            now = _dot(residual, better)
            direction = better + _ratio(now, before) * direction
            pushed = self._multiply(direction)
            step, before = _ratio(now, _dot(direction, pushed)), now
            solution += step * direction
            residual -= step * pushed
        residual = right - self._multiply(solution)
        # No eigenvalue is below σ², so this bounds the error that the residual adds.
        added = _dot(residual, residual) / self.noise
        if not (added <= _TOLERANCE * np.abs(_dot(solution, right)) + 1e-200).all():
            raise NotConvergedError
        return solution

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        return self._back(self._matrix @ self._forth(x)) + self.noise * x

    def _precondition(self, x: np.ndarray) -> np.ndarray:
        """Apply A Aᵀ − B Bᵀ, for the lower block Toeplitz matrices of the two factors."""
        spectrum = self._forth(x)
        a, b = (f @ self._forth(self._back(adjoint(f) @ spectrum)) for f in self._spectra)
        return self._back(a - b)

    def _forth(self, x: np.ndarray) -> np.ndarray:
        return rfft(x, self._length, axis=0)

    def _back(self, spectrum: np.ndarray) -> np.ndarray:
        return irfft(spectrum, self._length, axis=0)[: self._window]


def _levinson(lags: np.ndarray, noise: float) -> list[np.ndarray]:
    """Return the whitened forward predictor, and the backward one delayed by 1, each (W, M, M)."""
    window, count = lags.shape[:2]
    # The last block row of K_yy. Each order uses a longer end of it.
    row = np.ascontiguousarray(lags[::-1].transpose(2, 0, 1)).reshape(count, -1)
    # The forward predictor grows downwards, and the backward one upwards.
    forward, backward = np.zeros((2, window * count, count))
    forward[:count] = backward[-count:] = np.eye(count)
    forward_error = backward_error = lags[0] + noise * np.eye(count)
    for order in range(1, window):
        size = order * count
        miss = row[:, -size - count : -count] @ forward[:size]
        to_forward = np.linalg.solve(backward_error, miss)
        to_backward = np.linalg.solve(forward_error, miss.T)
        change = forward[:size] @ to_backward
        forward[count : size + count] -= backward[-size:] @ to_forward
        backward[-size - count : -count] -= change
        forward_error = forward_error - miss.T @ to_forward
        backward_error = backward_error - miss @ to_backward
    delayed = np.vstack([np.zeros((count, count)), backward[:-count]])
    return [
        (predictor @ np.linalg.inv(np.linalg.cholesky((error + error.T) / 2)).T).reshape(
            window, count, count
        )
        for predictor, error in ((forward, forward_error), (delayed, backward_error))
    ]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("wmc,wmc->c", a, b)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)
