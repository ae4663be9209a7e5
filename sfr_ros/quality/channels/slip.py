"""Channels that slip round by some places, as when an interleaved stream loses a sample.

A regular ring fits its geometry just as well afterwards. So the recording is held against its own
beginning: the channels' coherences change, and rotating the channels brings the old ones back.
"""

from typing import NamedTuple

import numpy as np

from sfr_ros.quality.channels.order import reordered
from sfr_ros.util.geometry import distances
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import Spectra, adjoint

#: The coherences are taken in this many bands of equal power, and at most this many values in all.
_BANDS = 8
_MAX_VALUES = 2**21
#: Each side of a slip must have this many frames.
_MIN_FRAMES = 8
#: A slip changes the coherences by this mean square, and its undoing leaves this share of that.
_MIN_CHANGE = 1e-3
_MAX_LEFT_BY_UNDOING = 0.15
#: The same sound goes on if its spectrum, in groups of this many bins, stays within this many dB.
_BINS_PER_GROUP = 4
_MAX_SPECTRAL_CHANGE_DB = 2.5
#: A change is sudden if the frames beside it show this share of it.
_MIN_SUDDEN_SHARE = 0.5
_SAME_PLACE_METRES = 0.002
#: A waveform jumps if a linear prediction misses by this share of its RMS, and by this many times
#: the median miss.
_PREDICTION_ORDER = 12
_MIN_JUMP_OVER_RMS = 0.6
_MIN_PEAK = 8.0


class Slip(NamedTuple):
    """When it came, and the channel that each microphone is then on."""

    seconds: float
    order: np.ndarray


def find_slip(audio: np.ndarray, spectra: Spectra, microphones: np.ndarray) -> Slip | None:
    """Return the slip in (samples, M) audio with these short-time spectra, if there is one."""
    frames = spectra.frames
    _, count, length = frames.shape
    step = max(length * _BANDS * count**2 // _MAX_VALUES, 2)
    margin = -(-_MIN_FRAMES // step)
    splits = np.arange(margin, length // step - margin + 1)
    if count < 3 or not len(splits):
        return None
    until = _cumulative_cross(frames, step)
    before, after = _coherence(until[splits]), _coherence(until[-1] - until[splits])
    changes = _distance(before, after)
    # A short side differs by chance, so each split counts by the lengths of its sides.
    best = int(np.argmax(changes * splits * (len(until) - 1 - splits)))
    orders = [np.roll(np.arange(count), steps) for steps in range(1, count)]
    left = np.array([_distance(before[best], reordered(after[best], order)) for order in orders])
    if changes[best] < _MIN_CHANGE or left.min() > _MAX_LEFT_BY_UNDOING * changes[best]:
        return None
    split, order = splits[best], orders[left.argmin()]
    sample = spectra.start_of(split * step, len(audio))
    apart = distances(microphones, microphones)
    if np.abs(apart - apart[order][:, order]).max() < _SAME_PLACE_METRES:
        # On a ring, so does a source that moves on, or one that follows another.
        beside = _coherence(np.diff(until[[split - margin, split, split + margin]], axis=0))
        is_sudden = _distance(*beside) > _MIN_SUDDEN_SHARE * changes[best]
        near = audio[max(sample - 2 * spectra.bins, 0) : sample + 2 * spectra.bins]
        is_same = _is_same_sound(*np.split(frames, [split * step], axis=2))
        if not (is_sudden and is_same) or _breaks_off(near.mean(axis=1)):
            return None
    return Slip(sample / spectra.sample_rate, order)


def _breaks_off(sound: np.ndarray) -> bool:
    """Whether a waveform jumps, by the error of its linear prediction."""
    rows = np.lib.stride_tricks.sliding_window_view(sound, _PREDICTION_ORDER + 1)
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    error = np.abs(rows[:, -1] - rows[:, :-1] @ weights)
    return bool(error.max() > max(_MIN_JUMP_OVER_RMS * sound.std(), _MIN_PEAK * np.median(error)))


def _cumulative_cross(frames: np.ndarray, step: int) -> np.ndarray:
    """Return the (stretches + 1, bands, M, M) cross-spectra before each ``step`` of frames."""
    _, count, length = frames.shape
    spectrum = np.cumsum(np.sum(np.abs(frames) ** 2, axis=(1, 2)))
    edges = np.unique(np.searchsorted(spectrum, spectrum[-1] * np.arange(1, _BANDS) / _BANDS))
    bands = []
    for band in filter(len, np.split(frames[:, :, : length // step * step], edges)):
        by_stretch = band.reshape(len(band), count, -1, step).transpose(2, 1, 0, 3)
        rows = by_stretch.reshape(length // step, count, -1)
        bands.append(rows @ adjoint(rows))
    sums = np.cumsum(np.stack(bands, axis=1), axis=0, dtype=complex)
    return np.concatenate([np.zeros_like(sums[:1]), sums])


def _is_same_sound(earlier: np.ndarray, later: np.ndarray) -> bool:
    groups = np.arange(0, len(earlier), _BINS_PER_GROUP)
    one, other = (
        np.add.reduceat(np.mean(np.abs(side) ** 2, axis=(1, 2)), groups)
        for side in (earlier, later)
    )
    change = np.average(np.abs(decibels(one) - decibels(other)), weights=one + other)
    return bool(change < _MAX_SPECTRAL_CHANGE_DB)


def _coherence(cross: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.abs(np.einsum("...mm->...m", cross))) + 1e-150
    return cross / size[..., :, None] / size[..., None, :]


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.mean(np.abs(one - other) ** 2, axis=(-3, -2, -1))
