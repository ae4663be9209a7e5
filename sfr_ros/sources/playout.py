"""Drive blocks that wait for their sample."""

import heapq
import itertools
import math
import threading
from collections.abc import Sequence

import numpy as np

from sfr_ros.streaming.fractional_delay import REACH, between

#: The most samples that may wait, in all the blocks together.
_MOST_WAITING = 2**22


class _Queue:
    """Where blocks overlap, the one that starts later wins."""

    def __init__(self, channels: int) -> None:
        self.samples = 0
        self._channels = channels
        self._waiting: list[tuple[int, int, np.ndarray]] = []
        self._playing: list[tuple[int, np.ndarray]] = []
        self._order = itertools.count()

    def put(self, first: int, audio: np.ndarray) -> None:
        heapq.heappush(self._waiting, (first, next(self._order), audio))
        self.samples += len(audio)

    def take(self, first: int, stop: int) -> np.ndarray:
        output = np.zeros((stop - first, self._channels), np.float32)
        while self._waiting and self._waiting[0][0] < stop:
            start, _, audio = heapq.heappop(self._waiting)
            self._playing.append((start, audio))
            self.samples -= len(audio)
        for start, audio in self._playing:
            part = audio[max(first - start, 0) : stop - start]
            output[max(start - first, 0) :][: len(part)] = part
        self._playing = [pair for pair in self._playing if pair[0] + len(pair[1]) > stop]
        return np.clip(output, -1, 1, out=output)


class Playout:
    """One thread puts blocks in, and another takes the samples out in order.

    A block whose first sample has passed is dropped whole, and counted in ``late`` unless it is
    silent. Where the card's round trip has grown since the paths were measured, each channel goes
    out that much before its sample, so that the paths still hold.
    """

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.late = 0
        self._lock = threading.Lock()
        self._queue = _Queue(channels)
        self._advances = np.zeros(channels)
        # The drive that has left the queue, up to sample ``_next``.
        self._drive = np.zeros((0, channels), np.float32)
        self._next = 0

    def put(self, first: int, audio: np.ndarray) -> None:
        """Have (samples, channels) played from sample ``first`` on."""
        with self._lock:
            if first >= self._next and self._queue.samples + len(audio) <= _MOST_WAITING:
                self._queue.put(first, audio)
            elif audio.any():
                self.late += 1

    def hush(self, fade: int) -> None:
        """Fade out within this many samples, and drop all that waits."""
        with self._lock:
            last = self._queue.take(self._next, self._next + fade)
            self._queue = _Queue(self.channels)
            self._queue.put(self._next, last * np.linspace(1, 0, fade, dtype=np.float32)[:, None])

    def advance(self, samples: Sequence[float]) -> None:
        """Send each channel out this many samples early. Fractions and negative values count."""
        with self._lock:
            self._advances = np.array(samples, float)

    def take(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the drive at these samples, and what the converter must get at them."""
        with self._lock:
            advances = self._advances
            if not advances.any():
                drive = self._stretch(first, first + count)
                return drive, drive
            before = max(REACH - math.floor(advances.min()), 0)
            after = max(REACH + math.ceil(advances.max()), 0)
            drive = self._stretch(first - before, first + count + after)
        shifted = [
            between(channel, before + advance, count)
            for channel, advance in zip(drive.T, advances, strict=True)
        ]
        return drive[before : before + count], np.clip(np.column_stack(shifted), -1, 1)

    def _stretch(self, start: int, stop: int) -> np.ndarray:
        """Return the drive at these samples, and forget what is older."""
        kept = max(self._next - start, 0)
        past = self._drive[max(len(self._drive) - kept, 0) :]
        silence = np.zeros((kept - len(past), self.channels), np.float32)
        fresh_from = max(self._next, start)
        self._next = max(self._next, stop)
        self._drive = np.concatenate([silence, past, self._queue.take(fresh_from, self._next)])
        return self._drive[: stop - start]
