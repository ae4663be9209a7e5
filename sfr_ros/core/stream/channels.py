"""Telling dead and clipped channels from sound ones."""

import numpy as np

from sfr_ros.core import limits

#: A channel this far below the louder quarter of the array is dead: −30 dB.
_DEAD = 1e-3
_INTERVAL_SECONDS = 0.2


def dead_channels(audio: np.ndarray) -> list[int] | None:
    """Return the channels that do not move while the others do, or None if all are still."""
    power = np.subtract(audio, audio[0], dtype=float, order="F").var(axis=0)
    reference = np.sort(power)[3 * len(power) // 4]
    return np.flatnonzero(power < _DEAD * reference).tolist() if reference > 0 else None


def clipped_channels(audio: np.ndarray) -> list[int]:
    """Return the channels whose waveform has flat tops, whatever their full scale is.

    Clipping piles samples up at the peak, in runs. A slow wave lingers just below it too.
    """
    size = np.abs(audio, dtype=np.float32, order="F")
    peak = size.max(axis=0)
    top = size >= peak * (1 - 1e-4)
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
        self.failed: tuple[int, ...] = ()
        self.clipped: tuple[int, ...] = ()
        self.ever_failed: set[int] = set()
        self.ever_clipped: set[int] = set()
        self._blocks: list[np.ndarray] = []
        self._samples = self._channels = 0
        self._suspect: set[int] = set()

    def add(self, audio: np.ndarray, sample_rate: float) -> None:
        """Take the next (samples, channels) block, which must not be changed afterwards."""
        if audio.shape[1] != self._channels:
            self._channels, self._blocks, self._samples = audio.shape[1], [], 0
            self.failed, self._suspect = (), set()
        self._blocks.append(audio)
        self._samples += len(audio)
        if self._samples >= _INTERVAL_SECONDS * sample_rate:
            self._judge()
            self._blocks, self._samples = [], 0

    def _judge(self) -> None:
        audio = np.concatenate(self._blocks)
        bad: set[int] = set()
        if not np.abs(audio).max() < limits.PRESSURE:
            sound = np.abs(audio) < limits.PRESSURE
            starts = np.cumsum([0] + [len(block) for block in self._blocks[:-1]])
            spoilt = np.logical_or.reduceat(~sound, starts, axis=0).mean(axis=0)
            bad = set(np.flatnonzero(spoilt > 0.5).tolist())
            audio = np.where(sound, audio, 0)
        self.clipped = tuple(clipped_channels(audio))
        dead = dead_channels(audio)
        bad |= set(self.failed if dead is None else dead)
        failed = (bad & self._suspect) | (set(self.failed) & (bad | self._suspect))
        self.failed, self._suspect = tuple(sorted(failed)), bad
        self.ever_failed |= failed
        self.ever_clipped.update(self.clipped)


def name_channels(channels: tuple[int, ...] | list[int]) -> str:
    """Return "channel 3" or "channels 3, 5", counting from 0."""
    return f"channel{'s' * (len(channels) != 1)} {', '.join(map(str, channels))}"
