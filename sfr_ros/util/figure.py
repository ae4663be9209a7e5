"""Making and saving a figure with no display and no global state."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import require


@contextlib.contextmanager
def figure(path: PathLike, width: float, height: float, maker: str = "") -> Iterator[Any]:
    """Yield a figure of this size in inches, and save it atomically. A PNG names any maker."""
    kind = Path(path).suffix.lower()[1:] or "png"
    if kind not in ("png", "pdf", "svg", "jpg"):
        raise SfrError(f"Cannot draw a .{kind} file. Name it .png, .pdf or .svg.")
    module = require("matplotlib.figure", "A picture", "apt install python3-matplotlib")
    drawing = module.Figure(figsize=(width, height), constrained_layout=True)
    yield drawing
    with replacing(path) as scratch:
        drawing.savefig(
            scratch, format=kind, dpi=110, **({"metadata": {"Source": maker}} if maker else {})
        )


def widest_axes(points: np.ndarray) -> tuple[int, int]:
    """Return the two coordinate axes along which ``points`` spread most."""
    first, second = sorted(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2].tolist())
    return first, second


def label_plane(axes: Any, plane: tuple[int, int]) -> None:
    """Label a view of two coordinate axes, at equal scale."""
    axes.set(xlabel=f"{'xyz'[plane[0]]} (m)", ylabel=f"{'xyz'[plane[1]]} (m)", aspect="equal")


def draw_selection(axes: Any, samples: np.ndarray, window: int, count: int, colour: str) -> None:
    """Mark the chosen (lag, microphone) pairs."""
    size = float(np.clip(150 / max(window, count), 1.5, 9))
    axes.plot(*samples.T, "s", color=colour, markersize=size)
    axes.set(xlim=(-0.7, window - 0.3), ylim=(-0.7, count - 0.3))
    axes.set(xlabel="lag (samples)", ylabel="microphone (index)")
    axes.locator_params(integer=True)
