"""What may be true of the plant while a controller plays, and the harm that it then does.

With the true path g to an ear, the noise d there and the drive u = C z, the ear's power is
|d|² + 2 Re g E[u d*] + g E[u uᴴ] gᴴ. That is a convex quadratic in the taps. It counts as a share
of the noise's: within the band, over all frequencies, and A-weighted. A scenario that a guard soon
ends may be louder than one that lasts.
"""

from typing import NamedTuple, Protocol

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.anc.design.wiener import Statistics, response
from sfr_ros.util.levels import a_weighting
from sfr_ros.util.spectra import adjoint

#: A limit holds within the band, over all frequencies, and A-weighted.
WEIGHTINGS = 3
#: The margin is this at least. A pure tone adds the second to 1, and the third for each unit of the
#: RMS error of its estimate.
_MARGIN = (1.13, 0.5, 2.5)
#: The model's errors are alike within bands of this many Hz, and shrink below the second.
_AVERAGED_HZ = 40.0
_SHORT_WAVES_HZ = 400.0


class Drive(NamedTuple):
    """A controller's (F, L, K) response C, E[u zᴴ] = C S, and the (F, L, L) E[u uᴴ]."""

    control: np.ndarray
    to_sensors: np.ndarray
    spectra: np.ndarray

    @classmethod
    def of(cls, taps: np.ndarray, sensor_csd: np.ndarray) -> "Drive":
        """Take (W, L, K) taps and S."""
        control = response(taps, 2 * (len(sensor_csd) - 1))
        to_sensors = control @ sensor_csd
        parts = control, to_sensors, to_sensors @ adjoint(control)
        return cls(*(part.astype(np.complex64) for part in parts))


class Ears(NamedTuple):
    """E places where an ear may be: every target at each of some poses.

    Attributes:
        paths: (F, E, L), G_e, with the margin for the model's own error.
        to_sensors: (F, E, K), E[d zᴴ].
        weights: (F, E, 3), each weighting over the noise's power in that weighting.
    """

    paths: np.ndarray
    to_sensors: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, plant: Plant, heard: Statistics, margin: np.ndarray) -> "Ears":
        """Return the targets at one pose. Outside the band no drive is counted on to cancel."""
        cancelled = ~(plant.below | plant.above)
        paths = plant.to_targets * margin[:, None]
        to_sensors = heard.to_sensors * cancelled[:, None, None]
        return cls.weighted(plant.frequencies, cancelled, paths, to_sensors, heard.at_targets)

    @classmethod
    def weighted(
        cls,
        frequencies: np.ndarray,
        inside: np.ndarray,
        paths: np.ndarray,
        to_sensors: np.ndarray,
        noise: np.ndarray,
    ) -> "Ears":
        """Return those with this (F, E) power of noise, given which bins are inside the band."""
        weightings = np.c_[inside, np.ones(len(frequencies)), a_weighting(frequencies)][:, None]
        weights = weightings / (np.sum(weightings * noise[:, :, None], axis=0) + 1e-30)
        spectra = paths.astype(np.complex64), to_sensors.astype(np.complex64)
        return cls(*spectra, weights.astype(np.float32))

    @classmethod
    def joined(cls, several: "list[Ears]") -> "Ears":
        """Return all of these as one."""
        return cls(*(np.concatenate(each, axis=1) for each in zip(*several, strict=True)))

    def only(self, *ears: int) -> "Ears":
        """Return some of these."""
        return Ears(*(each[:, list(ears)] for each in self))

    def loudest(self, count: int) -> list[int]:
        """Return ``count`` for each loudspeaker, which take turns to pick who hears them best.

        Their number does not depend on the pose, so one pose's multipliers can start another's.
        """
        heard = np.einsum("fel,fe->el", np.abs(self.paths) ** 2, self.weights[:, :, 0])
        picked = dict.fromkeys((-heard).argsort(axis=0).ravel().tolist())
        return list(picked)[: count * heard.shape[1]]

    def with_noise(self, drive: Drive) -> np.ndarray:
        """Return E[u d*] as (F, E, L)."""
        return (self.to_sensors @ adjoint(drive.control)).conj()


def model_margin(plant: Plant, at_targets: np.ndarray, estimate_error: np.ndarray) -> np.ndarray:
    """Return (P,) factors by which the drive may truly be stronger, against the noise.

    The model's errors average out over the band, unless the (F, P) noise lies in a few parts of it.
    """
    noise = at_targets * plant.inside[:, None]
    starts = np.unique(plant.frequencies // _AVERAGED_HZ, return_index=True)[1]
    shares = np.add.reduceat(noise, starts) / (noise.sum(axis=0) + 1e-300)
    shortness = np.minimum(plant.frequencies[starts] / _SHORT_WAVES_HZ, 1)
    tonality, (least, tonal, poor) = shortness @ shares**2, _MARGIN
    return np.maximum(1 + tonal * tonality + poor * np.sqrt(tonality * estimate_error), least)


class Harm(NamedTuple):
    """For N limits, as shares of the noise: at a gain a, 2 a shared + a² added ≤ allowed."""

    shared: np.ndarray
    added: np.ndarray
    allowed: np.ndarray

    @property
    def safe_gains(self) -> np.ndarray:
        """The gain at which each limit is just kept."""
        root = np.sqrt(self.shared**2 + self.added * self.allowed)
        return self.allowed / np.maximum(root + self.shared, 1e-30)


class Limit(NamedTuple):
    """One ear in one scenario and weighting: its (F, L) path, (F, K) E[d zᴴ] and (F,) weight."""

    path: np.ndarray
    to_sensors: np.ndarray
    weight: np.ndarray

    def cost(self) -> np.ndarray:
        """Return what it adds to A for a multiplier of 1."""
        return self._back() * self.path[:, None]

    def wanted(self) -> np.ndarray:
        """Return what it adds to B."""
        return -self._back() * self.to_sensors[:, None]

    def gradient(self, drive_to_sensors: np.ndarray) -> np.ndarray:
        """Return its part of A C S − B, given C S."""
        return self._back() * (self.path[:, None] @ drive_to_sensors + self.to_sensors[:, None])

    def _back(self) -> np.ndarray:
        return (self.weight[:, None] * self.path.conj())[:, :, None]


class Scenarios(Protocol):
    """Some scenarios of one kind. ``name`` says which, in words for a user."""

    name: str

    def harm(self, drive: Drive, added_seconds: float) -> Harm:
        """Return what the drive does to each of their limits, given that of ``HarmLimits``."""

    def limit(self, index: int) -> Limit:
        """Return one of those."""


class TruePoses:
    """The ears are elsewhere than the controller has them. No guard ends that."""

    def __init__(self, name: str, ears: Ears) -> None:
        self.name = name
        self._ears = ears

    def harm(self, drive: Drive, added_seconds: float) -> Harm:
        """Return it for each ear and weighting."""
        ears = self._ears
        shared = np.einsum("fel,fel->fe", ears.paths, ears.with_noise(drive)).real
        added = np.einsum("fel,fel->fe", ears.paths @ drive.spectra, ears.paths.conj()).real
        shared, added = (
            np.einsum("fe,few->ew", each, ears.weights).ravel().astype(float)
            for each in (shared, added)
        )
        return Harm(shared, added, np.full(len(added), added_seconds))

    def limit(self, index: int) -> Limit:
        """Return that of one ear and weighting."""
        ear, weighting = divmod(index, WEIGHTINGS)
        paths, to_sensors, weights = self._ears
        return Limit(paths[:, ear], to_sensors[:, ear], weights[:, ear, weighting])
