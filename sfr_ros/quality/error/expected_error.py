"""The error that a filter makes on the sound that it hears: from audio to ``ErrorModel``'s sums."""

import math
from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np

from sfr_ros.estimator.convolution.driven import DrivenStream
from sfr_ros.estimator.model.acoustics import Acoustics, error_frequencies
from sfr_ros.estimator.model.array import Array
from sfr_ros.quality.channels.disagreement import MAX_MICROPHONES, field_bound
from sfr_ros.quality.channels.doubt import trusted_part
from sfr_ros.quality.channels.findings import Fault, Finding, failed_channels
from sfr_ros.quality.channels.waveform import find_failures
from sfr_ros.quality.error.error_model import ErrorModel, Sums, real_dot
from sfr_ros.quality.error.forecast import Forecast
from sfr_ros.util.fft import in_band
from sfr_ros.util.spectra import adjoint, hann, stft

#: Less audio than this many seconds gives no forecast that can be trusted.
LEAST_SECONDS = 0.2
#: A filter that fits this many times into a frame acts on each bin alone, so it need not be run.
_SHORT_FILTERS_A_FRAME = 8
#: So that memory stays flat, audio is taken this many samples, or output values, at a time.
_SAMPLES_AT_A_TIME = 2**16
_VALUES_AT_A_TIME = 2**22
_LEAST_FRAMES_AT_A_TIME = 8


class Judged(Protocol):
    """What the meter reads of a ``Filter``, which in turn uses the meter."""

    # ruff: disable[D102]
    @property
    def microphones(self) -> np.ndarray: ...
    @property
    def targets(self) -> np.ndarray: ...
    @property
    def sample_rate(self) -> float: ...
    @property
    def window(self) -> int: ...
    @property
    def horizon(self) -> int: ...
    @property
    def band(self) -> tuple[float, float]: ...
    @property
    def variance(self) -> np.ndarray: ...
    @property
    def acoustics(self) -> Acoustics: ...
    @property
    def taps(self) -> np.ndarray: ...
    def stream(self) -> DrivenStream: ...

    # ruff: enable[D102]


def array_of(fir: Judged) -> Array:
    """Return the array that the filter is for."""
    return Array(fir.microphones, fir.sample_rate, fir.band, fir.acoustics.propagation)


class ErrorMeter:
    """Forecasts the error of one filter."""

    def __init__(self, fir: Judged) -> None:
        self.filter = fir
        self._array = array_of(fir)
        self._frequencies = frequencies = error_frequencies(fir.sample_rate)
        self.model = ErrorModel(
            fir.acoustics, fir.microphones, fir.targets, fir.variance, frequencies
        )
        frame = 2 * (len(frequencies) - 1)
        self._window = hann(frame).astype(np.float32)
        self._frame_samples = frame + abs(fir.horizon)
        #: The fewest samples that can be judged.
        self.least = max(fir.window + 2 * self._frame_samples, LEAST_SECONDS * fir.sample_rate)
        self.least_seconds = self.least / fir.sample_rate
        self._response: np.ndarray | None = None
        if _SHORT_FILTERS_A_FRAME * (fir.window + abs(fir.horizon)) <= frame:
            lags = np.arange(fir.window) + fir.horizon
            delays = np.exp(-2j * np.pi * np.outer(frequencies, lags) / fir.sample_rate)
            self._response = np.tensordot(delays, fir.taps[:, self.model.judged], 1)

    def measure(
        self, audio: np.ndarray, failed: Collection[int] = (), order: Sequence[int] = ()
    ) -> Forecast | None:
        """Filter and judge a steady sound. Return None if it is silent.

        The ``failed`` channels tell nothing of the sound. If the channels have slipped, ``order``
        is the one that each microphone is really on.
        """
        failures = find_failures(audio)
        if failures.silent:
            return None
        if self._response is None:
            sums = self._sums_by_filtering(audio)
        else:
            sums = self._sums_by_response(audio, self._response)
        everyone = list(range(audio.shape[1]))
        unusable = {*failures.dead, *failures.noisy, *failed}
        on_channel = order or everyone
        working = [m for m in everyone if on_channel[m] not in unusable] or everyone
        sums = sums.of_microphones([on_channel[m] for m in working])
        if len(working) <= MAX_MICROPHONES:
            bound = field_bound(self._array.only(working), self._frequencies)
            inside = in_band(self._frequencies, self._array.band)
            sums = sums.through(*trusted_part(sums.among_microphones, bound, inside))
        return self.model.forecast(sums, working)

    def measure_by_second(
        self, audio: np.ndarray, findings: Sequence[Finding] = ()
    ) -> Forecast | None:
        """Judge a recording a second at a time, as the nodes do, given what is wrong with it."""
        rate, total = self.filter.sample_rate, None
        slip = next((each for each in findings if each.fault is Fault.SLIP), None)
        slipped_at = round(slip.since * rate) if slip and slip.since else len(audio)
        sides = (audio[:slipped_at], ()), (audio[slipped_at:], slip.order if slip else ())
        for side, order in sides:
            if len(side) < self.least:
                continue
            for part in np.array_split(side, max(int(len(side) / max(rate, 4 * self.least)), 1)):
                found = self.measure(part, failed_channels(findings), order)
                total = found.after(total) if found else total
        return total

    def _sums(self, audio: np.ndarray, output: np.ndarray) -> Sums:
        """Return the spectra of ``least`` or more samples, and of the output for them."""
        ahead = max(self.filter.horizon, 0)
        behind = max(-self.filter.horizon, 0)
        y = self._frames(audio[ahead : len(audio) - behind])
        u = self._frames(output[behind : len(output) - ahead, self.model.judged])
        y_adjoint = adjoint(y)
        u_as_reals = u.view(u.real.dtype)
        power = np.einsum("fpt,fpt->fp", u_as_reals, u_as_reals).astype(float)
        return Sums((y @ y_adjoint).astype(complex), (u @ y_adjoint).astype(complex), power)

    def _sums_by_response(self, audio: np.ndarray, response: np.ndarray) -> Sums:
        parts = np.array_split(audio, math.ceil(len(audio) / _SAMPLES_AT_A_TIME))
        spectra = (self._frames(part) for part in parts)
        among = np.sum([y @ adjoint(y) for y in spectra], axis=0, dtype=complex)
        to_microphones = response @ among
        return Sums(among, to_microphones, real_dot(to_microphones, response))

    def _sums_by_filtering(self, audio: np.ndarray) -> Sums:
        fir = self.filter
        stream = fir.stream().noise
        audio = (audio - audio.mean(axis=0)).astype(np.float32)
        # Until the window is full, the output is not what it would be in a running stream.
        stream.process(audio[: fir.window - 1])
        audio = audio[fir.window - 1 :]
        fewest = _LEAST_FRAMES_AT_A_TIME * self._frame_samples
        step = max(_VALUES_AT_A_TIME // len(fir.targets), fewest)
        total = None
        for part in np.array_split(audio, math.ceil(len(audio) / step)):
            total = self._sums(part, stream.process(part)).plus(total)
        assert total is not None
        return total

    def _frames(self, audio: np.ndarray) -> np.ndarray:
        """Return the short-time spectra, shape (F, channels, frames)."""
        length = len(self._window)
        rows = np.array(audio.T, order="C")
        rows -= rows.mean(axis=1, keepdims=True)
        starts = np.arange(0, len(audio) - length + 1, length // 2)
        return stft(rows.T, starts, self._window)
