"""The recent input of a stream, as (channels, samples)."""

from typing import Any

import numpy as np

#: Samples filtered at a time. Longer input is cut up, so that memory stays flat.
PIECE = 4096


class History:
    """The last ``depth`` samples before the newest piece, and that piece.

    The piece has ``count`` samples, and ``position`` came before it. Clearing moves that on.
    """

    def __init__(self, channels: int, depth: int, dtype: Any) -> None:
        self.channels = channels
        self.depth = depth
        self.count = 0
        self.position = 0
        # Spare room, so that the past is moved back only now and then. The odd part keeps rows
        # off a power-of-two stride, at which they would compete for the same cache lines.
        self._stride = 2 * depth + PIECE + 16
        self.buffer = np.zeros((channels, self._stride), dtype)
        self._start = depth
        self._runs: dict[int, np.ndarray] = {}

    def push(self, piece: np.ndarray) -> None:
        """Append at most ``PIECE`` samples."""
        count = piece.shape[1]
        start = self._start + self.count
        if start + count > self._stride:
            self.buffer[:, : self.depth] = self.buffer[:, start - self.depth : start]
            start = self.depth
        self.buffer[:, start : start + count] = piece
        self._start = start
        self.position += self.count
        self.count = count

    def locate(self, samples: np.ndarray) -> np.ndarray:
        """Return what ``delayed`` needs to find these (lag, channel) pairs."""
        return (samples[:, 1] * self._stride + self.depth - samples[:, 0]).astype(np.intp)

    def delayed(self, located: np.ndarray, first: int, count: int) -> np.ndarray:
        """Return ``count`` samples of the piece from ``first``, each row delayed by its lag."""
        runs = self._runs.get(count)
        if runs is None:
            runs = np.lib.stride_tricks.sliding_window_view(self.buffer.ravel(), count)
            self._runs[count] = runs
        return runs[self._start + first - self.depth :][located]

    def latest(self, stop: int, count: int) -> np.ndarray:
        """Return the ``count`` samples before sample ``stop`` of the piece, which may be negative.

        Any from before the depth are zero.
        """
        first = self._start + stop - count
        oldest = self._start - self.depth
        if first >= oldest:
            return self.buffer[:, first : first + count]
        padded = np.zeros((self.channels, count), self.buffer.dtype)
        padded[:, oldest - first :] = self.buffer[:, oldest : max(first + count, oldest)]
        return padded

    def clear(self) -> None:
        """Make the past silent."""
        self.buffer[:] = 0
        self.position += 1


class Earlier(History):
    """A history as it was ``delay`` samples ago, for a filter that starts with as much silence."""

    def __init__(self, history: History, delay: int) -> None:
        self._history = history
        self._delay = delay

    def __getattr__(self, name: str) -> Any:
        return getattr(self._history, name)

    def locate(self, samples: np.ndarray) -> np.ndarray:
        """Find each pair that much earlier."""
        return self._history.locate(samples + (self._delay, 0))

    def latest(self, stop: int, count: int) -> np.ndarray:
        """Return samples that end that much earlier."""
        return self._history.latest(stop - self._delay, count)
