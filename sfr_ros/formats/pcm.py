"""Pressure as 16-bit PCM."""

import numpy as np

_FULL_SCALE = 2**15


def to_pcm(pressure: np.ndarray, full_scale: float) -> tuple[np.ndarray, int]:
    """Return the samples for these pascals at full scale, and how many of them were clipped."""
    steps = np.rint(np.multiply(pressure, _FULL_SCALE / full_scale, dtype=float))
    held = steps.clip(-_FULL_SCALE, _FULL_SCALE - 1)
    return held.astype("<i2"), int(np.count_nonzero(held != steps))
