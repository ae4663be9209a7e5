"""Finding steady tones in a signal, and following their frequencies."""

from collections import deque
from typing import NamedTuple

import numpy as np

#: Amplitudes are fitted over this many seconds, which tells tones 25 Hz apart.
FIT_SECONDS = 0.08
#: New tones are sought over this many seconds.
SEARCH_SECONDS = 0.4
MOST_TONES = 16
#: A peak must have this many times the median power of the bins this near it.
_PROMINENCE = 10.0
_NEIGHBOUR_BINS = 12
#: It must also have this share of the highest peak's power: −30 dB.
_WEAKEST = 1e-3
#: Time constants of a tone's frequency and of its prediction error, in seconds.
_FREQUENCY_SECONDS = 0.15
_ERROR_SECONDS = 0.2
#: A tone's first frequency, from the search, counts as much as this many updates.
_SEARCH_WEIGHT = 4
#: A tone is steady once its prediction error is below this share of its power.
_STEADY_BELOW = 0.12
#: It then stays so until the error passes this share.
_UNSTEADY_ABOVE = 0.5
#: The error of predicting an unrelated signal of the same power. No miss counts for more.
_WORST_ERROR = 2
#: A tone that has not been steady for this many seconds is dropped.
_PATIENCE_SECONDS = 1.5
#: A tone may lie this many Hz outside the band, so that one at its very edge is kept.
EDGE_HZ = 2.5


class _Fit(NamedTuple):
    """A tone's amplitude in the leading channels, in the fit that ended at sample ``time``."""

    time: int
    amplitude: np.ndarray


class Tone:
    """One tone. ``turn`` is in radians a sample, and ``amplitude`` is complex, for each channel."""

    def __init__(self, turn: float, time: int) -> None:
        self.turn = turn
        self.amplitude = np.zeros(0, complex)
        self.steady = False
        self.last_steady = time
        #: The running error of predicting it from an earlier fit, as a share of its power.
        self.error = 1.0
        self.updates = 0
        self.fits: deque[_Fit] = deque()


class ToneTracker:
    """Follows the tones of the first ``leading`` channels, and fits them in all channels.

    Only a tone that proves predictable ``reach`` samples ahead counts as steady, which keeps
    noise and speech out.
    """

    def __init__(
        self, sample_rate: float, band: tuple[float, float], leading: int, reach: int
    ) -> None:
        self.tones: list[Tone] = []
        self._rate = sample_rate
        self._band = band[0] - EDGE_HZ, band[1] + EDGE_HZ
        self._leading = leading
        #: The samples in a fit. Its amplitudes are for their middle.
        self.span = 2 * round(FIT_SECONDS * sample_rate / 2)
        self.look_ahead(reach)
        # A Hann window, scaled so that a cosine's fit is its amplitude.
        self._window = np.hanning(self.span + 1)[:-1] * 4 / self.span
        self._lags = np.arange(self.span) - self.span // 2

    def look_ahead(self, reach: int) -> None:
        """Count as steady only what is predictable this many samples past the end of a fit."""
        self._reach = self.span + reach

    def hertz(self, turn: float) -> float:
        """Return a frequency, given in radians a sample, in Hz."""
        return turn * self._rate / (2 * np.pi)

    def interrupt(self) -> None:
        """Keep the frequencies over a break in the signal, but not the phases."""
        for tone in self.tones:
            tone.fits.clear()

    def update(self, signal: np.ndarray, time: int) -> None:
        """Fit the last ``span`` samples of ``signal``, which ends at sample ``time``."""
        if not self.tones:
            return
        turns = np.array([tone.turn for tone in self.tones])
        waves = np.exp(-1j * np.outer(turns, self._lags)) * self._window
        recent = signal[-self.span :]
        amplitudes = waves.real @ recent + 1j * (waves.imag @ recent)
        for tone, amplitude in zip(self.tones, amplitudes, strict=True):
            tone.amplitude = amplitude
            self._follow(tone, _Fit(time, amplitude[: self._leading]))
        kept: list[Tone] = []
        for tone in self.tones:
            alive = time - tone.last_steady < _PATIENCE_SECONDS * self._rate
            inside = self._band[0] <= self.hertz(tone.turn) <= self._band[1]
            if alive and inside and self._is_new(tone.turn, kept):
                kept.append(tone)
        self.tones = kept

    def predict(self, ahead: int, count: int) -> np.ndarray:
        """Return the tones' (count, channels) sum, ending ``ahead`` samples after the last fit."""
        fitted = [tone for tone in self.tones if tone.fits]
        if not fitted:
            return np.zeros((count, 1))
        lags = self.span // 2 + ahead + np.arange(-count, 0)
        waves = np.exp(1j * np.outer(lags, [tone.turn for tone in fitted]))
        return (waves @ np.array([tone.amplitude for tone in fitted])).real

    def search(self, signal: np.ndarray, time: int) -> None:
        """Start to follow the peaks of the signal's spectrum that are not followed yet."""
        tapered = np.hanning(len(signal))[:, None] * signal[:, : self._leading]
        power = np.sum(np.abs(np.fft.rfft(tapered, axis=0)) ** 2, axis=1)
        for peak in self._peaks(power, spacing=self._rate / len(signal)):
            turn = 2 * np.pi / len(signal) * (peak + _vertex(power[peak - 1 : peak + 2]))
            around = power[max(peak - _NEIGHBOUR_BINS, 0) : peak + _NEIGHBOUR_BINS + 1]
            wanted = len(self.tones) < MOST_TONES and self._is_new(turn, self.tones)
            if wanted and power[peak] > _PROMINENCE * np.median(around):
                self.tones.append(Tone(turn, time))

    def _peaks(self, power: np.ndarray, spacing: float) -> list[int]:
        """Return the bins of the highest peaks within the band, highest first."""
        lowest = max(int(self._band[0] / spacing), 2)
        stop = min(int(self._band[1] / spacing) + 1, len(power) - 1)
        bins = np.arange(lowest, stop)
        high = power[bins] > _WEAKEST * power[bins].max(initial=0)
        peaks = bins[high & (power[bins] > power[bins - 1]) & (power[bins] >= power[bins + 1])]
        return sorted(peaks, key=lambda k: -power[k])[: 2 * MOST_TONES]

    def _is_new(self, turn: float, others: list[Tone]) -> bool:
        """Whether a fit can tell this frequency from the others: two bins must lie between."""
        return all(abs(turn - other.turn) * self.span > 4 * np.pi for other in others)

    def _follow(self, tone: Tone, fit: _Fit) -> None:
        if tone.fits:
            seconds = (fit.time - tone.fits[-1].time) / self._rate
            self._correct_frequency(tone, fit, seconds)
            self._score_prediction(tone, fit, seconds)
        tone.fits.append(fit)
        tone.steady = tone.error < (_UNSTEADY_ABOVE if tone.steady else _STEADY_BELOW)
        if tone.steady:
            tone.last_steady = fit.time

    def _correct_frequency(self, tone: Tone, fit: _Fit, seconds: float) -> None:
        """Move the frequency toward what the phase advance since the last fit shows."""
        last = tone.fits[-1]
        elapsed = fit.time - last.time
        advance = np.vdot(last.amplitude, fit.amplitude)
        slip = np.angle(advance * np.exp(-1j * tone.turn * elapsed))
        tone.updates += 1
        gain = max(seconds / _FREQUENCY_SECONDS, 1 / (tone.updates + _SEARCH_WEIGHT))
        tone.turn += min(gain, 1) * slip / elapsed

    def _score_prediction(self, tone: Tone, fit: _Fit, seconds: float) -> None:
        """Predict this fit from the newest one that is far enough back, and note the miss."""
        while len(tone.fits) > 1 and fit.time - tone.fits[1].time >= self._reach:
            tone.fits.popleft()
        earlier = tone.fits[0]
        elapsed = fit.time - earlier.time
        if elapsed < self._reach:
            return
        predicted = earlier.amplitude * np.exp(1j * tone.turn * elapsed)
        share = power_of(fit.amplitude - predicted) / (power_of(fit.amplitude) + 1e-30)
        tone.error += min(seconds / _ERROR_SECONDS, 1) * (min(share, _WORST_ERROR) - tone.error)


def power_of(amplitudes: np.ndarray) -> float:
    """Return the sum of the squared sizes."""
    return float(np.vdot(amplitudes, amplitudes).real)


def _vertex(power: np.ndarray) -> float:
    """Return where the parabola through three bins' levels peaks, in bins from the middle one."""
    left, middle, right = np.log(power + 1e-300)
    return (left - right) / (2 * (left - 2 * middle + right))
