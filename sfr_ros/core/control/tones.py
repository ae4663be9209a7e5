"""Finding steady tones in a signal, and following their frequencies."""

from collections import deque

import numpy as np

#: Amplitudes are fitted over the first of these times, and new tones sought over the second.
FIT_SECONDS, SEARCH_SECONDS = 0.08, 0.4
_MOST_TONES = 16
#: A peak must stand this far above the spectrum around it, and lie this near the highest peak.
_PROMINENCE, _WEAKEST = 10.0, 1e-3
#: Time constants of the frequency and of the prediction error, in seconds.
_FREQUENCY_SECONDS, _ERROR_SECONDS = 0.15, 0.2
#: A tone is steady once its prediction error falls below the first, until it passes the second.
_STEADY, _UNSTEADY = 0.12, 0.5
_PATIENCE_SECONDS = 1.5


class Tone:
    """One tone. ``turn`` is in radians a sample, and ``amplitude`` is complex, for each channel."""

    def __init__(self, turn: float, time: int) -> None:
        self.turn, self.steady = turn, False
        self.amplitude = np.zeros(0, complex)
        #: The running error of predicting it from an earlier fit, as a share of its power.
        self.error = 1.0
        self.last_steady, self.updates = time, 0
        self.past: deque[tuple[int, np.ndarray]] = deque()


class ToneTracker:
    """Follows the tones of the first ``leading`` channels, and fits them in all channels.

    Only a tone that proves predictable ``reach`` samples ahead counts as steady, which keeps
    noise and speech out.
    """

    def __init__(
        self, sample_rate: float, band: tuple[float, float], leading: int, reach: int
    ) -> None:
        self.tones: list[Tone] = []
        self._rate, self._band, self._leading = sample_rate, band, leading
        #: The samples in a fit. Its amplitudes are for their middle.
        self.span = 2 * round(FIT_SECONDS * sample_rate / 2)
        self._reach = self.span + reach
        self._window = np.hanning(self.span + 1)[:-1] * 4 / self.span
        self._lags = np.arange(self.span) - self.span // 2

    def interrupt(self) -> None:
        """Keep the frequencies over a break in the signal, but not the phases."""
        for tone in self.tones:
            tone.past.clear()

    def update(self, signal: np.ndarray, time: int) -> None:
        """Fit the last ``span`` samples of ``signal``, which ends at sample ``time``."""
        if not self.tones:
            return
        turns = np.array([tone.turn for tone in self.tones])
        waves = np.exp(-1j * np.outer(turns, self._lags)) * self._window
        recent = signal[-self.span :]
        for tone, amplitude in zip(
            self.tones, waves.real @ recent + 1j * (waves.imag @ recent), strict=True
        ):
            tone.amplitude = amplitude
            self._follow(tone, amplitude[: self._leading], time)
        kept: list[Tone] = []
        for tone in self.tones:
            alive = time - tone.last_steady < _PATIENCE_SECONDS * self._rate
            inside = self._band[0] <= tone.turn * self._rate / (2 * np.pi) <= self._band[1]
            if alive and inside and self._is_new(tone.turn, kept):
                kept.append(tone)
        self.tones = kept

    def search(self, signal: np.ndarray, time: int) -> None:
        """Start to follow the peaks of the signal's spectrum that are not followed yet."""
        taper = np.hanning(len(signal))[:, None]
        power = np.sum(np.abs(np.fft.rfft(taper * signal[:, : self._leading], axis=0)) ** 2, axis=1)
        spacing = self._rate / len(signal)
        bins = np.arange(
            max(int(self._band[0] / spacing), 2),
            min(int(self._band[1] / spacing) + 1, len(power) - 1),
        )
        high = power[bins] > _WEAKEST * power[bins].max(initial=0)
        peaks = bins[high & (power[bins] > power[bins - 1]) & (power[bins] >= power[bins + 1])]
        for peak in sorted(peaks, key=lambda k: -power[k])[: 2 * _MOST_TONES]:
            left, middle, right = np.log(power[peak - 1 : peak + 2] + 1e-300)
            turn = (
                2
                * np.pi
                / len(signal)
                * (peak + (left - right) / (2 * (left - 2 * middle + right)))
            )
            wanted = len(self.tones) < _MOST_TONES and self._is_new(turn, self.tones)
            if wanted and power[peak] > _PROMINENCE * np.median(
                power[max(peak - 12, 0) : peak + 13]
            ):
                self.tones.append(Tone(turn, time))

    def _is_new(self, turn: float, others: list[Tone]) -> bool:
        """Whether a fit can tell this frequency from the others."""
        return all(abs(turn - other.turn) * self.span > 4 * np.pi for other in others)

    def _follow(self, tone: Tone, amplitude: np.ndarray, time: int) -> None:
        past = tone.past
        if past:
            then, before = past[-1]
            seconds, tone.updates = (time - then) / self._rate, tone.updates + 1
            slip = np.angle(np.vdot(before, amplitude) * np.exp(-1j * tone.turn * (time - then)))
            tone.turn += (
                min(max(seconds / _FREQUENCY_SECONDS, 1 / (tone.updates + 4)), 1)
                * slip
                / (time - then)
            )
            while len(past) > 1 and time - past[1][0] >= self._reach:
                past.popleft()
            then, before = past[0]
            if time - then >= self._reach:
                miss = amplitude - before * np.exp(1j * tone.turn * (time - then))
                share = np.vdot(miss, miss).real / (np.vdot(amplitude, amplitude).real + 1e-30)
                tone.error += min(seconds / _ERROR_SECONDS, 1) * (min(share, 2) - tone.error)
        past.append((time, amplitude))
        tone.steady = tone.error < (_UNSTEADY if tone.steady else _STEADY)
        tone.last_steady = time if tone.steady else tone.last_steady
