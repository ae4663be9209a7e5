"""Telling dead, noisy, clipped and offset channels from sound ones, with no geometry."""

from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits

#: A channel this far below the trusted ones is dead: −30 dB.
_DEAD = 1e-3
#: One this far above them that agrees with none of them is noise: +10 dB.
_LOUD = 10.0
#: Two channels agree if their correlation is larger.
_AGREEING = 0.6
_INTERVAL_SECONDS = 0.2
_KEPT_INTERVALS = 5
SILENT = (
    "All microphones are silent. Check mute switches, the mixer's capture level, the cable, "
    "'channels', and that the firmware sends the raw microphones."
)


class Failures(NamedTuple):
    """Channels that cannot be used. With ``silent``, none moves, so none can be judged."""

    silent: bool
    dead: list[int]
    noisy: list[int]


def moments(audio: np.ndarray) -> np.ndarray:
    """Return each channel's mean and variance, (2, channels). A constant's variance is 0."""
    rows = np.subtract(audio.T, audio[0, :, None], order="C", dtype=np.result_type(audio, "f4"))
    mean = rows.mean(axis=1).astype(float)
    square = np.einsum("mn,mn->m", rows, rows) / len(audio)
    return np.array([mean + audio[0], np.maximum(square - mean**2, 0)])


def find_failures(
    audio: np.ndarray, were_noisy: Collection[int] = (), power: np.ndarray | None = None
) -> Failures:
    """Judge each channel's level against the largest group of channels that agree.

    In a pause nothing agrees, so a channel that ``were_noisy`` stays so while it is loud.
    ``power`` is each channel's variance, if that is known.
    """
    power = moments(audio)[1] if power is None else power
    if power.max() <= _LOUD * power.min():
        return Failures(not power.any(), [], [])
    group = _largest_group(audio)
    agreed = len(group) > 1
    trusted = np.sort(power[group] if agreed else power[power > 0])
    reference = trusted[3 * len(trusted) // 4 if agreed else len(trusted) // 2]
    dead = power < _DEAD * reference
    noisy = power > max(_LOUD * reference, 4 * trusted[-1] * agreed)
    if not (agreed and 2 * len(group) >= np.sum(~dead)):
        # With so little agreement, a loud channel may just be near a source.
        noisy &= (_DEAD * power > reference) | np.isin(np.arange(len(power)), list(were_noisy))
    return Failures(False, np.flatnonzero(dead).tolist(), np.flatnonzero(noisy).tolist())


def _largest_group(audio: np.ndarray) -> np.ndarray:
    """Return the most channels that are linked by agreement. Of two such groups, the louder."""
    some = audio[:: max(len(audio) // 400, 1)]
    some = some - some.mean(axis=0, dtype=float)
    size = np.linalg.norm(some, axis=0)
    linked = np.abs(some.T @ some) > _AGREEING * np.outer(size, size)
    labels = np.arange(len(size))
    while not np.array_equal(
        lowest := np.where(linked, labels, labels[:, None]).min(axis=1), labels
    ):
        labels = lowest
    score = np.bincount(labels)[labels] + size / (2 * size.max() + 1e-300)
    return np.flatnonzero(labels == labels[np.argmax(score)])


def offset_channels(means: np.ndarray, variances: np.ndarray) -> list[int]:
    """Return the channels whose DC is stronger than their sound, from (stretches, channels).

    Rumble moves the mean of a short stretch too, but not always the same way.
    """
    sound = variances.mean(axis=0) + 9 * means.var(axis=0)
    return np.flatnonzero((means.mean(axis=0) ** 2 > sound) & (sound > 0)).tolist()


def clipped_channels(audio: np.ndarray) -> list[int]:
    """Return the channels whose waveform has flat tops, whatever their full scale is.

    Clipping piles samples up at the peak, in runs. A slow wave lingers just below it too.
    """
    size = np.abs(audio, dtype=np.float32, order="F")
    peak = size.max(axis=0)
    top = size >= peak * (1 - 1e-4)
    if np.count_nonzero(top) < len(peak) + 2:
        return []
    runs = (top[2:] & top[1:-1] & top[:-2]).any(axis=0)
    clipped = []
    for channel in np.flatnonzero(runs & (peak > 1e-3)).tolist():
        piled = np.count_nonzero(top[:, channel])
        shoulder = np.count_nonzero(size[:, channel] >= 0.97 * peak[channel]) - piled
        if piled > 2 * shoulder + 3 and np.ptp(audio[:, channel]) > 0:
            clipped.append(channel)
    return clipped


class ChannelWatch:
    """Judges the channels of a stream five times a second.

    A channel fails, and comes back, only after two intervals agree. One bad block is not
    worth a new filter, and silence changes nothing.
    """

    def __init__(self) -> None:
        #: Dead, non-finite or noisy.
        self.failed: tuple[int, ...] = ()
        self.noisy: tuple[int, ...] = ()
        self.clipped: tuple[int, ...] = ()
        self.offset: tuple[int, ...] = ()
        self.silent = False
        #: The channels that have ever been dead, noisy, clipped, offset or silent.
        self.history: defaultdict[str, set[int]] = defaultdict(set)
        #: The audio of the last second, in intervals. It is replaced whole, for other threads.
        self.recent: tuple[np.ndarray, ...] = ()
        self._blocks: list[np.ndarray] = []
        self._noises: list[np.ndarray] = []
        self._samples = self._channels = 0
        self._suspect: set[int] = set()
        self._moments: deque[np.ndarray] = deque(maxlen=_KEPT_INTERVALS)

    def add(self, audio: np.ndarray, sample_rate: float, noise: np.ndarray | None = None) -> None:
        """Take the next (samples, channels) block, which must not be changed afterwards.

        With loudspeakers, ``noise`` is the block less their sound. Levels are judged on that.
        """
        if audio.shape[1] != self._channels:
            self._channels, self._blocks, self._samples = audio.shape[1], [], 0
            self.failed = self.noisy = self.offset = self.recent = ()
            self._suspect, self._noises = set(), []
            self._moments.clear()
        self._blocks.append(audio)
        if noise is not None:
            self._noises.append(noise)
        self._samples += len(audio)
        if self._samples >= _INTERVAL_SECONDS * sample_rate:
            self._judge(int(self._samples / _INTERVAL_SECONDS / sample_rate + 1e-9))
            self._blocks, self._noises, self._samples = [], [], 0

    def _judge(self, intervals: int) -> None:
        audio = np.asfortranarray(np.concatenate(self._blocks))
        bad: set[int] = set()
        if not max(audio.max(), -audio.min()) < limits.PRESSURE:
            sound = np.abs(audio) < limits.PRESSURE
            starts = np.cumsum([0] + [len(block) for block in self._blocks[:-1]])
            spoilt = np.logical_or.reduceat(~sound, starts, axis=0).mean(axis=0)
            bad = set(np.flatnonzero(spoilt > 0.5).tolist())
            audio = np.where(sound, audio, 0)
        self.clipped = tuple(clipped_channels(audio))
        if len(self._noises) == len(self._blocks):
            # A dead microphone lacks the loudspeakers' sound too, so taking it out would revive it.
            noise = np.concatenate(self._noises)
            audio = np.where(moments(audio)[1] < _DEAD * moments(noise)[1], audio, noise)
        self.recent = (*self.recent[1 - _KEPT_INTERVALS :], audio)
        parts = np.array([moments(part) for part in np.array_split(audio, intervals)])
        power = parts[:, 1].mean(axis=0) + parts[:, 0].var(axis=0)
        self.silent, dead, noisy = find_failures(audio, self.noisy, power)
        bad |= set(self.failed if self.silent else dead + noisy)
        failed = (bad & self._suspect) | (set(self.failed) & (bad | self._suspect))
        self.noisy = tuple(sorted(failed & {*noisy, *self.noisy} - set(dead)))
        self.failed, self._suspect = tuple(sorted(failed)), bad
        self._moments.extend(parts)
        if len(self._moments) > 2 and not self.silent:
            offset = offset_channels(*np.stack(self._moments, axis=1))
            self.offset = tuple(channel for channel in offset if channel not in bad)
        for kind, channels in (
            ("dead", failed - set(self.noisy)),
            ("noisy", self.noisy),
            ("clipped", self.clipped),
            ("offset", self.offset),
            ("silent", range(self._channels * self.silent)),
        ):
            self.history[kind].update(channels)


def name_channels(channels: Collection[int], sources: Sequence[int] = ()) -> str:
    """Return "channels 3, 5", or with a channel map "microphone 3 (source channel 5)"."""
    chosen, plural = sorted(channels), "s" * (len(channels) != 1)
    listed = ", ".join(map(str, chosen))
    if len(sources) <= max(chosen, default=0):
        return f"channel{plural} {listed}"
    mapped = ", ".join(str(sources[channel]) for channel in chosen)
    return f"microphone{plural} {listed} (source channel{plural} {mapped})"
