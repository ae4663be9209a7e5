"""The error that a filter makes on the sound that it hears: from audio to ``ErrorModel``'s sums."""

import math
from typing import Protocol

import numpy as np

from sfr_ros.core.model.acoustics import Acoustics, error_frequencies
from sfr_ros.core.model.spectra import adjoint, hann, stft
from sfr_ros.core.stream.channels import find_failures
from sfr_ros.core.stream.driven import DrivenStream
from sfr_ros.core.stream.error_model import ErrorModel, Sums, real_dot
from sfr_ros.core.stream.forecast import Forecast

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


class ErrorMeter:
    """Forecasts the error of one filter."""

    def __init__(self, fir: Judged) -> None:
        self.filter = fir
        frequencies = error_frequencies(fir.sample_rate)
        self.model = ErrorModel(
            fir.acoustics, fir.microphones, fir.targets, fir.variance, fir.band, frequencies
        )
        frame = 2 * (len(frequencies) - 1)
        self._window = hann(frame).astype(np.float32)
        #: The fewest samples from which ``sums`` gets a frame.
        self.least = frame + abs(fir.horizon)
        self._response: np.ndarray | None = None
        if _SHORT_FILTERS_A_FRAME * (fir.window + abs(fir.horizon)) <= frame:
            lags = np.arange(fir.window) + fir.horizon
            delays = np.exp(-2j * np.pi * np.outer(frequencies, lags) / fir.sample_rate)
            self._response = np.tensordot(delays, fir.taps[:, self.model.judged], 1)

    def measure(self, audio: np.ndarray) -> Forecast | None:
        """Filter and judge a recording. Return None if it is silent."""
        failures = find_failures(audio)
        if failures.silent:
            return None
        if self._response is None:
            sums = self._sums_by_filtering(audio)
        else:
            sums = self._sums_by_response(audio, self._response)
        return self.model.forecast(sums, failures.dead + failures.noisy)

    def sums(self, audio: np.ndarray, output: np.ndarray, overlap: int = 2) -> Sums:
        """Return the spectra of ``least`` or more samples, and of the output for them."""
        ahead = max(self.filter.horizon, 0)
        behind = max(-self.filter.horizon, 0)
        y = self._frames(audio[ahead : len(audio) - behind], overlap)
        u = self._frames(output[behind : len(output) - ahead, self.model.judged], overlap)
        y_adjoint = adjoint(y)
        u_as_reals = u.view(u.real.dtype)
        power = np.einsum("fpt,fpt->fp", u_as_reals, u_as_reals).astype(float)
        return Sums((y @ y_adjoint).astype(complex), (u @ y_adjoint).astype(complex), power)

    def _sums_by_response(self, audio: np.ndarray, response: np.ndarray) -> Sums:
        parts = np.array_split(audio, math.ceil(len(audio) / _SAMPLES_AT_A_TIME))
        spectra = (self._frames(part, overlap=2) for part in parts)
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
        step = max(_VALUES_AT_A_TIME // len(fir.targets), _LEAST_FRAMES_AT_A_TIME * self.least)
        total = None
        for part in np.array_split(audio, math.ceil(len(audio) / step)):
            total = self.sums(part, stream.process(part)).plus(total)
        assert total is not None
        return total

    def _frames(self, audio: np.ndarray, overlap: int) -> np.ndarray:
        """Return the short-time spectra, shape (F, channels, frames)."""
        length = len(self._window)
        rows = np.array(audio.T, order="C")
        rows -= rows.mean(axis=1, keepdims=True)
        starts = np.arange(0, len(audio) - length + 1, length // overlap)
        return stft(rows.T, starts, self._window)
