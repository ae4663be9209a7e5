"""The paper's frequency-domain baselines: kernel ridge regression, bin by bin within the band."""

import numpy as np

from sfr_ros.estimator.crossval import NOISE_GRID
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.paper.runs import BAND, RATE, SPEED, Run


def _band(length: int) -> np.ndarray:
    """Return the bins of a DFT of this length that lie within the band."""
    frequencies = np.fft.rfftfreq(length, 1 / RATE)
    return np.flatnonzero((frequencies >= BAND[0]) & (frequencies <= BAND[1]))


def _gains(run: Run, frequencies: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return k(K + σ²I)⁻¹, shape (F, P, M), with σ² cross-validated on (F, M, T) ``spectra``.

    With G = (K + σ²I)⁻¹, the error of microphone m when left out is (G y)_m / G_mm.
    """
    values, modes = np.linalg.eigh(
        OpenAir(SPEED).diffuse(run.microphones, run.microphones, frequencies)
    )
    cross = (spectra @ spectra.conj().swapaxes(1, 2)).real

    def inverse(noise: float) -> np.ndarray:
        return (modes / (np.maximum(values, 0) + noise)[:, None]) @ modes.swapaxes(1, 2)

    def left_out(noise: float) -> float:
        rows = inverse(noise)
        rows /= np.einsum("fmm->fm", rows).copy()[:, :, None]
        return float(np.sum((rows @ cross) * rows))

    kernel = OpenAir(SPEED).diffuse(run.targets, run.microphones, frequencies)
    return kernel @ inverse(min(NOISE_GRID, key=left_out))


class FullRecord:
    """The estimator on the DFT of the whole record."""

    def __init__(self, run: Run, heard: np.ndarray) -> None:
        self._heard, self._bins = heard, _band(len(heard))
        self._spectra = np.fft.rfft(heard, axis=0)[self._bins, :, None]
        self._gains = _gains(run, self._bins * RATE / len(heard), self._spectra)

    def full(self) -> np.ndarray:
        """FD-KRR-Full: the offline reference."""
        spectrum = np.zeros((len(self._heard) // 2 + 1, self._gains.shape[1]), complex)
        spectrum[self._bins] = (self._gains @ self._spectra)[:, :, 0]
        return np.fft.irfft(spectrum, len(self._heard), axis=0)

    def truncated(self, window: int) -> np.ndarray:
        """FD-KRR-Trunc: its impulse response, cut to the causal window."""
        return _filtered(self._heard, self._gains, self._bins, len(self._heard), np.arange(window))


def windowed(run: Run, heard: np.ndarray, window: int, causal: bool) -> np.ndarray:
    """FD-KRR on a sliding DFT: of the last W samples, or of 2W − 1 centred on now."""
    lags = np.arange(0 if causal else 1 - window, window)
    bins = _band(len(lags))
    if not len(bins):
        return np.zeros_like(run.truth)
    frames = np.lib.stride_tricks.sliding_window_view(heard, len(lags), axis=0)
    spectra = np.fft.rfft(frames)[:, :, bins].T
    return _filtered(heard, _gains(run, bins * RATE / len(lags), spectra), bins, len(lags), lags)


def _filtered(
    heard: np.ndarray, gains: np.ndarray, bins: np.ndarray, length: int, lags: np.ndarray
) -> np.ndarray:
    """Apply the inverse DFT of ``gains`` at ``lags``. What wraps round is never scored."""
    taps = np.tensordot(2 / length * np.cos(2 * np.pi * np.outer(lags, bins) / length), gains, 1)
    return np.hstack([np.roll(heard, lag, axis=0) for lag in lags]) @ np.hstack(list(taps)).T
