"""The causal filter C that minimises Σ tr(Cᴴ A C S) − 2 Re tr(Cᴴ B) over the frequencies.

Its normal equations are A C S = B at the lags of the window. Conjugate gradients apply them by
FFTs, so a step costs about the same for any window. Wiener's own solution for a filter with no
end preconditions them: with minimum-phase factors A = Mᴴ M and S = R Rᴴ, and with [·]₊ for the
causal part, it is C = M⁻¹ [M⁻ᴴ B R⁻ᴴ]₊ R⁻¹.
"""

from collections import deque

import numpy as np

from sfr_ros.util.fft import fast_length, irfft, rfft
from sfr_ros.util.spectra import adjoint

_MOST_STEPS = 400
#: It ends once this many steps together have gained under this share of the cost that is left.
_LAST_STEPS = 3
_SETTLED = 2e-3
#: Where the cost can fall to nothing, this share of the first cost counts as left.
_LEAST_LEFT = 1e-5
#: Only so that the spectra can be inverted, as a share of their mean diagonal.
_LEAST_RIDGE = 1e-6
#: The preconditioner knows nothing of the window's end, so it fades over this share of the lags,
#: down to this level.
_FADED_SHARE = 0.6
_FADED_LEVEL = 0.05
#: A spectral factor is good enough once it whitens the spectra to within this RMS error.
_FACTOR_ERROR = 0.1
_MOST_FACTOR_STEPS = 30


class _Product:
    """Takes (L, K, W) taps C to the first W lags of ``left`` C ``right``."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self._length = 2 * (len(left) - 1)
        self._left = np.ascontiguousarray(left, np.complex64)
        self._right = np.ascontiguousarray(right, np.complex64)

    def __call__(self, taps: np.ndarray) -> np.ndarray:
        spectra = np.ascontiguousarray(rfft(taps.astype(np.float32), self._length).T.swapaxes(1, 2))
        product = self._left @ (spectra @ self._right)
        return irfft(product.transpose(1, 2, 0), self._length)[:, :, : taps.shape[2]].astype(float)


class SensorSpectra:
    """S as (F, K, K), with its spectral factor for a window of W lags. Many designs share it."""

    def __init__(self, among: np.ndarray, window: int) -> None:
        self.window = window
        # At a size of about 1, single precision neither overflows nor vanishes.
        self.size = _size(among)
        self.scaled = (among / self.size).astype(np.complex64)
        self.whitening = _inverse_factor(among / self.size, window).astype(np.complex64)
        self.whitening_adjoint = np.ascontiguousarray(adjoint(self.whitening))


class WienerSolver:
    """Solves A C S = B for any B, given A as (F, L, L)."""

    def __init__(self, cost: np.ndarray, sensors: SensorSpectra) -> None:
        window = self._window = sensors.window
        scaled = cost / _size(cost)
        self._size = _size(cost) * sensors.size
        self._bins = len(cost) - 1
        self._equations = _Product(scaled, sensors.scaled)
        inverse = _inverse_factor(scaled.conj(), window).swapaxes(1, 2)
        self._whiten = _Product(adjoint(inverse), sensors.whitening_adjoint)
        self._colour = _Product(inverse, sensors.whitening)
        to_end = np.minimum((window - np.arange(window)) / (_FADED_SHARE * window), 1)
        self._fade = np.maximum(np.sin(np.pi / 2 * to_end) ** 2, _FADED_LEVEL)

    def solve(
        self, wanted: np.ndarray, power: float, start: np.ndarray | None = None, haste: float = 1.0
    ) -> np.ndarray:
        """Return the (W, L, K) taps.

        Args:
            wanted: B, (F, L, K).
            power: what C = 0 leaves, summed over F. It says how near the optimum is near enough.
                With 0, the gain so far says it.
            start: taps of any length that are near the answer.
            haste: it ends on a gain this many times larger than usual.
        """
        right = self._lags(wanted)
        first_cost = power / self._bins / self._size
        taps = np.zeros_like(right)
        if start is not None:
            taps[:, :, : len(start)] = start[: self._window].transpose(1, 2, 0)
        residual = right - self._equations(taps)
        left = first_cost - np.vdot(taps, right + residual)
        direction = self._precondition(residual)
        size = np.vdot(residual, direction)
        gains: deque[float] = deque([np.inf], _LAST_STEPS if haste == 1 else 2)
        for _ in range(_MOST_STEPS):
            response = self._equations(direction)
            curvature = np.vdot(direction, response)
            if not (size > 0 and curvature > 0):
                break
            step = size / curvature
            taps += step * direction
            residual -= step * response
            gains.append(step * size)
            left -= gains[-1]
            at_stake = np.clip(abs(left), _LEAST_LEFT * first_cost, first_cost or np.inf)
            if sum(gains) < haste * _SETTLED * at_stake:
                break
            improved = self._precondition(residual)
            earlier, size = size, np.vdot(residual, improved)
            direction = improved + size / earlier * direction
        return np.ascontiguousarray(taps.transpose(2, 0, 1))

    def couplings(self, lefts: list[np.ndarray], rights: list[np.ndarray]) -> np.ndarray:
        """Return about Σ Re tr(L_iᴴ C_j), where C_j solves for B = R_j. Each is (F, L, K)."""
        left, right = (
            np.array([self._whiten(self._fade * self._lags(each)).ravel() for each in some])
            for some in (lefts, rights)
        )
        return self._bins * self._size * left @ right.T

    def _lags(self, spectra: np.ndarray) -> np.ndarray:
        scaled = (spectra / self._size).astype(np.complex64).transpose(1, 2, 0)
        return irfft(scaled, 2 * self._bins)[:, :, : self._window].astype(float)

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        return self._fade * self._colour(self._whiten(self._fade * residual))


def _size(spectra: np.ndarray) -> float:
    return float(np.einsum("fkk->", spectra).real / len(spectra) / spectra.shape[1]) + 1e-300


def _inverse_factor(spectra: np.ndarray, window: int) -> np.ndarray:
    """Return R⁻¹ for the minimum-phase R Rᴴ of the spectra, by Wilson's iteration.

    The spectra are taken as a filter of this length sees them, under Bohman's lag window.
    """
    length, identity = 2 * fast_length(window), np.eye(spectra.shape[1])
    lags = np.arange(1 - window, window)
    angles = np.pi * np.abs(lags) / window
    taper = ((np.pi - angles) * np.cos(angles) + np.sin(angles)) / np.pi
    covariance = np.zeros((length, *identity.shape))
    covariance[lags] = np.fft.irfft(spectra, axis=0)[lags] * taper[:, None, None]
    covariance[0] += _LEAST_RIDGE * identity
    coarse = np.fft.rfft(covariance, axis=0)
    inverse: np.ndarray = np.broadcast_to(
        np.linalg.inv(np.linalg.cholesky(covariance[0])), coarse.shape
    )
    for _ in range(_MOST_FACTOR_STEPS):
        whitened = inverse @ coarse @ adjoint(inverse)
        if np.sum(np.abs(whitened - identity) ** 2) < _FACTOR_ERROR**2 * coarse[:, 0].size:
            break
        causal = np.fft.irfft(whitened + identity, axis=0)[: length // 2 + 1]
        causal[[0, -1]] /= 2
        inverse = np.linalg.solve(np.fft.rfft(causal, length, axis=0), inverse)
    return inverse
