"""The share of what the microphones hear that no sound field could have caused.

Each microphone is predicted from the others, as in a diffuse field. Real sound leaves a residual
too, but a bounded one: no source leaves more than the source in the worst direction does. What
passes that bound and the microphones' hiss is disagreement.
"""

import functools
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.geometry import fibonacci_sphere, reach

#: A larger array takes too long to judge in this way.
MAX_MICROPHONES = 128
#: The predictors allow for noise of this share of the sound.
_REGULARISATION = 0.01
#: The bound is for sources in this many directions, at this many metres or radii of the array.
_DIRECTIONS = 96
_MIN_SOURCE_METRES = 0.5
_MIN_SOURCE_RADII = 3.0
#: Echoes add coherently, so a room passes the bound by up to this factor.
_ECHO_ALLOWANCE = 2.0
#: The residuals are pooled over this many bands before they are held against the bound.
_BANDS = 24
#: Hiss is white: at most this many times the residual in the quietest fifth of the bins.
_HISS_ALLOWANCE = 2.0
_QUIETEST_PERCENT = 20


class Disagreement(NamedTuple):
    """The (F, M) power that passes the bound, as a share of all the sound at all microphones."""

    excess: np.ndarray

    @property
    def share(self) -> float:
        """Its total."""
        return float(self.excess.sum())


class FieldBound:
    """What sound can do at one array, at these (F,) frequencies.

    Attributes:
        precision: (F, M, M), the inverse cross-spectra of a diffuse field with a little noise.
        residuals: (F, M, M). Row m, of unit norm, takes from microphone m what the others predict.
        bound: (F, M), the most power that sound of level 1 leaves in each residual.
    """

    def __init__(self, array: Array, frequencies: np.ndarray) -> None:
        points = array.microphones
        regular = array.diffuse(frequencies) + _REGULARISATION * np.eye(len(points))
        self.precision = np.linalg.inv(regular)
        self.residuals = self.precision / np.linalg.norm(self.precision, axis=2, keepdims=True)
        centre = points.mean(axis=0)
        distance = max(_MIN_SOURCE_METRES, _MIN_SOURCE_RADII * reach(points, centre))
        sources = centre + distance * fibonacci_sphere(_DIRECTIONS)
        heard = array.propagation.spectra(points, sources, frequencies)
        left = np.abs(self.residuals.astype(np.float32) @ heard) ** 2
        levels = usual_level(np.abs(heard) ** 2)
        self.bound = _ECHO_ALLOWANCE * np.max(left / levels[:, None], axis=2)
        # Bands widen with frequency, as the sound and the bound change more slowly there.
        edges = np.linspace(0, np.sqrt(len(frequencies)), _BANDS, endpoint=False) ** 2
        self._band_starts = np.unique(edges.astype(int))
        self._band_sizes = np.diff(self._band_starts, append=len(frequencies))

    def disagreement(self, cross: np.ndarray) -> Disagreement:
        """Judge (F, M, M) cross-spectra."""
        return self.of_powers(np.einsum("fmm->fm", cross).real, self.residual_power(cross))

    def residual_power(self, cross: np.ndarray) -> np.ndarray:
        """Return the (F, M) power of the residuals."""
        return np.sum((self.residuals @ cross.real) * self.residuals, axis=2)

    def pooled(self, by_bin: np.ndarray) -> np.ndarray:
        """Return the sums over each band of an array whose first axis is the bins."""
        return np.add.reduceat(by_bin, self._band_starts)

    def of_powers(self, heard: np.ndarray, left: np.ndarray) -> Disagreement:
        """Judge the (F, M) powers of the microphones, and of their residuals."""
        sizes = self._band_sizes
        density = np.repeat(usual_level(self.pooled(left)) / sizes, sizes)
        hiss = _HISS_ALLOWANCE * np.percentile(density, _QUIETEST_PERCENT)
        over = left - hiss - self.bound * usual_level(heard)[:, None]
        pooled = np.maximum(self.pooled(over), 0)
        # Each band's excess goes back to its bins, so that a line shows as one.
        over = np.maximum(over, 0)
        scale = pooled / (self.pooled(over) + 1e-300)
        return Disagreement(over * np.repeat(scale, sizes, axis=0) / (heard.sum() + 1e-300))


def field_bound(array: Array, frequencies: np.ndarray) -> FieldBound:
    """Return the bound. The last few are kept, as a stream asks for the same ones all the time."""
    points = array.microphones.tobytes()
    return _kept_bound(points, *array[1:], frequencies.tobytes())


@functools.lru_cache(maxsize=2)
def _kept_bound(
    points: bytes, rate: float, band: tuple[float, float], air: Propagation, frequencies: bytes
) -> FieldBound:
    array = Array(np.frombuffer(points).reshape(-1, 3), rate, band, air)
    return FieldBound(array, np.frombuffer(frequencies))


def usual_level(powers: np.ndarray) -> np.ndarray:
    """Return the lower median over axis 1, the microphones, which faults in half cannot raise."""
    middle = (powers.shape[1] - 1) // 2
    return np.partition(powers, middle, axis=1)[:, middle]
