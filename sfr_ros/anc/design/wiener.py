"""Cross-spectra, and the short Wiener filters of the guard and the ceiling."""

from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.toeplitz import ToeplitzSolver
from sfr_ros.util.spectra import adjoint, power_window, stft

#: Frames overlap by three quarters.
_HOPS_A_FRAME = 4
#: Only so that the equations are never singular, as a share of their mean diagonal.
_LEAST_RIDGE = 1e-7


class Statistics(NamedTuple):
    """Welch spectra from 0 Hz to Nyquist, of the sensors z and the estimate d̂ at the targets.

    Attributes:
        sensor_csd: (F, K, K), E z zᴴ. Its sum over F is the covariance.
        to_sensors: (F, P, K), E d̂ zᴴ.
        at_targets: (F, P), E |d̂|².
    """

    sensor_csd: np.ndarray
    to_sensors: np.ndarray
    at_targets: np.ndarray


def statistics(sensors: np.ndarray, estimate: np.ndarray, length: int) -> Statistics:
    """Average frames of ``length`` samples. Less audio than that is one padded frame."""
    both = np.hstack([sensors, estimate])
    both = both - both.mean(axis=0)
    count = sensors.shape[1]
    size = min(length, len(both))
    frames = -(-(len(both) - size) * _HOPS_A_FRAME // size) + 1
    starts = np.linspace(0, len(both) - size, frames).astype(int)
    cross = np.zeros((length // 2 + 1, both.shape[1], both.shape[1]), complex)
    for some in np.array_split(starts, -(-frames // 32)):
        spectra = stft(both, some, power_window(size, length), length)
        cross += spectra @ adjoint(spectra) / frames
    at_targets = np.einsum("fpp->fp", cross[:, count:, count:]).real
    return Statistics(cross[:, :count, :count], cross[:, count:, :count], at_targets)


def response(taps: np.ndarray, length: int) -> np.ndarray:
    """Return the (F, outputs, inputs) response of taps, which may be longer than a frame."""
    folded = np.pad(taps, ((0, -len(taps) % length), (0, 0), (0, 0)))
    return np.fft.rfft(folded.reshape(-1, length, *taps.shape[1:]).sum(axis=0, dtype=float), axis=0)


def output_psd(paths: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Return diag(H S Hᴴ), (F, outputs), for the responses H and the input's cross-spectra S."""
    return np.einsum("fok,fok->fo", paths @ cross, paths.conj()).real


def wiener(among: np.ndarray, wanted: np.ndarray, window: int) -> np.ndarray:
    """Return the short (W, L, K) filter C that solves C S = B, each output on its own."""
    _, outputs, inputs = wanted.shape
    blocks = np.fft.irfft(among.conj(), axis=0)[np.arange(window - 1, -window, -1)]
    right = np.fft.irfft(wanted, axis=0)[:window].swapaxes(1, 2).reshape(window * inputs, outputs)
    diagonal = np.trace(blocks[window - 1]) / inputs
    solved = ToeplitzSolver(blocks, _LEAST_RIDGE * diagonal).solve(right)
    return solved.reshape(window, inputs, outputs).swapaxes(1, 2)
