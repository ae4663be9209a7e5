"""Tuned complex exponentials, which are the main cost of a design."""

from collections.abc import Iterator

import numpy as np


def delayed(
    amplitude: np.ndarray, delay: np.ndarray, frequencies: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (k, amplitude · exp(−2πj f_k delay)) for each frequency, in any order.

    Each array is overwritten by a later one. Gauss–Legendre nodes come in pairs f0 ± δ, and
    there one exponential and its conjugate serve both.
    """
    middle = (frequencies[0] + frequencies[-1]) / 2
    paired = np.abs(frequencies + frequencies[::-1] - 2 * middle).max() <= 1e-14 * middle
    # Fresh arrays of this size cost more in page faults than in arithmetic, so these are reused.
    carrier, g, mirrored = np.empty((3, *delay.shape), complex)
    work = np.empty((2, *delay.shape))
    _phasor(delay, -middle, carrier, work)
    carrier *= amplitude
    for k in range((len(frequencies) + 1) // 2 if paired else len(frequencies)):
        _phasor(delay, middle - frequencies[k], g, work)
        if paired and 2 * k + 1 != len(frequencies):
            np.conjugate(g, out=mirrored)
            mirrored *= carrier
            yield len(frequencies) - 1 - k, mirrored
        g *= carrier
        yield k, g


def delayed_roughly(
    amplitude: np.ndarray, delay: np.ndarray, frequencies: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Like ``delayed``, to 7 digits: single-precision sines are several times quicker."""
    g, turns = np.empty(delay.shape, complex), np.empty(delay.shape)
    for k, frequency in enumerate(frequencies):
        np.multiply(delay, -frequency, out=turns)
        turns -= np.rint(turns)
        angle = np.multiply(turns, 2 * np.pi, dtype=np.float32)
        np.multiply(np.cos(angle), amplitude, out=g.real)
        np.multiply(np.sin(angle), amplitude, out=g.imag)
        yield k, g


def _phasor(time: np.ndarray, frequency: float, out: np.ndarray, work: np.ndarray) -> None:
    """Set ``out`` to exp(2πj·frequency·time), from one tangent in place of a sine and a cosine."""
    tangent, scale = work
    np.tan(np.multiply(time, np.pi * frequency, out=tangent), out=tangent)
    np.multiply(tangent, tangent, out=scale)
    scale += 1
    np.divide(2, scale, out=scale)
    np.subtract(scale, 1, out=out.real)
    np.multiply(scale, tangent, out=out.imag)
