"""Finding from the noise how much warmer the air has become.

The coherence γ(f) between the upstream sensors and the array belongs to the room, whatever the
machine plays. In air that is r times faster it becomes γ(f / r). The r that best matches the
present coherence to the learned one gives the temperature.
"""

from collections import deque

import numpy as np

from sfr_ros.anc.runtime.warming import MOST_KELVIN
from sfr_ros.estimator.model.propagation import speed_ratio
from sfr_ros.util.fft import fast_length, rfft

#: The noise is heard in frames of this many seconds that overlap by half. This many make a reading.
_FRAME_SECONDS = 0.256
_FRAMES_A_READING = 12
#: A reading is taken after every so many frames.
_FRAMES_BETWEEN_READINGS = 4
#: Only the band up to here is used, since a head that moves changes the shorter waves.
_TOP_HZ = 1000.0
#: The temperatures that are tried, and how many times finer the learned coherence is made for them.
_TRIED_KELVIN = np.arange(-MOST_KELVIN - 1, MOST_KELVIN + 2)
_OVERSAMPLING = 8
#: A reading counts if the two coherences correlate this well.
_LEAST_MATCH = 0.6
#: Two readings in a row must agree within this many kelvin. A smaller change is not followed.
_AGREEMENT_KELVIN = 0.6
_LEAST_CHANGE_KELVIN = 0.3
#: A change must remove this share of the mismatch. With less, it may be a voice's doing.
_LEAST_IMPROVEMENT = 0.02


def air_signature(
    noise: np.ndarray, microphones: int, sample_rate: float, band: tuple[float, float]
) -> np.ndarray | None:
    """Return the (F, R M) coherence in the (N, K) sensors, or None with no upstream sensor."""
    length = _frame_length(sample_rate)
    if len(noise) < length or not noise[:, microphones:].any():
        return None
    starts = range(0, len(noise) - length + 1, length // 2)
    bins = signature_bins(sample_rate, band)
    frames = [_levelled_spectra(noise[start : start + length], bins) for start in starts]
    return _coherence(np.stack(frames, axis=2), microphones).astype(np.complex64)


def signature_bins(sample_rate: float, band: tuple[float, float]) -> int:
    """Return F, the signature's number of frequencies from 0 Hz on."""
    return max(int(min(band[1], _TOP_HZ) * _frame_length(sample_rate) / sample_rate), 2)


class Thermometer:
    """Takes the noise at the sensors, and holds it against an ``air_signature``."""

    def __init__(self, signature: np.ndarray, microphones: int, sample_rate: float) -> None:
        #: The change since the signature was learned, as far as it is certain.
        self.kelvin = 0.0
        #: The latest reading, or None if the noise gave no clear one.
        self.reading: float | None = 0.0
        self._microphones = microphones
        self._length = _frame_length(sample_rate)
        self._bins = len(signature)
        self._expected = _at_each_temperature(signature)
        self._frames: deque[np.ndarray] = deque(maxlen=_FRAMES_A_READING)
        self._frames_heard = 0
        self._waiting: np.ndarray | None = None

    @property
    def is_changing(self) -> bool:
        """Whether the latest reading has yet to be confirmed."""
        return self.reading is not None and abs(self.reading - self.kelvin) > _AGREEMENT_KELVIN

    def hear(self, noise: np.ndarray) -> None:
        """Take the next (N, K) sensors, less the loudspeakers' sound."""
        waiting = noise if self._waiting is None else np.vstack([self._waiting, noise])
        while len(waiting) >= self._length:
            self._frames.append(_levelled_spectra(waiting[: self._length], self._bins))
            waiting = waiting[self._length // 2 :]
            self._frames_heard += 1
            is_full = len(self._frames) == _FRAMES_A_READING
            if is_full and self._frames_heard % _FRAMES_BETWEEN_READINGS == 0:
                self._take(self._read())
        self._waiting = waiting

    def _read(self) -> float | None:
        present = _coherence(np.stack(self._frames, axis=2), self._microphones).ravel()
        matches = (self._expected @ present.conj()).real / (np.linalg.norm(present) + 1e-30)
        best = int(matches.argmax())
        if matches[best] < _LEAST_MATCH or best in (0, len(matches) - 1):
            return None
        colder, peak, warmer = matches[best - 1 : best + 2]
        vertex = 0.5 * (warmer - colder) / (2 * peak - colder - warmer + 1e-30)
        found = float(np.clip(_TRIED_KELVIN[best] + vertex, -MOST_KELVIN, MOST_KELVIN))
        improvement = 0.5 * (2 * peak - colder - warmer) * (found - self.kelvin) ** 2
        return found if improvement > _LEAST_IMPROVEMENT * (1 - peak) else self.kelvin

    def _take(self, reading: float | None) -> None:
        earlier, self.reading = self.reading, reading
        if reading is None or earlier is None or abs(reading - earlier) > _AGREEMENT_KELVIN:
            return
        if min(abs(each - self.kelvin) for each in (earlier, reading)) > _LEAST_CHANGE_KELVIN:
            self.kelvin = round(reading, 2)


def _frame_length(sample_rate: float) -> int:
    return 2 * fast_length(max(round(_FRAME_SECONDS * sample_rate / 2), 2))


def _levelled_spectra(frame: np.ndarray, bins: int) -> np.ndarray:
    """Return (F, K) spectra of one size, so that no burst or voice outweighs the other frames."""
    windowed = (frame - frame.mean(axis=0)).T * np.hanning(len(frame))
    spectra = rfft(windowed.astype(np.float32))[:, :bins].T
    return spectra / (np.linalg.norm(spectra, axis=0) + 1e-20)


def _coherence(frames: np.ndarray, microphones: int) -> np.ndarray:
    """Return the (F, R M) coherence of (F, K, frames) spectra."""
    frames = frames / (np.linalg.norm(frames, axis=2, keepdims=True) + 1e-20)
    array, upstream = frames[:, :microphones], frames[:, microphones:]
    return (upstream.conj() @ array.swapaxes(1, 2)).reshape(len(frames), -1)


def _at_each_temperature(signature: np.ndarray) -> np.ndarray:
    """Return γ(f / r) for each tried temperature, as rows of unit length."""
    count = len(signature)
    # Nearly all of the correlation lies at lags within half a frame of 0.
    lags = np.fft.fftshift(np.fft.ifft(signature, axis=0), axes=0)
    padded = np.pad(lags, ((0, (_OVERSAMPLING - 1) * count), (0, 0)))
    fine = np.fft.fft(np.roll(padded, -(count // 2), axis=0), axis=0).astype(np.complex64)
    rows = []
    for kelvin in _TRIED_KELVIN:
        places = _OVERSAMPLING * np.arange(count) / speed_ratio(kelvin)
        below = np.minimum(places.astype(int), len(fine) - 2)
        share = (places - below).astype(np.float32)[:, None]
        row = ((1 - share) * fine[below] + share * fine[below + 1]) * (share <= 1)
        rows.append(row.ravel() / (np.linalg.norm(row) + 1e-30))
    return np.array(rows, np.complex64)
