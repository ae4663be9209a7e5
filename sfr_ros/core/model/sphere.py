"""Sound around a rigid sphere.

With time as exp(jωt), h_n the outgoing spherical Hankel function, and a the radius, a source at
r′ adds to its open-air pressure at r the scattered wave

    jk Σ (2n + 1) j_n′(ka) / h_n′(ka) · h_n(kr) h_n(kr′) P_n(cos γ).

h_n overflows at low frequencies, so only its ratios are ever formed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfr_ros.core.calls import Point, parse_call
from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.core.model.propagation import OpenAir, Propagation

#: Values of (frequencies, points, sources) worked on at a time.
_CHUNK = 2**15
_MOST_ORDERS = 400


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
        step = max(_CHUNK // (len(points) * len(sources)), 1)
        for first in range(0, len(frequencies), step):
            some = frequencies[first : first + step]
            total = np.zeros((len(some), len(points), len(sources)), complex)
            for at_points, legendre, at_sources in self._scattered(points, sources, some, rough):
                term = legendre * at_sources[:, None]
                term *= at_points[:, :, None]
                total += term
            for k, g in self.open_air.transfer(points, sources, some, rough):
                yield first + k, g + total[k]

    def summed(
        self, points: np.ndarray, sources: np.ndarray, gains: np.ndarray, frequencies: np.ndarray
    ) -> np.ndarray:
        """Sum over the sources within each order, which is one matrix product."""
        points, sources = self._placed(points), self._placed(sources)
        total, step = self.open_air.summed(points, sources, gains, frequencies), 32
        for some in (slice(first, first + step) for first in range(0, len(frequencies), step)):
            for at_points, legendre, at_sources in self._scattered(
                points, sources, frequencies[some], True
            ):
                total[some] += at_points * (at_sources @ (legendre * gains).T)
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
        points, others = points if incident else self._placed(points), self._placed(others)
        total = self.open_air.diffuse(points, others, frequencies).astype(complex)
        for n, ((j, b), (j_other, b_other), legendre) in enumerate(
            zip(
                self._modes(points, frequencies, incident),
                self._modes(others, frequencies, False),
                _legendre(self._polar(points)[1] @ self._polar(others)[1].T),
                strict=False,
            )
        ):
            change = b[:, :, None] * b_other.conj()[:, None] - j[:, :, None] * j_other[:, None]
            total += (2 * n + 1) * legendre * change
        return total

    def diffuse_level(self, points: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return that series for r = r′."""
        modes = enumerate(self._modes(self._placed(points), frequencies, False))
        return 1 + np.sum([(2 * n + 1) * (np.abs(b) ** 2 - j**2) for n, (j, b) in modes], axis=0)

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
        self, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, rough: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each order's factors: (F, points), (points, sources) and (F, sources)."""
        (r, to_points), (r_source, to_sources) = self._polar(points), self._polar(sources)
        k, digits = self._wavenumbers(frequencies), 4 if rough else 8
        ka = k * self.radius
        # Past n = ka, the terms fall by this factor an order, or faster.
        fall = min(self.radius**2 / (r.min() * r_source.min()), 0.97)
        count = max(_orders(ka.max(), digits), int(ka.max() - digits / np.log10(fall)) + 1)
        strengths = _slope_times_hankel(ka, min(count, _MOST_ORDERS))
        for n, (strength, (at_points, slope), (at_sources, _), legendre) in enumerate(
            zip(
                strengths.T,
                _hankel(k * r, ka),
                _hankel(k * r_source, ka),
                _legendre(to_points @ to_sources.T),
                strict=False,
            )
        ):
            yield 1j * k * (2 * n + 1) * strength[:, None] / slope * at_points, legendre, at_sources

    def _modes(
        self, points: np.ndarray, frequencies: np.ndarray, incident: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield j_n(kr) and b_n(kr), each (F, points)."""
        from scipy.special import spherical_jn

        k, r = self._wavenumbers(frequencies), self._polar(points)[0]
        ka, outside = k * self.radius, k * np.maximum(r, self.radius)
        for n, (ratio, slope) in zip(
            range(_orders(ka.max(), 4)), _hankel(outside, ka), strict=False
        ):
            j = spherical_jn(n, k * r)
            yield j, j if incident else j - spherical_jn(n, ka, True) / slope * ratio


def _orders(ka: float, digits: float) -> int:
    """Return how many orders give about ``digits``, for distant sources."""
    return min(int(ka + 1.8 * (digits**2 * ka) ** (1 / 3) + 2), _MOST_ORDERS)


def _legendre(cosine: np.ndarray) -> Iterator[np.ndarray]:
    n, before, now = 0, np.zeros_like(cosine), np.ones_like(cosine)
    while True:
        yield now
        n, before, now = n + 1, now, ((2 * n + 1) * cosine * now - n * before) / (n + 1)


def _hankel(x: np.ndarray, ka: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield h_n(x) / h_n(ka) and h_n′(ka) / h_n(ka) for n = 0, 1, ..., by the upward recurrence."""
    n, now, inverse = 0, ka / x * np.exp(-1j * (x - ka)), 1 / x
    # h_(n−1) at x and at ka, over h_n(ka).
    before, step = -1j * now, np.full(ka.shape, -1j)
    while True:
        yield now, step - (n + 1) / ka
        step = 1 / ((2 * n + 1) / ka - step)
        n, before, now = n + 1, now * step, ((2 * n + 1) * inverse * now - before) * step


def _slope_times_hankel(ka: np.ndarray, count: int) -> np.ndarray:
    """Return j_n′(ka) h_n(ka), shape (F, orders), with its limit where the factors overflow."""
    # Imported here because it is slow, and only a rig with a body needs it.
    from scipy.special import spherical_jn, spherical_yn

    n = np.arange(count)
    with np.errstate(all="ignore"):
        y = spherical_yn(n, ka)
        product = spherical_jn(n, ka, True) * (spherical_jn(n, ka) - 1j * y)
    return np.where(np.abs(y) < 1e250, product, 1j * n / (2 * n + 1) / ka**2)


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
