"""Watching the channels of a running stream."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.stream.channels import (
    DEAD,
    Failures,
    Moments,
    clipped_channels,
    find_failures,
    moments,
    offset_channels,
)

_INTERVAL_SECONDS = 0.2
_KEPT_INTERVALS = 5
#: It takes this many intervals to tell an offset from rumble.
_OFFSET_INTERVALS = 3
#: A channel has failed if more than this share of an interval's blocks are not finite on it.
_SPOILT_BLOCKS = 0.5


class ChannelVerdict(NamedTuple):
    """What is wrong with the channels now. ``failed`` ones are dead, non-finite or noisy."""

    failed: tuple[int, ...] = ()
    noisy: tuple[int, ...] = ()
    clipped: tuple[int, ...] = ()
    offset: tuple[int, ...] = ()
    silent: bool = False

    @property
    def dead(self) -> set[int]:
        """The failed channels that are not noisy."""
        return set(self.failed) - set(self.noisy)


class _Interval:
    """The blocks since the last judgement, as heard and less the loudspeakers' sound."""

    def __init__(self) -> None:
        self.heard: list[np.ndarray] = []
        self.noise: list[np.ndarray] = []
        self.samples = 0

    def finite_audio(self) -> tuple[np.ndarray, set[int]]:
        """Return what was heard with corrupt samples as zero, and the channels that they spoil."""
        audio = np.asfortranarray(np.concatenate(self.heard))
        if max(audio.max(), -audio.min()) < limits.PRESSURE:
            return audio, set()
        sound = np.abs(audio) < limits.PRESSURE
        starts = np.cumsum([0] + [len(block) for block in self.heard[:-1]])
        spoilt_share = np.logical_or.reduceat(~sound, starts, axis=0).mean(axis=0)
        spoilt = set(np.flatnonzero(spoilt_share > _SPOILT_BLOCKS).tolist())
        return np.where(sound, audio, 0), spoilt

    def without_loudspeakers(self, audio: np.ndarray) -> np.ndarray:
        """Return the noise alone, if it is known for every block, and otherwise ``audio``."""
        if len(self.noise) != len(self.heard):
            return audio
        noise = np.concatenate(self.noise)
        # A dead microphone lacks the loudspeakers' sound too, so taking it out would revive it.
        dead = moments(audio).variance < DEAD * moments(noise).variance
        return np.where(dead, audio, noise)


class ChannelWatch:
    """Judges the channels of a stream five times a second.

    A channel fails, and comes back, only after two intervals agree. One bad block is not
    worth a new filter, and silence changes nothing. ``verdict`` and ``recent`` are replaced
    whole, so other threads may read them.
    """

    def __init__(self) -> None:
        #: The channels that have ever been dead, noisy, clipped, offset or silent.
        self.history: defaultdict[str, set[int]] = defaultdict(set)
        self.verdict = ChannelVerdict()
        #: The audio of the last second, in intervals.
        self.recent: tuple[np.ndarray, ...] = ()
        self._channels = 0
        self._interval = _Interval()
        self._bad_before: set[int] = set()
        self._moments: deque[Moments] = deque(maxlen=_KEPT_INTERVALS)

    def add(self, audio: np.ndarray, sample_rate: float, noise: np.ndarray | None = None) -> None:
        """Take the next (samples, channels) block, which must not be changed afterwards.

        With loudspeakers, ``noise`` is the block less their sound. Levels are judged on that.
        """
        if audio.shape[1] != self._channels:
            self._start(audio.shape[1])
        interval = self._interval
        interval.heard.append(audio)
        if noise is not None:
            interval.noise.append(noise)
        interval.samples += len(audio)
        if interval.samples >= _INTERVAL_SECONDS * sample_rate:
            # One long block may hold several intervals.
            self._judge(int(interval.samples / _INTERVAL_SECONDS / sample_rate + 1e-9))
            self._interval = _Interval()

    def _start(self, channels: int) -> None:
        self._channels = channels
        self.verdict = self.verdict._replace(failed=(), noisy=(), offset=())
        self.recent = ()
        self._interval = _Interval()
        self._bad_before = set()
        self._moments.clear()

    def _judge(self, intervals: int) -> None:
        heard, spoilt = self._interval.finite_audio()
        audio = self._interval.without_loudspeakers(heard)
        self.recent = (*self.recent[1 - _KEPT_INTERVALS :], audio)
        parts = [moments(part) for part in np.array_split(audio, intervals)]
        self._moments.extend(parts)
        means, variances = np.array(parts).swapaxes(0, 1)
        power = variances.mean(axis=0) + means.var(axis=0)

        found = find_failures(audio, self.verdict.noisy, power)
        bad = spoilt | set(self.verdict.failed if found.silent else found.dead + found.noisy)
        failed = self._confirm(bad)
        noisy = failed & {*found.noisy, *self.verdict.noisy} - set(found.dead)
        self.verdict = ChannelVerdict(
            failed=tuple(sorted(failed)),
            noisy=tuple(sorted(noisy)),
            clipped=tuple(clipped_channels(heard)),
            offset=self._offset(found, bad),
            silent=found.silent,
        )
        self._remember(self.verdict)

    def _confirm(self, bad: set[int]) -> set[int]:
        """Return the failed channels, given those that look ``bad`` in this interval."""
        twice_bad = bad & self._bad_before
        not_yet_back = set(self.verdict.failed) & (bad | self._bad_before)
        self._bad_before = bad
        return twice_bad | not_yet_back

    def _offset(self, found: Failures, bad: set[int]) -> tuple[int, ...]:
        if found.silent or len(self._moments) < _OFFSET_INTERVALS:
            return self.verdict.offset
        return tuple(channel for channel in offset_channels(self._moments) if channel not in bad)

    def _remember(self, verdict: ChannelVerdict) -> None:
        self.history["dead"].update(verdict.dead)
        self.history["noisy"].update(verdict.noisy)
        self.history["clipped"].update(verdict.clipped)
        self.history["offset"].update(verdict.offset)
        if verdict.silent:
            self.history["silent"].update(range(self._channels))
