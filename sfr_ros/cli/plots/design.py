"""A design's picture: the geometry, the chosen samples and the model's error."""

from dataclasses import replace

import numpy as np

from sfr_ros.cli.plots.body import draw_body
from sfr_ros.cli.plots.layout import Parts, draw_layout
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.sphere import RigidSphere
from sfr_ros.estimator.problem import Problem
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import draw_selection, figure, label_plane, widest_axes
from sfr_ros.util.levels import decibels

_GRID = 41


def plot_design(path: PathLike, problem: Problem, fir: Filter, loudspeakers: np.ndarray) -> None:
    """Draw the error that the chosen samples would give anywhere in the rig's plane."""
    rig = np.vstack([fir.microphones, fir.targets, loudspeakers])
    plane, half = widest_axes(rig), max(0.7 * np.ptp(rig, axis=0).max(), 0.05)
    middle, steps = (rig.max(axis=0) + rig.min(axis=0)) / 2, np.linspace(-half, half, _GRID)
    u, v = np.meshgrid(middle[plane[0]] + steps, middle[plane[1]] + steps)
    points = np.tile(fir.targets.mean(axis=0), (u.size, 1))
    points[:, plane] = np.column_stack([u.ravel(), v.ravel()])
    variance = Designer().variance_with(replace(problem, targets=points), fir.samples)
    error = decibels(variance).reshape(u.shape)
    body = problem.propagation
    if isinstance(body, RigidSphere) and not problem.incident:
        error[body.inside(points).reshape(u.shape)] = np.nan
    with figure(path, 13.5, 4.2) as drawing:
        geometry, chosen, around = drawing.subplots(1, 3)
        draw_layout(
            geometry, Parts(fir.microphones, loudspeakers, fir.targets, body), plane, 2 * half
        )
        geometry.set(title="Geometry", xlim=(u.min(), u.max()), ylim=(v.min(), v.max()))
        geometry.legend(fontsize=8)
        draw_selection(chosen, fir.samples, fir.window, len(fir.microphones), "tab:blue")
        chosen.set_title(f"{len(fir.samples)} chosen samples")
        drawing.colorbar(
            around.contourf(u, v, error, 12), ax=around, label="the model's error (dB)"
        )
        around.plot(*fir.microphones[:, plane].T, "wo", markeredgecolor="k")
        around.set_title("The model's error around the array")
        draw_body(around, body, plane)
        label_plane(around, plane)
