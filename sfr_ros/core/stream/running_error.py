"""The expected error of a long output, worked out as it goes by."""

import numpy as np

from sfr_ros.core.stream.channels import find_failures
from sfr_ros.core.stream.expected_error import LEAST_SECONDS, ErrorMeter, Forecast, Sums
from sfr_ros.core.stream.filter import Filter

#: After this many seconds, frames no longer overlap, which halves the work.
_CAREFUL_SECONDS = 30


class RunningError:
    """Takes the input and output of a filter, and sums their spectra about once a second."""

    def __init__(self, fir: Filter) -> None:
        self._meter = ErrorMeter(fir)
        # Many targets make a second of output too large to hold.
        self._stretch = max(min(fir.sample_rate, 2**24 / len(fir.targets)), 4 * self._meter.least)
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._samples = self._seen = 0
        self._latest: tuple[Sums, np.ndarray] | None = None
        self._total: Sums | None = None

    def add(self, audio: np.ndarray, output: np.ndarray) -> bool:
        """Take the next finite block and its output. Return whether a stretch was completed."""
        self._held.append((audio, output))
        self._samples += len(audio)
        return self._samples >= self._stretch and self.close_stretch()

    def close_stretch(self) -> bool:
        """End the stretch here, as at a gap. Return whether it was long enough to count."""
        held, count, meter = self._held, self._samples, self._meter
        self._held, self._samples = [], 0
        if count < meter.least:
            return False
        audio, output = (np.concatenate(parts) for parts in zip(*held, strict=True))
        self._seen += count
        overlap = 1 if self._seen > _CAREFUL_SECONDS * meter.filter.sample_rate else 2
        sums = Sums(*(part / overlap for part in meter.sums(audio, output, overlap)))
        self._latest, self._total = (sums, audio), sums.plus(self._total)
        return True

    def latest(self) -> Forecast | None:
        """Return the forecast for the last stretch, unless it was silent."""
        if self._latest is None or (failures := find_failures(self._latest[1])).silent:
            return None
        return self._meter.forecast(self._latest[0], failures.dead + failures.noisy)

    def overall(self, failed: list[int]) -> Forecast | None:
        """Return the forecast for everything, unless it was too short or silent."""
        self.close_stretch()
        short = self._seen < LEAST_SECONDS * self._meter.filter.sample_rate
        if short or self._total is None or not self._total.among_microphones.any():
            return None
        return self._meter.forecast(self._total, failed)
