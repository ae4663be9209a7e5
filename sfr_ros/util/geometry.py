"""Positions: arrays of shape (count, 3), in metres."""

from typing import Any

import numpy as np

from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError

#: An array wider than this many metres was almost surely written in millimetres.
WIDEST_APERTURE = 20.0


def as_positions(value: Any, name: str, limit: int = limits.TARGETS) -> np.ndarray:
    """Coerce rows of x y z, or a flat list of them, to a read-only (count, 3) array."""
    try:
        points = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise SfrError(
            f"{name} must be numbers, x y z for each point. "
            "For a file or a shape, call read_positions first."
        ) from None
    if points.ndim == 1 and points.size % 3 == 0:
        points = points.reshape(-1, 3)
    if points.size == 0:
        raise SfrError(f"{name} is empty. Give at least one point.")
    if points.ndim != 2 or points.shape[1] != 3:
        found = f"{points.size} numbers" if points.ndim < 2 else f"shape {points.shape}"
        raise SfrError(f"{name} needs x, y and z for each point, shape (count, 3), not {found}.")
    limits.require_at_most(len(points), limit, f"The number of points in {name}", "Use fewer.")
    if not np.abs(points).max() < 1e6:
        row = np.flatnonzero(~(np.abs(points) < 1e6).all(axis=1))[0]
        raise SfrError(f"{name}: point {row} is {points[row].tolist()}. Give finite metres.")
    points = np.array(points, order="C")
    points.setflags(write=False)
    return points


def as_microphones(value: Any) -> np.ndarray:
    """Coerce the positions of an array, and refuse one that looks like millimetres."""
    points = as_positions(value, "microphones", limits.MICROPHONES)
    aperture = np.ptp(points, axis=0).max()
    if aperture > WIDEST_APERTURE:
        raise SfrError(
            f"The microphones span {aperture:g} m, which looks like millimetres. "
            "Give metres, or name the unit in the file's header, as in x_mm."
        )
    return points


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the distance between each pair, shape (len(points), len(others))."""
    return np.sqrt(sum((points[:, None, axis] - others[:, axis]) ** 2 for axis in range(3)))


def reach(points: np.ndarray, centre: np.ndarray) -> float:
    """Return the distance from ``centre`` to the farthest point."""
    return float(np.linalg.norm(points - centre, axis=1).max())


def fibonacci_sphere(count: int) -> np.ndarray:
    """Return nearly even unit vectors: z = 1 − (2i + 1)/Q at azimuth iπ(3 − √5)."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    azimuth = index * np.pi * (3 - np.sqrt(5))
    rho = np.sqrt(1 - z**2)
    return np.column_stack([rho * np.cos(azimuth), rho * np.sin(azimuth), z])


def point_chunks(points: np.ndarray, size: int) -> list[np.ndarray]:
    """Split points into parts of this size, or of 8 if that is more."""
    step = max(8, size)
    return [points[start : start + step] for start in range(0, len(points), step)]
