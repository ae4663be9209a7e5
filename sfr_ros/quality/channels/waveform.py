"""Telling dead, noisy, clipped and offset channels from sound ones, with no geometry."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

#: A channel with this share of the trusted ones' power is dead: −30 dB.
DEAD = 1e-3
#: One with this many times their power that agrees with none of them is noise: +10 dB.
_LOUD = 10.0
#: It must also have this many times the power of the loudest that agrees: +6 dB.
_ABOVE_LOUDEST = 4
#: Two channels agree if their correlation is larger.
_AGREEING = 0.6
#: About this many samples are enough to tell whether they do.
_AGREEMENT_SAMPLES = 400
#: An offset must pass this many standard deviations of the mean, which rumble moves too.
_OFFSET_DEVIATIONS = 3
#: A sample is at the peak from the first share of it, and on its shoulder from the second.
_AT_PEAK = 1 - 1e-4
_ON_SHOULDER = 0.97
#: A clipped channel has this many times more samples at its peak than on the shoulder, plus a few.
_PILED = 2
_PILED_BY_CHANCE = 3
#: A signal of a converter's last few steps has flat tops too, so a peak must span more of them.
_MIN_PEAK_STEPS = 32
#: A signal has two levels unless the second share of it lies within the first share of its range.
_BETWEEN = 0.8
_LEAST_BETWEEN = 0.1
#: An offset is followed in stretches of this many seconds, and needs this many of them.
_SETTLING_STRETCH_SECONDS = 0.125
_MIN_SETTLING_STRETCHES = 8
_TIME_CONSTANTS = np.geomspace(0.1, 30, 50)
#: It settles if a decay explains this share of how its mean moves, and has this share of the power.
_MIN_EXPLAINED_BY_DECAY = 0.95
_MIN_POWER_OF_DECAY = 0.1


class Failures(NamedTuple):
    """Channels that cannot be used. With ``silent``, none moves, so none can be judged."""

    silent: bool
    dead: list[int]
    noisy: list[int]


class Moments(NamedTuple):
    """Each channel's mean and variance."""

    mean: np.ndarray
    variance: np.ndarray


def moments(audio: np.ndarray) -> Moments:
    """Return the moments of (samples, channels). A constant's variance is exactly 0."""
    rows = np.subtract(audio.T, audio[0, :, None], order="C", dtype=np.result_type(audio, "f4"))
    mean = rows.mean(axis=1).astype(float)
    square = np.einsum("mn,mn->m", rows, rows) / len(audio)
    return Moments(mean + audio[0], np.maximum(square - mean**2, 0))


def find_failures(
    audio: np.ndarray, were_noisy: Collection[int] = (), power: np.ndarray | None = None
) -> Failures:
    """Judge each channel's level against the largest group of channels that agree.

    In a pause nothing agrees, so a channel that ``were_noisy`` stays so while it is loud.
    ``power`` is each channel's variance, if that is known.
    """
    if power is None:
        power = moments(audio).variance
    if power.max() <= _LOUD * power.min():
        return Failures(not power.any(), [], [])
    group = _largest_group(audio)
    agreed = len(group) > 1
    if agreed:
        trusted = np.sort(power[group])
        reference = trusted[3 * len(trusted) // 4]
        loud = max(_LOUD * reference, _ABOVE_LOUDEST * trusted[-1])
    else:
        moving = np.sort(power[power > 0])
        reference = moving[len(moving) // 2]
        loud = _LOUD * reference
    dead = power < DEAD * reference
    noisy = power > loud
    most_agree = agreed and 2 * len(group) >= np.sum(~dead)
    if not most_agree:
        # With so little agreement, a loud channel may just be near a source.
        drowns_the_rest = DEAD * power > reference
        noisy &= drowns_the_rest | np.isin(np.arange(len(power)), list(were_noisy))
    return Failures(False, np.flatnonzero(dead).tolist(), np.flatnonzero(noisy).tolist())


def _largest_group(audio: np.ndarray) -> np.ndarray:
    """Return the most channels that are linked by agreement. Of two such groups, the louder."""
    some = audio[:: max(len(audio) // _AGREEMENT_SAMPLES, 1)]
    some = some - some.mean(axis=0, dtype=float)
    size = np.linalg.norm(some, axis=0)
    linked = np.abs(some.T @ some) > _AGREEING * np.outer(size, size)
    # Each channel takes the lowest label among those that it is linked to, until none changes.
    labels = np.arange(len(size))
    while True:
        lowest = np.where(linked, labels, labels[:, None]).min(axis=1)
        if np.array_equal(lowest, labels):
            break
        labels = lowest
    members = np.bincount(labels)[labels]
    tie_break = size / (2 * size.max() + 1e-300)
    return np.flatnonzero(labels == labels[np.argmax(members + tie_break)])


def offset_channels(stretches: Sequence[Moments]) -> list[int]:
    """Return the channels whose DC is stronger than their sound, over a few stretches.

    Rumble moves the mean of a short stretch too, but not always the same way.
    """
    means, variances = np.array(stretches).swapaxes(0, 1)
    # Mostly no mean is near the sound, which is quicker to see.
    if (means**2).max() <= variances.min():
        return []
    sound = variances.mean(axis=0) + _OFFSET_DEVIATIONS**2 * means.var(axis=0)
    offset = means.mean(axis=0) ** 2
    return np.flatnonzero((offset > sound) & (sound > 0)).tolist()


def clipped_channels(audio: np.ndarray) -> list[int]:
    """Return the channels whose waveform has flat tops, whatever their full scale is.

    Clipping piles samples up at the peak, in runs. A slow wave lingers just below it too.
    """
    size = np.abs(audio, dtype=np.float32, order="F")
    peak = size.max(axis=0)
    top = size >= peak * _AT_PEAK
    # Each channel has one sample at its peak, and a run needs two more.
    if np.count_nonzero(top) < len(peak) + 2:
        return []
    has_run = (top[2:] & top[1:-1] & top[:-2]).any(axis=0)
    clipped = []
    for channel in np.flatnonzero(has_run).tolist():
        piled = np.count_nonzero(top[:, channel])
        shoulder = np.count_nonzero(size[:, channel] >= _ON_SHOULDER * peak[channel]) - piled
        if piled > _PILED * shoulder + _PILED_BY_CHANCE:
            step = np.diff(np.unique(audio[:, channel])).min(initial=np.inf)
            if np.ptp(audio[:, channel]) >= 2 * _MIN_PEAK_STEPS * step:
                clipped.append(channel)
    return clipped


def clipping_sensors(audio: np.ndarray) -> list[int]:
    """Return the same for sensors of any kind. A tachometer's pulses have two levels by nature."""
    low, high = audio.min(axis=0), audio.max(axis=0)
    is_between = np.abs(2 * audio - low - high) < _BETWEEN * (high - low)
    has_many_levels = is_between.mean(axis=0) > _LEAST_BETWEEN
    return [channel for channel in clipped_channels(audio) if has_many_levels[channel]]


def without_settling(audio: np.ndarray, sample_rate: float) -> tuple[np.ndarray, list[int]]:
    """Return the audio less any offset that decays, and the channels that had one."""
    size = round(_SETTLING_STRETCH_SECONDS * sample_rate)
    count = len(audio) // max(size, 1)
    if not size or count < _MIN_SETTLING_STRETCHES:
        return audio, []
    means = audio[: count * size].reshape(count, size, -1).mean(axis=1)
    means = means - means.mean(axis=0)
    decays = np.exp(-(np.arange(count)[:, None] + 0.5) * size / sample_rate / _TIME_CONSTANTS)
    decays -= decays.mean(axis=0)
    heights = decays.T @ means / np.sum(decays**2, axis=0)[:, None]
    explained = heights**2 * np.mean(decays**2, axis=0)[:, None]
    settles = explained.max(axis=0) > np.maximum(
        _MIN_EXPLAINED_BY_DECAY * means.var(axis=0), _MIN_POWER_OF_DECAY * audio.var(axis=0)
    )
    audio = audio.copy()
    for channel in np.flatnonzero(settles):
        best = explained[:, channel].argmax()
        audio[:, channel] -= heights[best, channel] * np.exp(
            -np.arange(len(audio)) / sample_rate / _TIME_CONSTANTS[best]
        )
    return audio, np.flatnonzero(settles).tolist()
