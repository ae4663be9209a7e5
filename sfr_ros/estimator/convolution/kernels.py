"""The ways to apply a filter to a history. Audio here is (channels, samples)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.convolution.history import Earlier, History
from sfr_ros.util.fft import fast_length, irfft, rfft

#: The direct form gathers this many samples at a time, few enough for the processor's cache.
_GATHERED = 256
#: Up to this length, a product with the DFT matrix is quicker than a call of the FFT.
_SMALL_DFT = 128
#: Up to this many elements, a frequency's matrix is not worth a call of BLAS.
_SMALL_PRODUCT = 128
#: The shortest hop that is worth a transform, in samples.
_LEAST_HOP = 16
#: A new piece size is worth a new plan once it has come this many times in a row, or at once if
#: it is this many times longer.
_SETTLED = 4
_FAR_LONGER = 4

# Rough times in nanoseconds, as measured on an x86-64 core.
_NS_A_ROW_GATHERED = 8
_NS_A_SAMPLE_COPIED = 0.25
_NS_A_MULTIPLICATION = 0.03
_NS_OF_FFT_CALLS = 12_000
_NS_AN_FFT_STEP = 0.4
_NS_A_BIN = 100
_NS_A_COMPLEX_PRODUCT = 1.0
#: A close call goes to the direct form, which needs no spectra of the filter.
_DIRECT_ALLOWANCE = 1.3


class Kernel:
    """Selected (lag, channel) samples, and the matrices that in turn make the output of them.

    The first matrix is applied directly or through the FFT, whichever costs less. Every lag is
    ``delay`` samples longer, at no cost.
    """

    def __init__(self, samples: np.ndarray, matrices: Sequence[np.ndarray], delay: int = 0) -> None:
        self._delay = delay
        self._samples = samples
        self._first_matrix, *self._later_matrices = matrices
        self._history: History | None = None
        self._planned_count = 0
        self._latest_count = 0
        self._repeats = 0
        self.form: Direct | Partitioned | OverlapSave

    def apply(self, history: History) -> np.ndarray:
        """Return the output for the newest piece, shape (P, N)."""
        if history.count != self._planned_count or history is not self._history:
            self._review(history)
        signal = self.form.apply()
        for matrix in self._later_matrices:
            signal = matrix.dot(signal)
        return signal

    def _review(self, history: History) -> None:
        """Choose the form again, if this piece's size makes that worth its cost."""
        count = history.count
        self._repeats = self._repeats + 1 if count == self._latest_count else 1
        self._latest_count = count
        worthwhile = self._repeats >= _SETTLED or count > _FAR_LONGER * self._planned_count
        if worthwhile or history is not self._history:
            self._history = history
            self._planned_count = count
            self._repeats = 0
            form = _cheaper(self._samples, len(self._first_matrix), history)
            seen = Earlier(history, self._delay) if self._delay else history
            self.form = form(seen, self._samples, self._first_matrix)


class Direct:
    """One copy for each selected sample, and one matrix product."""

    def __init__(self, history: History, samples: np.ndarray, matrix: np.ndarray) -> None:
        self._history = history
        self._located = history.locate(samples)
        self._matrix = matrix

    def apply(self) -> np.ndarray:
        """Return the output for the newest piece."""
        history = self._history
        count = history.count
        if count <= _GATHERED:
            return self._matrix.dot(history.delayed(self._located, 0, count))
        spans = [(n, min(_GATHERED, count - n)) for n in range(0, count, _GATHERED)]
        return np.hstack([self._matrix.dot(history.delayed(self._located, *s)) for s in spans])


class _Partition(NamedTuple):
    """The hop, the length and number of the filter's parts, and the length of the DFT."""

    hop: int
    part: int
    parts: int
    length: int


class OverlapSave:
    """One transform of the piece and its past, for pieces as long as the filter or longer."""

    def __init__(self, history: History, samples: np.ndarray, matrix: np.ndarray) -> None:
        self._history = history
        self._sizes = _partition(samples, history.count)
        taps = _taps(samples, matrix, history.channels, self._sizes.part)
        self._spectra = rfft(taps, self._sizes.length)

    def apply(self) -> np.ndarray:
        """Return the output for the newest piece."""
        history = self._history
        hop, window, _, length = self._sizes
        outputs = []
        for start in range(0, max(history.count, 1), hop):
            count = min(hop, history.count - start)
            spectrum = rfft(history.latest(start + count, window + count), length)
            output = irfft((self._spectra * spectrum).sum(axis=1), length)
            outputs.append(output[:, window : window + count])
        return outputs[0] if len(outputs) == 1 else np.hstack(outputs)


class _Transform:
    """The real DFT of one length and its inverse, by the FFT or by a matrix."""

    def __init__(self, channels: int, length: int, dtype: Any) -> None:
        self._length = length
        self._padded = np.zeros((channels, length), dtype)
        self._by_matrix = length <= _SMALL_DFT
        if self._by_matrix:
            # Both matrices are real, with Re and Im interleaved.
            forward = rfft(np.eye(length, dtype=dtype))
            self._complex = forward.dtype
            self._forward = forward.view(dtype)
            self._inverse = irfft(
                np.eye(2 * forward.shape[1], dtype=dtype).view(forward.dtype), length
            )

    def forward(self, signal: np.ndarray) -> np.ndarray:
        count = signal.shape[1]
        if count < self._length:
            self._padded[:, :count] = signal
            self._padded[:, count:] = 0
            signal = self._padded
        if self._by_matrix:
            return signal.dot(self._forward).view(self._complex)
        return rfft(signal)

    def inverse(self, spectrum: np.ndarray) -> np.ndarray:
        if self._by_matrix:
            return np.ascontiguousarray(spectrum).view(self._padded.dtype).dot(self._inverse)
        return irfft(spectrum, self._length)


class _DelayLine:
    """The spectra of the latest hops, and their product with those of the filter's parts."""

    def __init__(self, spectra: np.ndarray) -> None:
        outputs, self._channels, self._parts, bins = spectra.shape
        spectra = spectra.swapaxes(1, 2).reshape(outputs, -1, bins)
        self._small = spectra[..., 0].size <= _SMALL_PRODUCT
        self._filter = self._laid_out(spectra)
        # Each spectrum is stored twice, so that the latest ones are always one slice.
        self._line = self._laid_out(np.zeros((2 * spectra.shape[1], bins), spectra.dtype))
        self._slots = self._line.reshape(2, self._parts, self._channels, bins)
        self._newest = 0

    def store(self, spectrum: np.ndarray) -> None:
        """Set the spectrum of the newest hop."""
        self._slots[:, self._newest] = spectrum

    def advance(self) -> None:
        """Begin a new hop, in the place of the oldest."""
        self._newest = (self._newest - 1) % self._parts

    def product(self) -> np.ndarray:
        """Return the output's spectrum."""
        first = self._newest * self._channels
        latest = self._line[first : first + self._filter.shape[1]]
        if self._small:
            return (self._filter * latest).sum(axis=1)
        return (self._filter.transpose(2, 0, 1) @ latest.T[:, :, None])[:, :, 0].T

    def _laid_out(self, spectra: np.ndarray) -> np.ndarray:
        """Frequency is the last index. In memory it comes first, if BLAS is to multiply."""
        if self._small:
            return np.ascontiguousarray(spectra)
        return np.moveaxis(np.moveaxis(spectra, -1, 0).copy(), 0, -1)


class Partitioned:
    """Uniformly partitioned overlap-save convolution, with no delay.

    The hop is the size of the pieces. One that does not fill a hop is padded with zeros and
    transformed again when more comes. The spectra of earlier hops are only a cache of the history,
    so a swap or a gap needs nothing special.
    """

    def __init__(self, history: History, samples: np.ndarray, matrix: np.ndarray) -> None:
        self._history = history
        self._sizes = _partition(samples, history.count)
        _, part, parts, length = self._sizes
        taps = _taps(samples, matrix, history.channels, parts * part)
        self._line = _DelayLine(rfft(taps.reshape(-1, history.channels, parts, part), length))
        self._transform = _Transform(history.channels, length, matrix.dtype)
        self._no_output = np.zeros((len(matrix), 0), matrix.dtype)
        #: The samples of the newest hop that have come.
        self._filled = 0
        self._next_position = -1

    def apply(self) -> np.ndarray:
        """Return the output for the newest piece."""
        history = self._history
        hop, part, _, _ = self._sizes
        if history.position != self._next_position:
            self._prime()
        self._next_position = history.position + history.count
        outputs = []
        done = 0
        while done < history.count:
            count = min(history.count - done, hop - self._filled)
            start = part + self._filled
            done += count
            self._line.store(self._transform.forward(history.latest(done, start + count)))
            outputs.append(self._transform.inverse(self._line.product())[:, start : start + count])
            self._filled += count
            if self._filled == hop:
                self._filled = 0
                self._line.advance()
        if len(outputs) == 1:
            return outputs[0]
        return np.hstack([self._no_output, *outputs])

    def _prime(self) -> None:
        """Start a hop at the newest piece, and transform the earlier hops from the history."""
        hop, part, parts, _ = self._sizes
        for age in range(parts - 1, 0, -1):
            signal = self._history.latest(hop * (1 - age), part + hop)
            self._line.store(self._transform.forward(signal))
            self._line.advance()
        self._filled = 0


def _taps(samples: np.ndarray, matrix: np.ndarray, channels: int, lags: int) -> np.ndarray:
    taps = np.zeros((len(matrix), channels, lags), matrix.dtype)
    taps[:, samples[:, 1], samples[:, 0]] = matrix
    return taps


def _partition(samples: np.ndarray, count: int) -> _Partition:
    """Cut a filter up for pieces of ``count`` samples. The hop is a whole number of them."""
    window = int(samples[:, 0].max()) + 1
    hop = count * math.ceil(_LEAST_HOP / count) if count else _LEAST_HOP
    part = min(hop, window)
    return _Partition(hop, part, math.ceil(window / part), fast_length(hop + part))


def _cheaper(
    samples: np.ndarray, outputs: int, history: History
) -> type[Direct | Partitioned | OverlapSave]:
    """Return the form that should take the least time for the newest piece."""
    count = history.count
    gathering = _NS_A_ROW_GATHERED * math.ceil(count / _GATHERED)
    multiplying = count * (_NS_A_SAMPLE_COPIED + _NS_A_MULTIPLICATION * outputs)
    direct = len(samples) * (gathering + multiplying)

    _, _, parts, length = _partition(samples, count)
    transforms = _NS_AN_FFT_STEP * (history.channels + outputs) * length * np.log2(length)
    each_bin = _NS_A_BIN + _NS_A_COMPLEX_PRODUCT * outputs * parts * history.channels
    by_fft = _NS_OF_FFT_CALLS + transforms + length / 2 * each_bin
    if direct < _DIRECT_ALLOWANCE * by_fft:
        return Direct
    return Partitioned if parts > 1 else OverlapSave
