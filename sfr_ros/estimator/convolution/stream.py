"""Running a filter over blocks of any size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sfr_ros.estimator.convolution.history import PIECE, History
from sfr_ros.estimator.convolution.kernels import Kernel
from sfr_ros.estimator.model.loudspeakers import leading_silence
from sfr_ros.util.errors import SfrError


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
        self._kernel = exact
        self._fast = fast
        self._started = False

    def checked(self, block: Any) -> np.ndarray:
        """Return ``block`` as an array, or refuse it."""
        block = np.asarray(block)
        channels = self._history.channels
        if block.ndim != 2 or block.shape[1] != channels or block.dtype.kind not in "fiu":
            raise SfrError(
                f"A block must be real numbers of shape (samples, {channels} microphones), "
                f"not {block.dtype} of shape {block.shape}."
            )
        return block

    def process(self, block: Any) -> np.ndarray:
        """Filter the next (N, channels) block. A float32 first block selects the fast path."""
        block = self.checked(block)
        if not self._started and len(block):
            self._started = True
            if block.dtype == np.float32:
                self._history = History(self._history.channels, self._history.depth, np.float32)
                self._kernel = self._fast()
        outputs = []
        for piece in pieces(block.T):
            self._history.push(piece)
            outputs.append(self._kernel.apply(self._history))
        return join(outputs).T


def padded_alike(*all_taps: np.ndarray, least: int = 0) -> list[np.ndarray]:
    """Return each (lags, outputs, inputs) array with as many lags as the longest, or ``least``."""
    lags = max(least, *map(len, all_taps))
    return [np.pad(taps, ((0, lags - len(taps)), (0, 0), (0, 0))) for taps in all_taps]


def as_weights(taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (lags, outputs, inputs) taps as every (lag, input) pair, and their weights."""
    lags, outputs, inputs = taps.shape
    samples = np.column_stack(np.divmod(np.arange(lags * inputs), inputs))
    return samples, taps.swapaxes(0, 1).reshape(outputs, -1)


def dense_kernel(taps: np.ndarray, dtype: Any) -> Kernel:
    """Return the kernel of (lags, outputs, inputs) taps."""
    delay = leading_silence(taps)
    samples, weights = as_weights(taps[delay:])
    return Kernel(samples, [np.ascontiguousarray(weights, dtype)], delay)


def dense_stream(taps: np.ndarray) -> Stream:
    """Return a stream through (lags, outputs, inputs) taps."""
    lags, _, inputs = taps.shape
    return Stream(inputs, lags, dense_kernel(taps, float), lambda: dense_kernel(taps, np.float32))


def convolve(taps: np.ndarray, audio: np.ndarray) -> np.ndarray:
    """Filter (samples, inputs) from silence."""
    return dense_stream(taps).process(audio)
