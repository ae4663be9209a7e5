"""Drive blocks that wait for their sample."""

import heapq
import itertools
import threading

import numpy as np

#: The most samples that may wait, in all the blocks together.
_MOST_WAITING = 2**22


class Playout:
    """One thread puts blocks in, and another takes the samples out in order.

    A block whose first sample has passed is dropped whole, and counted in ``late``. Where blocks
    overlap, the one that starts later wins.
    """

    def __init__(self, channels: int) -> None:
        self.channels, self.late = channels, 0
        self._waiting: list[tuple[int, int, np.ndarray]] = []
        self._playing: list[tuple[int, np.ndarray]] = []
        self._lock, self._order = threading.Lock(), itertools.count()
        self._next = self._samples = 0

    def put(self, first: int, audio: np.ndarray) -> None:
        """Have (samples, channels) played from sample ``first`` on."""
        with self._lock:
            if first < self._next or self._samples + len(audio) > _MOST_WAITING:
                self.late += 1
            else:
                heapq.heappush(self._waiting, (first, next(self._order), audio))
                self._samples += len(audio)

    def take(self, first: int, count: int) -> np.ndarray:
        """Return these samples, within full scale, and silence where nothing came in time."""
        output, stop = np.zeros((count, self.channels), np.float32), first + count
        with self._lock:
            self._next = stop
            while self._waiting and self._waiting[0][0] < stop:
                start, _, audio = heapq.heappop(self._waiting)
                self._playing.append((start, audio))
                self._samples -= len(audio)
        for start, audio in self._playing:
            part = audio[max(first - start, 0) : stop - start]
            output[max(start - first, 0) :][: len(part)] = part
        self._playing = [pair for pair in self._playing if pair[0] + len(pair[1]) > stop]
        return np.clip(output, -1, 1, out=output)
