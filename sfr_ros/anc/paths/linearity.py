"""Whether the chain from the drive to the microphones was the same all through a take."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import hann, stft

#: Levels are measured in pieces of this many seconds.
_PIECE_SECONDS = 0.025
#: A drive plays in a piece with this share of its usual power.
_PLAYING = 0.1
#: An amplifier was asleep if for this many seconds all was this many times weaker than just after.
_LEAST_ASLEEP_SECONDS = 0.3
_WAKING_STEP = 30.0
#: What was lost from this many Hz up must be played again later, with this share of its density.
_LOWEST_HZ = 70.0
_PLAYED_AGAIN = 0.05
_MOST_LOST = 0.03
#: A compressor follows the level over about this many seconds.
_FOLLOWED_SECONDS = 0.1
#: A piece is quiet below the first share of the usual level, and loud from the second.
_QUIET = 0.25
_LOUD = 0.5
#: The gain may differ between them by this factor, 1.2 dB, and by this many times its error.
_MOST_GAIN_CHANGE = 1.15
_SURE = 8.0
#: The noise floor is the median over the frequencies, in frames of this many seconds. It takes this
#: many frames of the sweep, and as many under this share of its power.
_FLOOR_SECONDS = 0.064
_LEAST_FLOORS = 8
_SILENT = 1e-4
_MOST_FLOOR_DROP = 3.0


class Standby(NamedTuple):
    """The unheard samples of one drive, and whether they alone held some frequencies."""

    loudspeaker: int
    unheard: slice
    has_lost_band: bool


def find_standby(drive: np.ndarray, heard: np.ndarray, rate: float) -> list[Standby]:
    """Find drives whose start was not heard. The (N, L) drive and the (N, M) sound are in step."""
    size = max(round(_PIECE_SECONDS * rate), 1)
    sound = _pieces(heard**2, size).sum(axis=1)
    least = round(_LEAST_ASLEEP_SECONDS / _PIECE_SECONDS)
    found = []
    for index, power in enumerate(_pieces(drive**2, size).T):
        playing = np.flatnonzero(power > _PLAYING * _usual(power))
        gains = sound[playing] / power[playing]
        # The step may take two pieces, and the sound must then stay.
        before = np.maximum.accumulate(gains)[least - 1 : -4]
        after = np.minimum(gains[least + 2 : -1], gains[least + 3 :])
        if len(steps := np.flatnonzero(after > _WAKING_STEP * before)):
            unheard = slice(playing[0] * size, playing[steps[-1] + least + 2] * size)
            found.append(Standby(index, unheard, _has_lost_band(drive[:, index], unheard, rate)))
    return found


def level_dependence(predicted: np.ndarray, heard: np.ndarray, rate: float) -> float:
    """Return the dB by which quiet passages have more gain than loud ones, or 0 if none shows."""
    size = max(round(_PIECE_SECONDS * rate), 1)
    power, shared, total = (
        _pieces(each, size).sum(axis=1) for each in (predicted**2, predicted * heard, heard**2)
    )
    reach = round(_FOLLOWED_SECONDS / _PIECE_SECONDS)
    level = np.convolve(power, np.ones(reach) / reach)[: len(power)] / _usual(power)
    quiet, loud = (level < _QUIET) & (power > 0), level >= _LOUD
    if not (quiet.any() and loud.any()):
        return 0.0
    gain, usual = (shared[each].sum() / power[each].sum() for each in (quiet, loud))
    left = total - 2 * gain * shared + gain**2 * power
    # Narrow-band noise, and noise that all microphones share, make fewer samples count.
    error = np.sqrt(np.sum((power * np.abs(left))[quiet]) / np.sqrt(size)) / power[quiet].sum()
    is_sure = gain > _MOST_GAIN_CHANGE * usual and gain - usual > _SURE * error
    return float(2 * decibels(gain / usual)) if is_sure else 0.0


def floor_drop(predicted: np.ndarray, heard: np.ndarray, rate: float) -> float:
    """Return the dB by which the noise floor sinks while a sweep plays, or 0. An AGC does that."""
    size = max(round(_FLOOR_SECONDS * rate), 2)
    power = _pieces(predicted**2, size).sum(axis=1)
    silent, loud = power < _SILENT * _usual(power), power > _LOUD * _usual(power)
    if min(silent.sum(), loud.sum()) < _LEAST_FLOORS:
        return 0.0
    frames = stft(heard, size * np.arange(len(power)), hann(size))
    floors = np.median(np.abs(frames) ** 2, axis=0).mean(axis=0)
    ratio = np.quantile(floors[silent], 0.1) / (np.median(floors[loud]) + 1e-300)
    return float(decibels(ratio)) if ratio > _MOST_FLOOR_DROP else 0.0


def _pieces(values: np.ndarray, size: int) -> np.ndarray:
    count = len(values) // size
    return values[: count * size].reshape(count, size, values.shape[1]).mean(axis=1)


def _usual(power: np.ndarray) -> float:
    """Return the power at which most of the energy comes, whatever the pauses."""
    return float(np.sum(power**2) / (np.sum(power) + 1e-300)) + 1e-300


def _has_lost_band(drive: np.ndarray, unheard: slice, rate: float) -> bool:
    lost, rest = (
        np.abs(np.fft.rfft(part, len(drive))) ** 2
        for part in (drive[unheard], drive[unheard.stop :])
    )
    bins_a_hertz = len(drive) / rate
    lost, rest = (uniform_filter1d(each, max(round(10 * bins_a_hertz), 1)) for each in (lost, rest))
    is_lost = (rest < _PLAYED_AGAIN * lost) & (np.arange(len(lost)) >= _LOWEST_HZ * bins_a_hertz)
    return bool(lost[is_lost].sum() > _MOST_LOST * lost.sum())
