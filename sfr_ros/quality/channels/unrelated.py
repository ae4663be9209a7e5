"""Channels that lack the sound which their neighbours share, as an unplugged input does.

This is quick enough to ask five times a second, so that a filter can do without them at once.
"""

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.quality.channels.disagreement import usual_level
from sfr_ros.util.geometry import distances
from sfr_ros.util.spectra import analyse

_FRAME_SECONDS = 0.032
#: Each channel is held against this many of its nearest, in bands of this many bins.
_NEIGHBOURS = 3
_BINS_PER_BAND = 4
#: Two channels share the sound above the first coherence, and are unrelated below the second.
_MIN_SHARED = 0.65
_MAX_UNRELATED = 0.35


def unrelated_channels(audio: np.ndarray, array: Array) -> list[int] | None:
    """Return those of (samples, M) channels. Return None if too few share a sound to tell."""
    count, (low, high) = audio.shape[1], array.band
    spacing = 1 / _FRAME_SECONDS
    if count < 3 or high - low < 2 * spacing:
        return None
    spectra = analyse(audio, array.sample_rate, array.band, _FRAME_SECONDS)
    frames = spectra.frames
    apart = distances(array.microphones, array.microphones) + np.diag(np.full(count, np.inf))
    nearest = np.argsort(apart, axis=1)[:, : min(_NEIGHBOURS, count - 1)]
    starts = np.arange(0, len(frames), _BINS_PER_BAND)

    def with_channels(others: np.ndarray) -> np.ndarray:
        by_bin = np.sum(frames * frames[:, others].conj(), axis=2, dtype=complex)
        return np.abs(np.add.reduceat(by_bin, starts))

    power = with_channels(np.arange(count))
    weights = usual_level(power)
    if not weights.any():
        return None
    coherences = [
        weights @ (with_channels(others) / np.sqrt(power * power[:, others] + 1e-300))
        for others in nearest.T
    ]
    coherence = np.max(coherences, axis=0) / weights.sum()
    if 2 * np.sum(coherence > _MIN_SHARED) <= count:
        return None
    # A microphone that stands apart from the rest shares little even when it works.
    half_waves = 2 * spectra.frequencies[starts, None] / array.propagation.speed_of_sound
    due = weights @ np.abs(np.sinc(half_waves * apart.min(axis=1))) / weights.sum()
    return np.flatnonzero((coherence < _MAX_UNRELATED) & (due > _MIN_SHARED)).tolist()
