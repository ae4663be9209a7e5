"""A learned scene's picture: its spectrum and its directions."""

import numpy as np
from scipy.special import ndtr

from sfr_ros.estimator.model.scene import Scene
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import figure
from sfr_ros.util.levels import REFERENCE_PRESSURE, decibels


def plot_scene(path: PathLike, scene: Scene) -> None:
    """Draw the sound at the array's centre, and the share of it from each direction."""
    model, offsets = scene.model.without_body(), scene.model.sources - scene.centre
    distance = np.linalg.norm(offsets, axis=1)
    spectrum = (model.power / distance**2).sum(axis=1)
    if model.amplitude is not None:
        for k, g in model.transfer(scene.centre[None]):
            spectrum[k] += np.abs(g[0] @ model.amplitude[k]) ** 2
    share = decibels(model.power.sum(axis=0) / model.power.sum())
    azimuth = np.degrees(np.arctan2(offsets[:, 1], offsets[:, 0]))
    elevation = np.degrees(np.arcsin(offsets[:, 2] / distance))
    with figure(path, 11.5, 3.8) as drawing:
        left, right = drawing.subplots(1, 2)
        # Lines differ in spacing, so the spectrum is summed into bands.
        edges = np.geomspace(20, scene.sample_rate / 2, 120)
        edges = np.unique(np.maximum(np.rint(edges / 4) * 4, 1))
        hiss = model.noise / (scene.sample_rate / 2) * np.diff(edges)
        coloured = 0 * spectrum if model.coloured_noise is None else model.coloured_noise
        spread = np.maximum(0 * spectrum if model.widths is None else model.widths, 1)[:, None]
        within = np.diff(ndtr((edges - model.frequencies[:, None]) / spread))
        for power, style, label in (
            (spectrum @ within, "-", "sound"),
            (hiss + coloured @ within, "k--", "noise"),
        ):
            density = decibels(power / np.diff(edges) / REFERENCE_PRESSURE**2)
            left.semilogx(
                (edges[1:] + edges[:-1]) / 2, np.maximum(density, -40), style, label=label
            )
        left.set(xlabel="frequency (Hz)", ylabel="level (dB SPL in 1 Hz)", title="Spectrum")
        left.legend()
        dots = right.scatter(azimuth, elevation, c=share, s=90)
        right.set(
            xlabel="azimuth from +x (degrees)", ylabel="elevation (degrees)", title="Directions"
        )
        drawing.colorbar(dots, ax=right, label="share of the power (dB)")
