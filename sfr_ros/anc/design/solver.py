"""The causal filter C that minimises Σ tr(Cᴴ A C S) − 2 Re tr(Cᴴ B) over the frequencies.

Its normal equations are A C S = B at the lags of the window. Conjugate gradients apply them by
FFTs, so a step costs about the same for any window. The inverse spectra precondition them.
"""

from collections import deque

import numpy as np

from sfr_ros.util.fft import fast_length, irfft, rfft

_MOST_STEPS = 400
#: It ends once this many steps together have gained under this share of the cost that is left.
_LAST_STEPS = 8
_SETTLED = 1e-3
#: Where the cost can fall to nothing, this share of the first cost counts as left.
_LEAST_LEFT = 1e-5
#: Only so that the spectra can be inverted, as a share of their mean diagonal.
_LEAST_RIDGE = 1e-6


class _Product:
    """Takes (L, K, W) taps C to the first W lags of A C S."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self._length = 2 * (len(left) - 1)
        self._left = np.ascontiguousarray(left.transpose(1, 2, 0), np.complex64)
        self._right = np.ascontiguousarray(right.transpose(1, 2, 0), np.complex64)

    def __call__(self, taps: np.ndarray) -> np.ndarray:
        spectra = rfft(taps.astype(np.float32), self._length)
        product = _times(_times(self._left, spectra), self._right)
        return irfft(product, self._length)[:, :, : taps.shape[2]].astype(float)


def weighted_wiener(
    cost: np.ndarray,
    among: np.ndarray,
    wanted: np.ndarray,
    window: int,
    power: float,
    start: np.ndarray | None = None,
    haste: float = 1.0,
) -> np.ndarray:
    """Return the (W, L, K) taps.

    Args:
        cost: A, (F, L, L).
        among: S, (F, K, K).
        wanted: B, (F, L, K).
        window: W.
        power: what C = 0 leaves, summed over F. It says how near to the optimum is near enough.
        start: taps of any length that are near the answer.
        haste: it ends on a gain this many times larger than usual.
    """
    # At a size of about 1, single precision neither overflows nor vanishes.
    cost_size, among_size = _size(cost), _size(among)
    cost, among = cost / cost_size, among / among_size
    right = np.fft.irfft(wanted, axis=0)[:window].transpose(1, 2, 0) / (cost_size * among_size)
    first_cost = power / (len(cost) - 1) / (cost_size * among_size)
    equations = _Product(cost, among)
    precondition = _Product(_coarse_inverse(cost, window), _coarse_inverse(among, window))

    taps = np.zeros_like(right)
    if start is not None:
        taps[:, :, : len(start)] = start[:window].transpose(1, 2, 0)
    residual = right - equations(taps)
    left = first_cost - np.vdot(taps, right + residual)
    direction = precondition(residual)
    size = np.vdot(residual, direction)
    gains: deque[float] = deque([np.inf], _LAST_STEPS)
    for _ in range(_MOST_STEPS):
        response = equations(direction)
        curvature = np.vdot(direction, response)
        if not (size > 0 and curvature > 0):
            break
        step = size / curvature
        taps += step * direction
        residual -= step * response
        gains.append(step * size)
        left -= gains[-1]
        if sum(gains) < haste * _SETTLED * max(left, _LEAST_LEFT * first_cost):
            break
        improved = precondition(residual)
        earlier, size = size, np.vdot(residual, improved)
        direction = improved + size / earlier * direction
    return np.ascontiguousarray(taps.transpose(2, 0, 1))


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply matrices whose last axis is the frequency. For small ones this beats ``matmul``."""
    product = left[:, 0, None] * right[0]
    for inner in range(1, len(right)):
        product += left[:, inner, None] * right[inner]
    return product


def _size(spectra: np.ndarray) -> float:
    return float(np.einsum("fkk->", spectra).real / len(spectra) / spectra.shape[1]) + 1e-300


def _coarse_inverse(spectra: np.ndarray, window: int) -> np.ndarray:
    """Invert the spectra as a filter of this length sees them: under Fejér's lag window."""
    length = 2 * fast_length(window)
    lags = np.arange(1 - window, window)
    tapered = np.zeros((length, *spectra.shape[1:]))
    tapered[lags] = np.fft.irfft(spectra, axis=0)[lags] * (1 - np.abs(lags) / window)[:, None, None]
    coarse = np.fft.rfft(tapered, axis=0)
    return np.linalg.inv(coarse + _LEAST_RIDGE * np.eye(spectra.shape[1]))
