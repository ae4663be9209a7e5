"""An expected error, and the words for what causes it."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from sfr_ros.core.levels import decibels

#: An expected error this many times the variance is worth a warning: 6 dB.
_FAR_WORSE = 4.0
#: Octaves are counted from 1 kHz. The lowest, at 31 Hz, takes all below it too.
_LOWEST_OCTAVE = -5


class Cause(Enum):
    """Why an error is large, and what to do. Each value ends a sentence."""

    ABOVE_BAND = "sound above the band. Learn the scene, or set adapt."
    BELOW_BAND = "sound below the band. Learn the scene, or shield the microphones from rumble."
    NOISE = "noise: the sound is weaker against it than snr_db says."
    GAINS = "channels that disagree. Calibrate the gains, and check the geometry."
    OTHER = "sound unlike the model's. Learn the scene anew."


@dataclass(frozen=True, eq=False)
class Forecast:
    """An expected error.

    Attributes:
        by_target: (P,), error power over pressure power.
        frequencies: (F,) in Hz.
        pressure: (F,), each bin's share of the pressure's power, as a mean over the targets.
        error: (F,), likewise, so that its sum is the mean error.
        cause: the main one.
        misfit: the share of the sound that fits no field.
        cross: (F, M, M), the cross-spectra of the working microphones.
    """

    by_target: np.ndarray
    frequencies: np.ndarray
    pressure: np.ndarray
    error: np.ndarray
    cause: Cause
    misfit: float
    cross: np.ndarray

    def by_octave(self) -> list[dict[str, float]]:
        """Return each octave's share of the sound and of the error, and its own error in dB."""
        octaves = np.rint(np.log2(np.maximum(self.frequencies, 1) / 1000))
        octaves = np.maximum(octaves, _LOWEST_OCTAVE)
        rows = []
        for octave in np.unique(octaves):
            sound = self.pressure[octaves == octave].sum()
            error = self.error[octaves == octave].sum()
            rows.append(
                {
                    "centre_hz": float(1000 * 2**octave),
                    "sound_share": float(sound),
                    "error_share": float(error / self.error.sum()),
                    "error_db": float(decibels(error / max(sound, 1e-300))),
                }
            )
        return rows

    def warning(self, variance: np.ndarray) -> str | None:
        """Return a sentence if this is far worse than a filter's ``variance``."""
        if self.by_target.mean() <= _FAR_WORSE * variance.mean():
            return None
        return f"The error is far worse than the filter's variance, because of {self.cause.value}"
