"""How sound gets from a source to a point."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from sfr_ros.core.geometry import distances
from sfr_ros.core.model.phasors import delayed, delayed_roughly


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
