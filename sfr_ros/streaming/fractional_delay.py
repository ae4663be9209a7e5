"""A signal between its samples."""

import functools
import math

import numpy as np

#: A fraction of a sample is interpolated from this many samples on either side.
REACH = 8
_KAISER_SHAPE = 6.0


def between(signal: np.ndarray, start: float, count: int) -> np.ndarray:
    """Return ``count`` values of a signal from the fractional index ``start``."""
    whole = math.floor(start)
    needed = signal[whole + 1 - REACH : whole + REACH + count]
    return np.correlate(needed, _windowed_sinc(start - whole))


def delayed(responses: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return (lags, points, L) responses with each loudspeaker this many samples later."""
    if not delays.any():
        return responses
    lags = max(len(responses) + math.ceil(delays.max()), 1)
    margin = REACH + math.ceil(np.abs(delays).max())
    padded = np.pad(responses, ((margin, 2 * margin), (0, 0), (0, 0)))
    later = np.empty((lags, *responses.shape[1:]), responses.dtype)
    for point, speaker in np.ndindex(responses.shape[1:]):
        start = margin - delays[speaker]
        later[:, point, speaker] = between(padded[:, point, speaker], start, lags)
    return later


@functools.lru_cache(maxsize=64)
def _windowed_sinc(fraction: float) -> np.ndarray:
    offsets = np.arange(1 - REACH, REACH + 1) - fraction
    window = np.i0(_KAISER_SHAPE * np.sqrt(1 - (offsets / REACH) ** 2)) / np.i0(_KAISER_SHAPE)
    return (np.sinc(offsets) * window).astype(np.float32)
