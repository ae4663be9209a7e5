"""How sound gets from a source to a point."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from sfr_ros.estimator.model.phasors import delayed, delayed_roughly
from sfr_ros.util.geometry import distances

_ROOM_KELVIN = 293.0


@dataclass(frozen=True)
class Propagation(ABC):
    """The medium and whatever stands in it. Positions are in metres, frequencies in Hz."""

    speed_of_sound: float = 343.0

    @abstractmethod
    def transfer(
        self, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, rough: bool = False
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (k, g_k) in any order: the (points, sources) pressure at frequency k.

        Each source gives 1 at 1 m in open air. A later array may overwrite an earlier one.
        With ``rough``, single precision will do.
        """

    @abstractmethod
    def diffuse(
        self,
        points: np.ndarray,
        others: np.ndarray,
        frequencies: np.ndarray,
        incident: bool = False,
    ) -> np.ndarray:
        """Return the cross-spectra of a diffuse field of level 1, shape (F, points, others).

        With ``incident``, those at ``points`` are as if no body were there.
        """

    def diffuse_level(self, points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return the power of that field, shape (F, points)."""
        return np.ones((len(frequencies), len(points)))

    def spectra(
        self,
        points: np.ndarray,
        sources: np.ndarray,
        frequencies: np.ndarray,
        dtype: DTypeLike = np.complex64,
        rough: bool = True,
    ) -> np.ndarray:
        """Return all of ``transfer`` as one array, shape (F, points, sources)."""
        stacked = np.empty((len(frequencies), len(points), len(sources)), dtype)
        for k, g in self.transfer(points, sources, frequencies, rough):
            stacked[k] = g
        return stacked

    def summed(
        self, points: np.ndarray, sources: np.ndarray, gains: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """Return the (F, points) pressure when all sources emit one signal, at these gains."""
        total = np.empty((len(frequencies), len(points)), complex)
        for k, g in self.transfer(points, sources, frequencies, rough=True):
            total[k] = g @ gains
        return total

    def plane_waves(
        self,
        points: np.ndarray,
        directions: np.ndarray,
        frequencies: np.ndarray,
        waves: np.ndarray,
        references: np.ndarray,
    ) -> np.ndarray:
        """Return the (B, F, P) pressure at B sets of (B, P, 3) points, in single precision.

        ``waves`` is (B, F, Q): what comes from each of the (Q, 3) directions, as it would be at the
        (B, 3) ``references`` in open air.
        """
        offsets = points - references[:, None]
        pressure = np.empty((len(points), len(frequencies), points.shape[1]), np.complex64)
        real_and_imaginary = np.stack([waves.real, waves.imag], axis=-1)
        # One set at a time stays in the processor's cache, and real products need no phasors.
        for index, parts in enumerate(real_and_imaginary):
            angles = self._angles(offsets[index], directions, frequencies)
            cosines, sines = np.cos(angles) @ parts, np.sin(angles) @ parts
            pressure[index].real = cosines[..., 0] - sines[..., 1]
            pressure[index].imag = cosines[..., 1] + sines[..., 0]
        return pressure

    def shift_with(self, home: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the (..., 3) shift of any body when targets at ``home`` go to (..., P, 3)."""
        return np.zeros((*targets.shape[:-2], 3))

    def following(self, home: np.ndarray, targets: np.ndarray) -> "Propagation":
        """Return the medium once the targets have gone from ``home`` to these (P, 3) places."""
        return self

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point lies within a body."""
        return np.zeros(len(points), bool)

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Return the metres from any body to each of the (..., 3) points."""
        return np.full(points.shape[:-1], np.inf)

    def _angles(
        self, offsets: np.ndarray, directions: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """Return the (F, P, Q) phases of plane waves at (P, 3) offsets, in radians."""
        leads = (offsets @ directions.T / self.speed_of_sound).astype(np.float32)
        return leads * (2 * np.pi * frequencies[:, None, None]).astype(np.float32)

    def check_outside(self, points: np.ndarray, kind: str, fix: str = "") -> None:  # noqa: B027
        """Refuse, by ``kind`` and number, a point that lies within a body."""

    @property
    def open_air(self) -> "OpenAir":
        """The same medium with nothing in it."""
        return OpenAir(self.speed_of_sound)

    def variance(
        self, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, power: np.ndarray
    ) -> np.ndarray:
        """Return Σ power[k, i] |g_ki|² at each point, for unrelated sources."""
        total = np.zeros(len(points))
        for k, g in self.transfer(points, sources, frequencies, rough=True):
            total += np.sum((g.real**2 + g.imag**2) * power[k], axis=1)
        return total


@dataclass(frozen=True)
class OpenAir(Propagation):
    """Free space."""

    def transfer(
        self, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, rough: bool = False
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield g = exp(−jωd/c) / d, at a distance d."""
        distance = distances(points, sources)
        return (delayed_roughly if rough else delayed)(
            1 / distance, distance / self.speed_of_sound, frequencies
        )

    def diffuse(
        self,
        points: np.ndarray,
        others: np.ndarray,
        frequencies: np.ndarray,
        incident: bool = False,
    ) -> np.ndarray:
        """Return sin(kd) / kd."""
        half_waves = 2 * frequencies[:, None, None] / self.speed_of_sound
        return np.sinc(half_waves * distances(points, others))

    def variance(
        self, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, power: np.ndarray
    ) -> np.ndarray:
        """Return Σ power / d², in which the frequency plays no part."""
        return (power.sum(axis=0) / distances(points, sources) ** 2).sum(axis=1)


def speed_ratio(kelvin: float) -> float:
    """Return how many times faster sound travels in air that is this much warmer than 20 °C."""
    return float(np.sqrt(1 + kelvin / _ROOM_KELVIN))


def kelvin_of(ratio: float) -> float:
    """Return the inverse of ``speed_ratio``."""
    return _ROOM_KELVIN * (ratio**2 - 1)
