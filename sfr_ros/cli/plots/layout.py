"""Where the microphones, the loudspeakers and the targets are."""

from typing import Any, NamedTuple

import numpy as np

from sfr_ros.cli.plots.body import draw_body
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.placement.search import spread_out
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import figure, label_plane

_MOST_LABELS = 64
_MOST_CANDIDATES = 3000
#: As shares of the view: points this near share a label, and a character is this wide and high.
_SAME_SPOT = 0.015
_CHARACTER = np.array([0.02, 0.042])
#: The ways in which a label may lie from its point, and how many characters' heights away.
_WAYS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)])
_DISTANCES = (0.4, 1.3, 2.4)


class Parts(NamedTuple):
    """The (count, 3) places of a rig, and any body."""

    microphones: np.ndarray
    loudspeakers: np.ndarray
    targets: np.ndarray
    body: Propagation


def draw_layout(axes: Any, parts: Parts, plane: tuple[int, int], span: float) -> None:
    """Draw them in a view that is ``span`` metres wide, with a number beside each."""
    axes.plot(*parts.targets[:, plane].T, ".", color="tab:red", label="targets")
    axes.plot(*parts.microphones[:, plane].T, "ko", markersize=5, label="microphones")
    if len(parts.loudspeakers):
        axes.plot(*parts.loudspeakers[:, plane].T, "s", color="tab:blue", label="loudspeakers")
    draw_body(axes, parts.body, plane)
    label_plane(axes, plane)
    points = np.vstack([parts.loudspeakers, parts.microphones[:_MOST_LABELS]])[:, plane]
    names = [f"L{index}" for index in range(len(parts.loudspeakers))]
    names += map(str, range(len(points) - len(names)))
    for text, point, middle in place_labels(points / span, names):
        line = {"arrowstyle": "-", "linewidth": 0.4, "color": "0.5", "shrinkA": 0}
        style = {"ha": "center", "va": "center", "fontsize": 8, "arrowprops": line}
        axes.annotate(text, span * point, span * middle, **style)


def place_labels(points: np.ndarray, names: list[str]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return each label, its point and its middle, so that none covers another or a point."""
    groups: dict[int, list[str]] = {}
    for point, name in zip(points, names, strict=True):
        first = int(np.argmax(np.linalg.norm(points - point, axis=1) <= _SAME_SPOT))
        groups.setdefault(first, []).append(name)
    middles, halves = list(points), [np.full(2, _SAME_SPOT)] * len(points)
    labels = []
    for index, group in groups.items():
        text = ", ".join(group)
        half = _CHARACTER * (len(text), 1) / 2
        options = np.vstack(
            [points[index] + _WAYS * (half + d * _CHARACTER[1]) for d in _DISTANCES]
        )
        overlaps = np.maximum(half + halves - np.abs(options[:, None] - middles), 0).prod(axis=2)
        middles.append(options[overlaps.sum(axis=1).argmin()])
        halves.append(half)
        labels.append((text, points[index], middles[-1]))
    return labels


def plot_layout(path: PathLike, parts: Parts, candidates: np.ndarray) -> None:
    """Save the views from above and from the side, with the places that were allowed."""
    everything = np.vstack([parts.microphones, parts.loudspeakers, parts.targets, candidates])
    middle = (everything.max(axis=0) + everything.min(axis=0)) / 2
    span = max(1.3 * np.ptp(everything, axis=0).max(), 0.1)
    if len(candidates) > _MOST_CANDIDATES:
        candidates = candidates[spread_out(candidates, _MOST_CANDIDATES)]
    with figure(path, 10, 5.2) as drawing:
        views = zip(drawing.subplots(1, 2), ((0, 1), (0, 2)), ("above", "the side"), strict=True)
        for axes, plane, side in views:
            axes.plot(*candidates[:, plane].T, ".", color="0.82", markersize=3, label="allowed")
            draw_layout(axes, parts, plane, span)
            across, up = (middle[axis] + span * np.array([-0.5, 0.5]) for axis in plane)
            axes.set(title=f"From {side}", xlim=across, ylim=up)
        axes.legend(fontsize=8, ncol=4, loc="upper center")
