"""What a filter keeps of the world that it was designed for, to judge its own error by."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfr_ros.core.geometry import distances
from sfr_ros.core.model.covariance import SourceModel
from sfr_ros.core.model.propagation import OpenAir, Propagation
from sfr_ros.core.model.spectra import adjoint

#: A scene's directions are kept for the bands that start at these frequencies, in Hz.
DIRECTION_BANDS = np.array([0.0, 70, 1000, 4000, 16_000])


class FieldShape(NamedTuple):
    """The cross-spectra of a field at level 1: (F, M, M), (F, P, M) and the (F, P) power."""

    among_microphones: np.ndarray
    to_microphones: np.ndarray
    at_targets: np.ndarray


@dataclass(frozen=True, eq=False)
class Acoustics:
    """The propagation, and any directions that were learned.

    Attributes:
        propagation: how sound travels.
        directions: (Q, 3 + bands), or None: each source's position and its share in each band.
    """

    propagation: Propagation = OpenAir()
    directions: np.ndarray | None = None

    def shapes(
        self, microphones: np.ndarray, targets: np.ndarray, frequencies: np.ndarray
    ) -> list[FieldShape]:
        """Return the fields that the sound may be like: the diffuse one, and any learned one."""
        diffuse = self.propagation.diffuse
        among, to = (diffuse(points, microphones, frequencies) for points in (microphones, targets))
        found = [FieldShape(among, to, np.ones(to.shape[:2]))]
        if self.directions is not None:
            found.append(self._learned(self.directions, microphones, targets, frequencies))
        return found

    def _learned(
        self,
        directions: np.ndarray,
        microphones: np.ndarray,
        targets: np.ndarray,
        frequencies: np.ndarray,
    ) -> FieldShape:
        sources, count = directions[:, :3], len(microphones)
        shares = directions[:, 3:].T[np.searchsorted(DIRECTION_BANDS, frequencies, "right") - 1]
        shares = shares * distances(microphones.mean(axis=0)[None], sources) ** 2
        points = np.vstack([microphones, targets])
        cross = np.empty((len(frequencies), len(points), count), complex)
        power = np.empty((len(frequencies), len(targets)))
        for k, g in self.propagation.transfer(points, sources, frequencies, rough=True):
            cross[k] = g @ adjoint(g[:count] * shares[k])
            power[k] = np.abs(g[count:]) ** 2 @ shares[k]
        return FieldShape(cross[:, :count], cross[:, count:], power)


def directions_of(model: SourceModel) -> np.ndarray:
    """Return a learned model's ``Acoustics.directions``."""
    distance = distances(model.sources.mean(axis=0)[None], model.sources)[0]
    power, bands = (
        model.power / distance**2,
        np.searchsorted(DIRECTION_BANDS, model.frequencies, "right") - 1,
    )
    coherent = np.zeros(len(power))
    if model.amplitude is not None:
        coherent = np.abs(model.amplitude @ (1 / distance)) ** 2
    shares = []
    for band in range(len(DIRECTION_BANDS)):
        total = power[bands == band].sum(axis=0) + 1e-300
        # The coherent wave comes from the same directions as the rest that is not diffuse.
        directed = total - total.min()
        total += directed * coherent[bands == band].sum() / max(directed.sum(), 1e-6 * total.sum())
        shares.append(total / total.sum())
    return np.column_stack([model.sources, *shares])
