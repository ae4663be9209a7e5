"""Watching the channels of a running stream."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.quality.channels.findings import Fault, Finding
from sfr_ros.quality.channels.unrelated import unrelated_channels
from sfr_ros.quality.channels.waveform import (
    DEAD,
    Failures,
    Moments,
    clipped_channels,
    find_failures,
    moments,
    offset_channels,
)
from sfr_ros.util import limits

INTERVAL_SECONDS = 0.2
_INTERVALS_PER_SECOND = 5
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

    def findings(self) -> list[Finding]:
        """Return it as the check of the channels would."""
        by_fault = {
            Fault.DEAD: tuple(sorted(self.dead)),
            Fault.NOISY: self.noisy,
            Fault.CLIPPED: self.clipped,
            Fault.OFFSET: self.offset,
        }
        found = [Finding(fault, channels) for fault, channels in by_fault.items() if channels]
        return found + [Finding(Fault.SILENT)] * self.silent


class Heard(NamedTuple):
    """The latest sound of a stream in intervals, and how many samples it has had in all."""

    intervals: tuple[np.ndarray, ...] = ()
    samples: int = 0

    def last(self, samples: float) -> np.ndarray:
        """Return the fewest latest intervals that hold so many samples, joined."""
        newest_first = np.cumsum([len(each) for each in reversed(self.intervals)])
        needed = int(np.searchsorted(newest_first, samples)) + 1
        return np.concatenate(self.intervals[-needed:])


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
    worth a new filter, and silence changes nothing. ``verdict`` and ``heard`` are replaced
    whole, so other threads may read them. ``heard`` has ``kept_seconds``, or at least one interval.
    """

    def __init__(self, kept_seconds: float) -> None:
        self._kept_seconds = kept_seconds
        #: The channels that have ever had each fault.
        self.history: defaultdict[Fault, set[int]] = defaultdict(set)
        self.verdict = ChannelVerdict()
        self.heard = Heard()
        #: With this, a channel that lacks its neighbours' sound has failed, whatever its level.
        self.array: Array | None = None
        self._unrelated: list[int] = []
        self._channels = 0
        self._interval = _Interval()
        self._bad_before: set[int] = set()
        self._moments: deque[Moments] = deque(maxlen=_INTERVALS_PER_SECOND)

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
        if interval.samples >= INTERVAL_SECONDS * sample_rate:
            # One long block may hold several intervals.
            self._judge(int(interval.samples / INTERVAL_SECONDS / sample_rate + 1e-9))
            self._interval = _Interval()

    def flush(self) -> None:
        """Add the end of a stream to ``heard``. It is too short to judge."""
        if self._interval.samples:
            self._keep(self._interval.without_loudspeakers(self._interval.finite_audio()[0]), 1)
            self._interval = _Interval()

    def _keep(self, audio: np.ndarray, intervals: int) -> None:
        count = max(math.ceil(self._kept_seconds * _INTERVALS_PER_SECOND / intervals), 1)
        self.heard = Heard((*self.heard.intervals, audio)[-count:], self.heard.samples + len(audio))

    def _start(self, channels: int) -> None:
        self._channels = channels
        self.verdict = self.verdict._replace(failed=(), noisy=(), offset=())
        self.heard = Heard()
        self._unrelated = []
        self._interval = _Interval()
        self._bad_before = set()
        self._moments.clear()

    def _judge(self, intervals: int) -> None:
        heard, spoilt = self._interval.finite_audio()
        audio = self._interval.without_loudspeakers(heard)
        self._keep(audio, intervals)
        parts = [moments(part) for part in np.array_split(audio, intervals)]
        self._moments.extend(parts)
        means, variances = np.array(parts).swapaxes(0, 1)
        power = variances.mean(axis=0) + means.var(axis=0)

        found = find_failures(audio, self.verdict.noisy, power)
        bad = spoilt | set(self.verdict.failed if found.silent else found.dead + found.noisy)
        failed = self._confirm(bad | set(self._still_unrelated(audio, bad)))
        noisy = failed & {*found.noisy, *self.verdict.noisy} - set(found.dead)
        self.verdict = ChannelVerdict(
            failed=tuple(sorted(failed)),
            noisy=tuple(sorted(noisy)),
            clipped=tuple(clipped_channels(heard)),
            offset=self._offset(found, bad),
            silent=found.silent,
        )
        self._remember(self.verdict)

    def _still_unrelated(self, audio: np.ndarray, bad: set[int]) -> list[int]:
        """Where the sound is too weak to tell, the last answer stands."""
        array = self.array
        if array is None or len(array.microphones) != self._channels:
            return []
        working = [m for m in range(self._channels) if m not in bad]
        found = unrelated_channels(audio[:, working], array.only(working))
        if found is not None:
            self._unrelated = [working[index] for index in found]
        return self._unrelated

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
        for finding in verdict.findings():
            self.history[finding.fault].update(finding.channels or range(self._channels))
