"""Decibels."""

import numpy as np

#: Pascals at 0 dB SPL.
REFERENCE_PRESSURE = 20e-6
_A_POLES_HZ = (20.6, 107.7, 737.9, 12194.0)


def decibels(power_ratio: np.ndarray | float) -> np.ndarray:
    """Return 10 log10, with a floor that keeps it finite."""
    return 10 * np.log10(np.maximum(power_ratio, 1e-30))


def nmse_db(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the normalised mean squared error in dB."""
    return float(decibels(np.sum((estimate - truth) ** 2) / np.sum(truth**2)))


def a_weighting(hertz: np.ndarray) -> np.ndarray:
    """Return the A-weighting of IEC 61672 as a gain of power, which is 1 at 1 kHz."""

    def gain(squared: np.ndarray) -> np.ndarray:
        low, bass, middle, high = (squared + pole**2 for pole in _A_POLES_HZ)
        return squared**4 / (low**2 * bass * middle * high**2)

    return gain(np.asarray(hertz, float) ** 2) / gain(np.array(1e6))
