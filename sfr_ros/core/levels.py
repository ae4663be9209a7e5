"""Decibels."""

import numpy as np

#: Pascals at 0 dB SPL.
REFERENCE_PRESSURE = 20e-6


def decibels(power_ratio: np.ndarray | float) -> np.ndarray:
    """Return 10 log10, with a floor that keeps it finite."""
    return 10 * np.log10(np.maximum(power_ratio, 1e-30))


def nmse_db(estimate: np.ndarray, truth: np.ndarray) -> float:
    """Return the normalised mean squared error in dB."""
    return float(decibels(np.sum((estimate - truth) ** 2) / np.sum(truth**2)))
