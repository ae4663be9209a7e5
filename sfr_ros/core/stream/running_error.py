"""The expected error of a long output, worked out as it goes by."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core.stream.channels import find_failures
from sfr_ros.core.stream.error_model import Sums
from sfr_ros.core.stream.expected_error import LEAST_SECONDS, ErrorMeter
from sfr_ros.core.stream.filter import Filter
from sfr_ros.core.stream.forecast import Forecast

#: After this many seconds, frames no longer overlap, which halves the work.
_CAREFUL_SECONDS = 30
#: The most output values in a stretch. Many targets make a second of them too large to hold.
_MOST_VALUES = 2**24
#: A stretch is at least this many of the meter's frames long.
_LEAST_FRAMES = 4


class _Stretch(NamedTuple):
    sums: Sums
    audio: np.ndarray


class RunningError:
    """Takes the input and output of a filter, and sums their spectra about once a second."""

    def __init__(self, fir: Filter) -> None:
        self._meter = ErrorMeter(fir)
        self._rate = fir.sample_rate
        longest = min(fir.sample_rate, _MOST_VALUES / len(fir.targets))
        self._stretch_samples = max(longest, _LEAST_FRAMES * self._meter.least)
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._held_samples = 0
        self._summed_samples = 0
        self._latest: _Stretch | None = None
        self._total: Sums | None = None

    def add(self, audio: np.ndarray, output: np.ndarray) -> bool:
        """Take the next finite block and its output. Return whether a stretch was completed."""
        self._held.append((audio, output))
        self._held_samples += len(audio)
        return self._held_samples >= self._stretch_samples and self.close_stretch()

    def close_stretch(self) -> bool:
        """End the stretch here, as at a gap. Return whether it was long enough to count."""
        long_enough = self._held_samples >= self._meter.least
        if long_enough:
            self._sum_held()
        self._held = []
        self._held_samples = 0
        return long_enough

    def latest(self) -> Forecast | None:
        """Return the forecast for the last stretch, unless it was silent."""
        if self._latest is None:
            return None
        failures = find_failures(self._latest.audio)
        if failures.silent:
            return None
        return self._meter.model.forecast(self._latest.sums, failures.dead + failures.noisy)

    def overall(self, failed: list[int]) -> Forecast | None:
        """Return the forecast for everything, unless it was too short or silent."""
        self.close_stretch()
        short = self._summed_samples < LEAST_SECONDS * self._rate
        if short or self._total is None or not self._total.among_microphones.any():
            return None
        return self._meter.model.forecast(self._total, failed)

    def _sum_held(self) -> None:
        audio, output = (np.concatenate(parts) for parts in zip(*self._held, strict=True))
        self._summed_samples += len(audio)
        overlap = 1 if self._summed_samples > _CAREFUL_SECONDS * self._rate else 2
        sums = self._meter.sums(audio, output, overlap)
        if overlap > 1:
            sums = Sums(*(part / overlap for part in sums))
        self._latest = _Stretch(sums, audio)
        self._total = sums.plus(self._total)
