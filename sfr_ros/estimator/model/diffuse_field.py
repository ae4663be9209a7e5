"""A field that comes evenly from far away in every direction.

It is the limit of the paper's source sphere as that grows (Proposition 1). Its coherence has a
closed form, sin(kd) / kd in open air, so it needs no source points at any frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.geometry import distances, point_chunks

#: The values of (frequencies, points, microphones) that are worked on at a time.
_CHUNK_VALUES = 2**17
_MAX_EXPONENT = 40.0


@dataclass(frozen=True, eq=False)
class DiffuseField:
    """A diffuse sound, as spectral lines.

    Attributes:
        frequencies: (F,) in Hz.
        power: (F,), the variance of each line in open air.
        decorrelation: (F,) in 1/m. Over a distance d, coherence falls by exp(−(this · d)²) more.
        propagation: how the sound travels.
    """

    frequencies: np.ndarray
    power: np.ndarray
    decorrelation: np.ndarray
    propagation: Propagation
    #: Its lines are nodes of a quadrature, which have no width.
    widths = None

    def without_body(self) -> "DiffuseField":
        """Return the same field in open air."""
        return replace(self, propagation=self.propagation.open_air)

    def variance(self, points: np.ndarray) -> np.ndarray:
        """Return the prior variance C(r, r; 0) at each point."""
        parts = point_chunks(points, _CHUNK_VALUES // len(self.frequencies))
        levels = (self.propagation.diffuse_level(part, self.frequencies) for part in parts)
        return np.concatenate([self.power @ level for level in levels])

    def heard_by(self, microphones: np.ndarray) -> "DiffuseSpectra":
        """Return the cross-spectra with these (M, 3) microphones."""
        return DiffuseSpectra(self, microphones)


class DiffuseSpectra:
    """The cross-spectra of a diffuse field between any points and one set of microphones."""

    def __init__(self, field: DiffuseField, microphones: np.ndarray) -> None:
        self._field = field
        self._microphones = microphones
        self.among_microphones = self._cross_spectra(microphones, incident=False)

    def to_microphones(self, points: np.ndarray, incident: bool) -> Iterator[np.ndarray]:
        """Yield the (F, points, M) cross-spectra, for some of the points at a time."""
        values_per_point = len(self._field.frequencies) * len(self._microphones)
        for part in point_chunks(points, _CHUNK_VALUES // values_per_point):
            yield self._cross_spectra(part, incident)

    def _cross_spectra(self, points: np.ndarray, incident: bool) -> np.ndarray:
        field = self._field
        spectra = field.propagation.diffuse(points, self._microphones, field.frequencies, incident)
        squared_distances = distances(points, self._microphones) ** 2
        exponents = np.multiply.outer(field.decorrelation**2, squared_distances)
        # Past this the factor is nothing, and subnormal numbers would slow what follows.
        np.minimum(exponents, _MAX_EXPONENT, out=exponents)
        spectra *= field.power[:, None, None] * np.exp(-exponents)
        return spectra
