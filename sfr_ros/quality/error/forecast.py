"""An expected error, by target and by frequency."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sfr_ros.util.levels import decibels

#: Octaves are counted from 1 kHz. The lowest, at 31 Hz, takes all below it too.
_LOWEST_OCTAVE = -5
#: An estimate that gains less than this many dB is no better than silence.
_MIN_GAIN_OVER_SILENCE_DB = 1.0
_MAX_LISTED_TARGETS = 6


@dataclass(frozen=True, eq=False)
class Forecast:
    """The energy of the error and of the pressure at J judged targets, which P targets follow.

    Attributes:
        frequencies: (F,) in Hz.
        error_energy: (F, J).
        pressure_energy: (F, J).
        nearest: (P,), the judged target that each target follows.
        harder: (P,), the factor by which its error is larger.
    """

    frequencies: np.ndarray
    error_energy: np.ndarray
    pressure_energy: np.ndarray
    nearest: np.ndarray
    harder: np.ndarray

    @cached_property
    def by_target(self) -> np.ndarray:
        """(P,), error power over pressure power."""
        return (self.error_energy.sum(axis=0) / self._total)[self.nearest] * self.harder

    @property
    def pressure(self) -> np.ndarray:
        """(F,), each bin's share of the pressure's power, as a mean over the targets."""
        return np.mean(self.pressure_energy / self._total, axis=1)

    @property
    def error(self) -> np.ndarray:
        """(F,), likewise, so that its sum is the mean error."""
        return np.mean(self.error_energy / self._total, axis=1)

    @property
    def _total(self) -> np.ndarray:
        return self.pressure_energy.sum(axis=0) + 1e-300

    def scaled(self, factor: float) -> "Forecast":
        """Return the forecast for this many times as much of the same sound."""
        error, pressure = factor * self.error_energy, factor * self.pressure_energy
        return replace(self, error_energy=error, pressure_energy=pressure)

    def after(self, earlier: "Forecast | None") -> "Forecast":
        """Return the forecast over both stretches of sound, if they are for like targets."""
        if earlier is None or earlier.error_energy.shape != self.error_energy.shape:
            return self
        error = self.error_energy + earlier.error_energy
        pressure = self.pressure_energy + earlier.pressure_energy
        return replace(self, error_energy=error, pressure_energy=pressure)

    def by_octave(self) -> list[dict[str, float]]:
        """Return each octave's share of the sound and of the error, and its own error in dB."""
        octaves = np.rint(np.log2(np.maximum(self.frequencies, 1) / 1000))
        octaves = np.maximum(octaves, _LOWEST_OCTAVE)
        pressures, errors = self.pressure, self.error
        rows = []
        for octave in np.unique(octaves):
            sound = pressures[octaves == octave].sum()
            error = errors[octaves == octave].sum()
            rows.append(
                {
                    "centre_hz": float(1000 * 2**octave),
                    "sound_share": float(sound),
                    "error_share": float(error / errors.sum()),
                    "error_db": float(decibels(error / max(sound, 1e-300))),
                }
            )
        return rows

    def summary(self) -> str:
        """Return the line with which logs and commands give the expected error."""
        mean, worst = decibels(self.by_target.mean()), decibels(self.by_target.max())
        return f"Expected error: {mean:.1f} dB, and {worst:.1f} dB at the worst target"


def silence_warning(errors: np.ndarray, first_target: int = 0) -> str | None:
    """Return a sentence on the targets whose (P,) relative errors are those of silence, if any."""
    useless = np.flatnonzero(decibels(errors) > -_MIN_GAIN_OVER_SILENCE_DB)
    if not len(useless):
        return None
    which = f"{len(useless)} of {len(errors)} targets"
    if len(useless) <= _MAX_LISTED_TARGETS:
        numbers = ", ".join(map(str, useless + first_target))
        which = f"target{'s' * (len(useless) > 1)} {numbers}"
    return f"The estimate is no better than silence at {which}. Do not rely on it there."
