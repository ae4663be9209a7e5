"""Sound around a rigid sphere.

With time as exp(jωt), h_n the outgoing spherical Hankel function, and a the radius, a source at
r′ adds to its open-air pressure at r the scattered wave

    jk Σ (2n + 1) j_n′(ka) / h_n′(ka) · h_n(kr) h_n(kr′) P_n(cos γ).

h_n overflows at low frequencies, so only its ratios are ever formed.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfr_ros.estimator.model.propagation import OpenAir, Propagation
from sfr_ros.estimator.model.special import bessel, bessel_ratios, hankel_ratios, legendre
from sfr_ros.util.calls import Point, parse_call
from sfr_ros.util.errors import SfrError, excerpt

#: Values of (frequencies, points, sources) worked on at a time.
_CHUNK = 2**15
_MOST_ORDERS = 400
#: A plane wave comes from a source this many metres away.
FAR_METRES = 1000.0


@dataclass(frozen=True)
class RigidSphere(Propagation):
    """A hard ball. A point within ``tolerance`` metres of its surface counts as on it."""

    centre: Point = (0.0, 0.0, 0.0)
    radius: float = 0.0875
    tolerance: float = 0.002

    def transfer(
        self, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, rough: bool = False
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the open-air pressure plus the scattered wave."""
        points, sources = self._placed(points), self._placed(sources)
        # Sources at one distance share their factor, which makes the sum one matrix product.
        alike = np.ptp(self._polar(sources)[0]) < 1e-9
        step = max((8 if alike else 1) * _CHUNK // (len(points) * len(sources)), 1)
        for first in range(0, len(frequencies), step):
            some = frequencies[first : first + step]
            terms = self._scattered(points, sources, some, rough, alike)
            if alike:
                at_points, angles, at_sources = map(np.array, zip(*terms, strict=True))
                factors = (at_points * at_sources).transpose(2, 1, 0)
                total = (factors @ angles.swapaxes(0, 1).astype(factors.dtype)).swapaxes(0, 1)
            else:
                total = sum(a[:, :, None] * (angle * s[:, None]) for a, angle, s in terms)
            for k, g in self.open_air.transfer(points, sources, some, rough):
                g += total[k]
                yield first + k, g

    def summed(
        self, points: np.ndarray, sources: np.ndarray, gains: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """Sum over the sources within each order, which is one matrix product."""
        points, sources = self._placed(points), self._placed(sources)
        total, step = self.open_air.summed(points, sources, gains, frequencies), 32
        for some in (slice(first, first + step) for first in range(0, len(frequencies), step)):
            for at_points, angle, at_sources in self._scattered(
                points, sources, frequencies[some], True
            ):
                total[some] += at_points * (at_sources @ (angle * gains).T.astype(at_sources.dtype))
        return total

    def diffuse(
        self,
        points: np.ndarray,
        others: np.ndarray,
        frequencies: np.ndarray,
        incident: bool = False,
    ) -> np.ndarray:
        """Return Σ (2n + 1) b_n(kr) b_n*(kr′) P_n(cos γ), where b_n is j_n less what is scattered.

        The part with j_n alone is open air's, so only the orders that scatter are summed.
        """
        is_among = points is others and not incident
        points, others = points if incident else self._placed(points), self._placed(others)
        if is_among:
            j, b = j_other, b_other = self._modes(others, frequencies)
        else:
            both = self._modes(np.vstack([points, others]), frequencies, len(points) * incident)
            (j, j_other), (b, b_other) = (np.split(x, [len(points)], axis=2) for x in both)
        cosines = self._polar(points)[1] @ self._polar(others)[1].T
        total = self.open_air.diffuse(points, others, frequencies).astype(complex)
        conjugate = b_other.conj()
        for n, angle in zip(range(len(j)), legendre(cosines), strict=False):
            change = b[n, :, :, None] * conjugate[n, :, None]
            change -= j[n, :, :, None] * j_other[n, :, None]
            change *= (2 * n + 1) * angle
            total += change
        return total

    def diffuse_level(self, points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return that series for r = r′."""
        j, b = self._modes(self._placed(points), frequencies)
        return 1 + np.tensordot(2 * np.arange(len(j)) + 1, np.abs(b) ** 2 - j**2, 1)

    def plane_waves(
        self,
        points: np.ndarray,
        directions: np.ndarray,
        frequencies: np.ndarray,
        waves: np.ndarray,
        references: np.ndarray,
    ) -> np.ndarray:
        """Add the scattered waves, summed over the directions within each order."""
        placed = self._placed(points.reshape(-1, 3))
        total = super().plane_waves(
            placed.reshape(points.shape), directions, frequencies, waves, references
        )
        to_centre = self._angles(self.centre - references, directions, frequencies).swapaxes(0, 1)
        far = FAR_METRES * np.exp(1j * self._wavenumbers(frequencies) * FAR_METRES)
        at_centre = waves * (np.cos(to_centre) + 1j * np.sin(to_centre)) * far.astype(np.complex64)
        sources = self.centre + FAR_METRES * directions
        for at_points, angle, at_sources in self._scattered(
            placed, sources, frequencies, rough=True, alike=True
        ):
            angles = angle.reshape(*points.shape[:2], -1).swapaxes(1, 2).astype(np.complex64)
            factors = (at_points * at_sources).reshape(-1, *points.shape[:2]).swapaxes(0, 1)
            total += factors * (at_centre @ angles)
        return total

    def is_head_of(self, targets: np.ndarray) -> bool:
        """Whether the first two targets are the ends of a diameter, so that it moves with them."""
        if len(targets) < 2:
            return False
        off_centre = np.linalg.norm(targets[:2].mean(axis=0) - self.centre)
        return bool(max(off_centre, *np.abs(self.clearance(targets[:2]))) <= self.tolerance)

    def shift_with(self, home: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return that of the ears' midpoint if it is a head. Another sphere stays."""
        return (targets - home)[..., :2, :].mean(axis=-2) * self.is_head_of(home)

    def following(self, home: np.ndarray, targets: np.ndarray) -> "RigidSphere":
        """Return the head between the new ears, if it is a head."""
        if not self.is_head_of(home):
            return self
        x, y, z = (self.centre + self.shift_with(home, targets)).tolist()
        then, now = (float(np.linalg.norm(ears[0] - ears[1])) for ears in (home, targets))
        return replace(self, centre=(x, y, z), radius=self.radius + (now - then) / 2)

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from the surface, which is negative within."""
        return np.linalg.norm(points - self.centre, axis=-1) - self.radius

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point lies deeper than the tolerance."""
        return self._polar(points)[0] < self.radius - self.tolerance - 1e-12

    def check_outside(self, points: np.ndarray, kind: str, fix: str = "") -> None:
        """Refuse the first point that lies within the sphere."""
        for index in np.flatnonzero(self.inside(points))[:1]:
            depth = 1e3 * (self.radius - self._polar(points)[0][index])
            raise SfrError(
                f"{kind} {index} lies {depth:.0f} mm inside the body. "
                f"Move it, or mend geometry.body{fix}."
            )

    def _polar(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = points - self.centre
        distance = np.linalg.norm(offsets, axis=1)
        return distance, offsets / np.maximum(distance, 1e-300)[:, None]

    def _placed(self, points: np.ndarray) -> np.ndarray:
        distance, direction = self._polar(points)
        on_it = distance <= self.radius + self.tolerance
        return np.where(on_it[:, None], self.centre + self.radius * direction, points)

    def _wavenumbers(self, frequencies: np.ndarray) -> np.ndarray:
        # By ka = 1e-9 the series has reached its limit at 0 Hz.
        return np.maximum(2 * np.pi * frequencies / self.speed_of_sound, 1e-9 / self.radius)[
            :, None
        ]

    def _scattered(
        self,
        points: np.ndarray,
        sources: np.ndarray,
        frequencies: np.ndarray,
        rough: bool,
        alike: bool = False,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each order's factors: (F, points), (points, sources) and (F, sources or 1)."""
        (r, to_points), (r_source, to_sources) = self._polar(points), self._polar(sources)
        k, digits = self._wavenumbers(frequencies), 4 if rough else 8
        ka, real = k * self.radius, np.float32 if rough else np.float64
        # Past n = ka, the terms fall by this factor an order, or faster.
        fall = min(self.radius**2 / (r.min() * r_source.min()), 0.97)
        count = max(_orders(ka.max(), digits), int(ka.max() - digits / np.log10(fall)) + 1)
        for n, (ratio, (at_points, slope), (at_sources, _), angle) in enumerate(
            zip(
                bessel_ratios(ka, min(count, _MOST_ORDERS)),
                hankel_ratios(k * r, ka),
                hankel_ratios(k * r_source[: 1 if alike else None], ka, real),
                legendre((to_points @ to_sources.T).astype(real)),
                strict=False,
            )
        ):
            # j_n′ h_n at ka follows from the Wronskian, j_n h_n′ − j_n′ h_n = −j / (ka)².
            own = n / ka - ratio
            factor = k * (2 * n + 1) * own / (ka**2 * (slope - own) * slope)
            yield (factor * at_points).astype(at_sources.dtype), angle, at_sources

    def _modes(
        self, points: np.ndarray, frequencies: np.ndarray, unscattered: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return j_n(kr) and b_n(kr), each (orders, F, points).

        The first ``unscattered`` points hear the incident sound, and may lie within the sphere.
        """
        k, r = self._wavenumbers(frequencies), self._polar(points)[0]
        count = _orders((ka := k * self.radius).max(), 4)
        j, surface = np.split(bessel(np.hstack([k * r, ka]), count + 1), [len(r)], axis=2)
        slopes = np.arange(count)[:, None, None] / ka * surface[:-1] - surface[1:]
        ratios = itertools.islice(hankel_ratios(k * r[unscattered:], ka), count)
        b = j[:-1].astype(complex)
        b[:, :, unscattered:] -= slopes * [ratio / slope for ratio, slope in ratios]
        return j[:-1], b


def _orders(ka: float, digits: float) -> int:
    """Return how many orders give about ``digits``, for distant sources."""
    return min(int(ka + 1.8 * (digits**2 * ka) ** (1 / 3) + 2), _MOST_ORDERS)


def propagation_for(body: Any, speed: float, targets: np.ndarray | None = None) -> Propagation:
    """Return open air, or the ``body`` that text such as "rigid_sphere(0.04)" or "head" names."""

    def rigid_sphere(radius: float, center: Point = (0.0, 0.0, 0.0)) -> RigidSphere:
        return RigidSphere(speed, center, radius)

    def head() -> RigidSphere:
        if targets is None or len(targets) < 2:
            raise SfrError(
                "The body 'head' lies between the first two targets, its ears. Give them, or "
                "write rigid_sphere(radius, center)."
            )
        width, (x, y, z) = float(np.linalg.norm(targets[0] - targets[1])), targets[:2].mean(axis=0)
        if not 0.02 <= width <= 1:
            raise SfrError(
                f"The first two targets are {width:.3g} m apart, which is no head's ears."
            )
        return rigid_sphere(width / 2, (float(x), float(y), float(z)))

    if body is None or (isinstance(body, str) and not body):
        return OpenAir(speed)
    if not isinstance(body, str):
        raise SfrError(
            f"body must be text such as 'head' or 'rigid_sphere(0.04)', not {excerpt(body)}."
        )
    bodies: dict[str, Callable[..., Propagation]] = {"rigid_sphere": rigid_sphere, "head": head}
    return parse_call(body, bodies, "body")


def body_text(propagation: Propagation) -> str:
    """Return the text from which ``propagation_for`` makes this body, or "" for open air."""
    if not isinstance(propagation, RigidSphere):
        return ""
    return f"rigid_sphere({propagation.radius!r}, {list(propagation.centre)})"
