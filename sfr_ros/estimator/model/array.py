"""The array that made a recording."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.util.geometry import as_microphones
from sfr_ros.util.settings import DesignSettings, parse_band


class Array(NamedTuple):
    """(M, 3) microphones, their rate and band in Hz, and how sound reaches them."""

    microphones: np.ndarray
    sample_rate: float
    band: tuple[float, float]
    propagation: Propagation

    def diffuse(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the real (F, M, M) cross-spectra of a diffuse field of level 1."""
        return self.propagation.diffuse(self.microphones, self.microphones, frequencies).real

    def only(self, channels: Sequence[int]) -> "Array":
        """Return the array of these microphones."""
        return self._replace(microphones=self.microphones[list(channels)])


def as_array(
    microphones: Any, sample_rate: Any, band: Any, speed_of_sound: Any, body: str | None
) -> Array:
    """Check a caller's arguments."""
    positions = as_microphones(microphones)
    rate = DesignSettings.sample_rate.parse(sample_rate)
    speed = DesignSettings.speed_of_sound.parse(speed_of_sound)
    array = Array(positions, rate, parse_band(band, rate), propagation_for(body, speed))
    array.propagation.check_outside(positions, "Microphone")
    return array
