"""Positions from text such as ``circle(8, radius=0.1)``."""

from collections.abc import Callable

import numpy as np

from sfr_ros.util import limits
from sfr_ros.util.calls import Point, parse_call
from sfr_ros.util.geometry import fibonacci_sphere

_ORIGIN = (0.0, 0.0, 0.0)


def circle(count: int, radius: float, center: Point = _ORIGIN) -> np.ndarray:
    """Points around a horizontal circle, anticlockwise from +x."""
    angle = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]) + center


def line(count: int, start: Point, end: Point) -> np.ndarray:
    """Evenly spaced points, both ends included."""
    return np.linspace(start, end, count)


def grid(nx: int, ny: int, spacing: float, center: Point = _ORIGIN) -> np.ndarray:
    """A horizontal square grid, x varying fastest."""
    limits.require_at_most(nx * ny, 2 * limits.TARGETS, "The grid's size", "Use fewer points.")
    x, y = np.meshgrid(np.arange(nx) - (nx - 1) / 2, np.arange(ny) - (ny - 1) / 2)
    return spacing * np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)]) + center


def disc(radius: float, spacing: float, center: Point = _ORIGIN) -> np.ndarray:
    """The points of a horizontal grid that lie within a circle."""
    side = 2 * int(radius / spacing + 1e-9) + 1
    points = grid(side, side, spacing)
    return points[np.linalg.norm(points, axis=1) <= radius * (1 + 1e-9)] + center


def sphere(count: int, radius: float, center: Point = _ORIGIN) -> np.ndarray:
    """A Fibonacci lattice."""
    return radius * fibonacci_sphere(count) + center


_SHAPES: dict[str, Callable[..., np.ndarray]] = {
    shape.__name__: shape for shape in (circle, line, grid, disc, sphere)
}


def parse_shape(text: str) -> np.ndarray:
    """Return the points of one shape."""
    return parse_call(text, _SHAPES, "shape")
