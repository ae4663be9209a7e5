"""Positions from text such as ``circle(8, radius=0.1)``. It is parsed, never evaluated."""

import ast
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.errors import SfrError, excerpt, suggestion
from sfr_ros.core.geometry import fibonacci_sphere
from sfr_ros.core.settings import INTEGER, NUMBER, NUMBERS, Setting

Point = tuple[float, float, float]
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
_ARGUMENTS: dict[Any, dict[str, Any]] = {
    int: {"kind": INTEGER, "bounds": (1, limits.TARGETS)},
    float: {"kind": NUMBER, "bounds": (1e-6, 1e6), "unit": "m"},
    Point: {"kind": NUMBERS, "length": 3, "unit": "m"},
}


def parse_shape(text: str) -> np.ndarray:
    """Return the points of one shape."""
    name = text.partition("(")[0].strip().lower().replace("disk", "disc")
    if name not in _SHAPES:
        known = ", ".join(_SHAPES)
        raise SfrError(f"{excerpt(name)} is not a shape. Use {known}.{suggestion(name, _SHAPES)}")
    signature = inspect.signature(_SHAPES[name])
    try:
        call = ast.parse(" ".join(text.split())[:500], mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        keywords = {str(k.arg).replace("centre", "center"): k.value for k in call.keywords}
        bound = signature.bind(*call.args, **keywords).arguments
        values = {key: ast.literal_eval(node) for key, node in bound.items()}
    except (SyntaxError, TypeError, ValueError, MemoryError, RecursionError):
        usage = f"{name}({', '.join(signature.parameters)})".replace(", center", "[, center]")
        raise SfrError(f"Cannot read {excerpt(text)}. Write {usage} with plain numbers.") from None
    for key, value in values.items():
        kind = _ARGUMENTS[signature.parameters[key].annotation]
        values[key] = Setting(key, default=None, description="", **kind).parse(value)
    return _SHAPES[name](**values)
