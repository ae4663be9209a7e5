"""The ways to apply a filter to a history. Audio here is (channels, samples)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfr_ros.core.fft import fast_length, irfft, rfft
from sfr_ros.core.stream.history import History

#: The direct form gathers this many samples at a time, few enough for the processor's cache.
_GATHERED = 256
#: Up to this length, a product with the DFT matrix is quicker than a call of the FFT.
_SMALL_DFT = 128
#: Up to this many elements, a frequency's matrix is not worth a call of BLAS.
_SMALL_PRODUCT = 128
#: A new piece size must come this many times in a row to be worth a new plan.
_SETTLED = 4


class Kernel:
    """Selected (lag, channel) samples, and the matrices that in turn make the output of them.

    The first matrix is applied directly or through the FFT, whichever costs less.
    """

    def __init__(self, samples: np.ndarray, matrices: Sequence[np.ndarray]) -> None:
        self._samples, self._matrices, self._later = samples, matrices, matrices[1:]
        self._history: History | None = None
        self._planned = self._latest = self._repeats = 0
        self._first: Direct | Partitioned | OverlapSave

    def apply(self, history: History) -> np.ndarray:
        """Return the output for the newest piece, shape (P, N)."""
        if history.count != self._planned or history is not self._history:
            self._review(history)
        signal = self._first.apply()
        for matrix in self._later:
            signal = matrix.dot(signal)
        return signal

    def _review(self, history: History) -> None:
        count = history.count
        self._repeats, self._latest = self._repeats * (count == self._latest) + 1, count
        if history is not self._history or self._repeats >= _SETTLED or count > 4 * self._planned:
            self._history, self._planned, self._repeats = history, count, 0
            form = _cheaper(self._samples, len(self._matrices[0]), history)
            self._first = form(history, self._samples, self._matrices[0])


class Direct:
    """One copy for each selected sample, and one matrix product."""

    def __init__(self, history: History, samples: np.ndarray, matrix: np.ndarray) -> None:
        self._history, self._located, self._matrix = history, history.locate(samples), matrix

    def apply(self) -> np.ndarray:
        """Return the output for the newest piece."""
        history, count = self._history, self._history.count
        if count <= _GATHERED:
            return self._matrix.dot(history.delayed(self._located, 0, count))
        spans = [(n, min(_GATHERED, count - n)) for n in range(0, count, _GATHERED)]
        return np.hstack([self._matrix.dot(history.delayed(self._located, *s)) for s in spans])


class OverlapSave:
    """One transform of the piece and its past, for pieces as long as the filter or longer."""

    def __init__(self, history: History, samples: np.ndarray, matrix: np.ndarray) -> None:
        self._history = history
        self._hop, self._window, _, self._length = _partition(samples, history.count)
        self._spectra = rfft(_taps(samples, matrix, history.channels, self._window), self._length)

    def apply(self) -> np.ndarray:
        """Return the output for the newest piece."""
        history, outputs = self._history, []
        for start in range(0, max(history.count, 1), self._hop):
            count = min(self._hop, history.count - start)
            spectrum = rfft(history.latest(start + count, self._window + count), self._length)
            output = irfft((self._spectra * spectrum).sum(axis=1), self._length)
            outputs.append(output[:, self._window : self._window + count])
        return outputs[0] if len(outputs) == 1 else np.hstack(outputs)


class Partitioned:
    """Uniformly partitioned overlap-save convolution, with no delay.

    The hop is the size of the pieces. One that does not fill a hop is padded with zeros and
    transformed again when more comes. The spectra of earlier hops are only a cache of the history,
    so a swap or a gap needs nothing special.
    """

    def __init__(self, history: History, samples: np.ndarray, matrix: np.ndarray) -> None:
        self._history, channels = history, history.channels
        self._hop, self._part, self._parts, self._length = _partition(samples, history.count)
        taps = _taps(samples, matrix, channels, self._parts * self._part)
        spectra = rfft(taps.reshape(-1, channels, self._parts, self._part), self._length)
        spectra = spectra.swapaxes(1, 2).reshape(len(matrix), self._parts * channels, -1)
        # Both are indexed (…, frequency). In memory that comes first, if BLAS is to multiply them.
        self._small = spectra[..., 0].size <= _SMALL_PRODUCT
        # Each spectrum is stored twice, so that the latest ones are always one slice.
        line = np.zeros((2 * spectra.shape[1], spectra.shape[2]), spectra.dtype)
        self._spectra, self._line = (
            np.ascontiguousarray(each)
            if self._small
            else np.moveaxis(np.moveaxis(each, -1, 0).copy(), 0, -1)
            for each in (spectra, line)
        )
        self._past = self._line.reshape(2, self._parts, channels, -1)
        self._frame = np.zeros((channels, self._length), matrix.dtype)
        self._slot = self._filled = 0
        self._next = -1
        self._dft: Any = (
            _dft_matrices(self._length, matrix.dtype) if self._length <= _SMALL_DFT else None
        )

    def apply(self) -> np.ndarray:
        """Return the output for the newest piece."""
        history, outputs, done = self._history, [], 0
        if history.position != self._next:
            self._prime()
        self._next = history.position + history.count
        while done < history.count:
            count = min(history.count - done, self._hop - self._filled)
            start, done = self._part + self._filled, done + count
            self._store(history.latest(done, start + count))
            outputs.append(self._inverse(self._product())[:, start : start + count])
            self._filled = (self._filled + count) % self._hop
            self._slot = (self._slot - (not self._filled)) % self._parts
        return (
            outputs[0]
            if len(outputs) == 1
            else np.hstack(outputs or [self._spectra[:, 0, :0].real])
        )

    def _prime(self) -> None:
        """Start a hop at the newest piece, and transform the earlier hops from the history."""
        for self._slot in range(self._parts - 1, 0, -1):  # noqa: B020
            self._store(self._history.latest(self._hop * (1 - self._slot), self._part + self._hop))
        self._slot = self._filled = 0

    def _store(self, signal: np.ndarray) -> None:
        if signal.shape[1] < self._length:
            self._frame[:, : signal.shape[1]], self._frame[:, signal.shape[1] :] = signal, 0
            signal = self._frame
        spectrum = signal.dot(self._dft[0]).view(self._past.dtype) if self._dft else rfft(signal)
        self._past[:, self._slot] = spectrum

    def _product(self) -> np.ndarray:
        first = self._slot * self._history.channels
        latest = self._line[first : first + self._spectra.shape[1]]
        if self._small:
            return (self._spectra * latest).sum(axis=1)
        return (self._spectra.transpose(2, 0, 1) @ latest.T[:, :, None])[:, :, 0].T

    def _inverse(self, spectrum: np.ndarray) -> np.ndarray:
        if self._dft:
            return np.ascontiguousarray(spectrum).view(self._frame.dtype).dot(self._dft[1])
        return irfft(spectrum, self._length)


def _taps(samples: np.ndarray, matrix: np.ndarray, channels: int, lags: int) -> np.ndarray:
    taps = np.zeros((len(matrix), channels, lags), matrix.dtype)
    taps[:, samples[:, 1], samples[:, 0]] = matrix
    return taps


def _partition(samples: np.ndarray, count: int) -> tuple[int, int, int, int]:
    """Return the hop, the length and number of the filter's parts, and the length of the DFT."""
    window, hop = int(samples[:, 0].max()) + 1, count * -(-16 // max(count, 1)) or 16
    part = min(hop, window)
    return hop, part, -(-window // part), fast_length(hop + part)


def _cheaper(
    samples: np.ndarray, outputs: int, history: History
) -> type[Direct | Partitioned | OverlapSave]:
    """Compare rough times in nanoseconds, as measured on an x86-64 core."""
    count, channels = history.count, history.channels
    _, _, parts, length = _partition(samples, count)
    direct = len(samples) * (8 * -(-count // _GATHERED) + count * (0.25 + 0.03 * outputs))
    transforms = 0.4 * (channels + outputs) * length * np.log2(length)
    products = length / 2 * (100 + 1.0 * outputs * parts * channels)
    # A close call goes to the direct form, which needs no spectra of the filter.
    if direct < 1.3 * (12_000 + transforms + products):
        return Direct
    return Partitioned if parts > 1 else OverlapSave


def _dft_matrices(length: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the real matrices of the DFT and its inverse, with Re and Im interleaved."""
    forward = rfft(np.eye(length, dtype=dtype))
    inverse = irfft(np.eye(2 * forward.shape[1], dtype=dtype).view(forward.dtype), length)
    return forward.view(dtype), inverse
