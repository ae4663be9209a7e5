"""Stamps that follow a sample count and stay tied to a clock."""

import math

#: The fastest that stamps are bent towards the clock: ten times a poor crystal's error.
_SLEW = 1e-3
#: An offset beyond this many nanoseconds is a step of the clock, and is taken at once.
_STEP = 50e6


class SampleClock:
    """Gives each sample its time, from arrivals that are late by a varying amount.

    The earliest arrival of each second shows the true offset. Stamps slew towards it, so they
    have neither the arrivals' jitter nor the sound card's drift.
    """

    def __init__(self, sample_rate: float, start: int) -> None:
        self._rate, self._start = sample_rate, start
        self._offset = self._remaining = 0.0
        self._earliest = math.inf
        self._previous = self._reviewed = 0

    def sample_at(self, time: int) -> int:
        """Return the index of the sample at ``time`` nanoseconds."""
        return round((time - self._start - self._offset) * self._rate / 1e9)

    def stamp(self, sample: int, observed: int) -> int:
        """Return the time of ``sample``, which was seen at ``observed`` nanoseconds."""
        nominal = sample * 1e9 / self._rate
        most = _SLEW * (sample - self._previous) * 1e9 / self._rate
        step = min(max(self._remaining, -most), most)
        self._offset, self._remaining, self._previous = (
            self._offset + step,
            self._remaining - step,
            sample,
        )
        self._earliest = min(self._earliest, observed - self._start - nominal)
        if sample - self._reviewed >= self._rate:
            self._remaining, self._earliest = self._earliest - self._offset, math.inf
            self._reviewed = sample
            if abs(self._remaining) > _STEP:
                self._offset, self._remaining = self._offset + self._remaining, 0.0
        return self._start + round(nominal + self._offset)
