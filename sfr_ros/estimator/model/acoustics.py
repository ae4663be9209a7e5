"""What a filter keeps of the world that it was designed for, to judge its own error by."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.model.point_sources import SourceModel
from sfr_ros.estimator.model.propagation import OpenAir, Propagation
from sfr_ros.estimator.model.sphere import body_text
from sfr_ros.util.geometry import distances
from sfr_ros.util.spectra import adjoint

#: A scene's directions are kept for the bands that start at these frequencies, in Hz.
DIRECTION_BANDS = np.array([0.0, 70, 1000, 4000, 16_000])


class FieldShape(NamedTuple):
    """The cross-spectra of a field at level 1: (F, M, M), (F, P, M) and the (F, P) power."""

    among_microphones: np.ndarray
    to_microphones: np.ndarray
    at_targets: np.ndarray


@dataclass(frozen=True, eq=False)
class Acoustics:
    """The propagation, and any field that was learned or measured.

    Attributes:
        propagation: how sound travels.
        incident: whether the targets are heard as if no body were there.
        directions: (Q, 3 + bands), or None: each source's position and its share in each band.
        measured: the field that the filter was trained in, at the ``error_frequencies``.
    """

    propagation: Propagation = OpenAir()
    incident: bool = False
    directions: np.ndarray | None = None
    measured: FieldShape | None = None

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the header entries and the arrays for whatever is not the default."""
        speed = self.propagation.speed_of_sound
        header = {
            "speed_of_sound": speed != OpenAir().speed_of_sound and speed,
            "body": body_text(self.propagation),
            "incident": self.incident,
        }
        arrays = self.measured._asdict() if self.measured else {}
        arrays |= {} if self.directions is None else {"directions": self.directions}
        return {name: value for name, value in header.items() if value}, arrays

    def for_targets(self, rows: slice | np.ndarray) -> "Acoustics":
        """Return what holds for some of the targets."""
        if self.measured is None:
            return self
        among, to, power = self.measured
        return replace(self, measured=FieldShape(among, to[:, rows], power[:, rows]))

    def shapes(
        self, microphones: np.ndarray, targets: np.ndarray, frequencies: np.ndarray
    ) -> list[FieldShape]:
        """Return the fields that the sound may be like: the diffuse one, and any known one."""
        among = self.propagation.diffuse(microphones, microphones, frequencies)
        to = self.propagation.diffuse(targets, microphones, frequencies, self.incident)
        found = [FieldShape(among, to, self._at_targets.diffuse_level(targets, frequencies))]
        found += [self.measured] if self.measured else []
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
        heard = self.propagation.spectra(microphones, sources, frequencies)
        weighted = adjoint(heard * shares[:, None])
        to = np.empty((len(frequencies), len(targets), count), complex)
        power = np.empty(to.shape[:2])
        for k, g in self._at_targets.transfer(targets, sources, frequencies, rough=True):
            to[k], power[k] = g @ weighted[k], np.abs(g) ** 2 @ shares[k]
        return FieldShape(heard @ weighted, to, power)

    @property
    def _at_targets(self) -> Propagation:
        return self.propagation.open_air if self.incident else self.propagation


def error_frequencies(sample_rate: float) -> np.ndarray:
    """Return the bins in which an error is judged: those of a frame of about 32 ms."""
    return np.fft.rfftfreq(2 ** max(round(np.log2(0.032 * sample_rate)), 3), 1 / sample_rate)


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
