"""Real FFTs along the last axis that keep single precision, with no slow import of SciPy."""

import itertools

import numpy as np


def rfft(signal: np.ndarray, length: int | None = None) -> np.ndarray:
    """Return the spectrum. Before NumPy 2 the work is done in double precision."""
    # Without a norm, NumPy 2 too would take its slower double-precision path.
    spectrum = np.fft.rfft(signal, length, norm="forward")
    spectrum *= length or signal.shape[-1]
    return spectrum.astype(np.result_type(signal, np.complex64), copy=False)


def irfft(spectrum: np.ndarray, length: int) -> np.ndarray:
    """Return the signal."""
    return np.fft.irfft(spectrum, length).astype(spectrum.real.dtype, copy=False)


def fast_length(least: int) -> int:
    """Return the first even length from ``least`` on whose only factors are 2, 3 and 5."""
    return next(n for n in itertools.count(least + least % 2, 2) if 30**20 % n == 0)


def in_band(hertz: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """Return which of these frequencies lie within the band, its edges included."""
    return (hertz >= band[0]) & (hertz <= band[1])
