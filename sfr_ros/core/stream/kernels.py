"""Running a filter over blocks. Inside this module audio is (channels, samples)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfr_ros.core.errors import SfrError

#: Samples filtered at a time. Longer input is cut up, so that memory stays flat.
PIECE = 256


class History:
    """The last ``depth`` samples before the newest piece, and that piece."""

    def __init__(self, channels: int, depth: int, dtype: Any) -> None:
        self.channels, self.depth = channels, depth
        # Spare room, so that the past is moved back only now and then. The odd part keeps rows
        # off a power-of-two stride, at which they would compete for the same cache lines.
        self._stride = 2 * depth + 4 * PIECE + 16
        self.buffer = np.zeros((channels, self._stride), dtype)
        self._start = self._end = depth
        self._count = -1

    def push(self, piece: np.ndarray) -> None:
        """Append at most ``PIECE`` samples."""
        buffer, depth, count = self.buffer, self.depth, piece.shape[1]
        if self._end + count > self._stride:
            buffer[:, :depth] = buffer[:, self._end - depth : self._end]
            self._end = depth
        self._start, self._end = self._end, self._end + count
        buffer[:, self._start : self._end] = piece
        if count != self._count:
            self._count = count
            self._runs = np.lib.stride_tricks.sliding_window_view(buffer.ravel(), count)

    def locate(self, samples: np.ndarray) -> np.ndarray:
        """Return what ``delayed`` needs to find these (lag, channel) pairs."""
        return (samples[:, 1] * self._stride + self.depth - samples[:, 0]).astype(np.intp)

    def delayed(self, located: np.ndarray) -> np.ndarray:
        """Return the newest piece of each channel, delayed by its lag: one copy a row, (K, N)."""
        return self._runs[self._start - self.depth :][located]

    def clear(self) -> None:
        """Make the past silent."""
        self.buffer[:] = 0


class Kernel:
    """Selected samples and the matrices that turn them into pressure."""

    def __init__(self, samples: np.ndarray, matrices: Sequence[np.ndarray]) -> None:
        self._samples, self._matrices = samples, matrices
        self._history: History | None = None

    def apply(self, history: History) -> np.ndarray:
        """Return the output for the newest piece, shape (P, N)."""
        if history is not self._history:
            self._history, self._located = history, history.locate(self._samples)
        signal = history.delayed(self._located)
        for matrix in self._matrices:
            signal = matrix.dot(signal)
        return signal


def pieces(block: np.ndarray) -> list[np.ndarray]:
    """Cut a block into pieces that a ``History`` takes."""
    if block.shape[1] <= PIECE:
        return [block]
    return [block[:, start : start + PIECE] for start in range(0, block.shape[1], PIECE)]


def join(outputs: list[np.ndarray]) -> np.ndarray:
    """Put the outputs of ``pieces`` together again."""
    return outputs[0] if len(outputs) == 1 else np.concatenate(outputs, axis=1)


class Stream:
    """A filter with its input history."""

    def __init__(
        self, channels: int, window: int, exact: Kernel, fast: Callable[[], Kernel]
    ) -> None:
        self._history = History(channels, window - 1, np.float64)
        self._kernel, self._fast = exact, fast
        self._started = False

    def process(self, block: Any) -> np.ndarray:
        """Filter the next block: (N, microphones) in, (N, targets) out, for any N.

        The first block sets the precision. float32 takes the fast path, which the nodes use.
        Anything else is filtered in float64.
        """
        block = np.asarray(block)
        channels = self._history.channels
        if block.ndim != 2 or block.shape[1] != channels or block.dtype.kind not in "fiu":
            raise SfrError(
                f"A block must be real numbers of shape (samples, {channels} microphones), "
                f"not {block.dtype} of shape {block.shape}."
            )
        if not self._started and len(block):
            self._started = True
            if block.dtype == np.float32:
                self._history = History(channels, self._history.depth, np.float32)
                self._kernel = self._fast()
        outputs = []
        for piece in pieces(block.T):
            self._history.push(piece)
            outputs.append(self._kernel.apply(self._history))
        return join(outputs).T
