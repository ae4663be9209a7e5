"""A learned scene's picture: its spectrum and its directions."""

import numpy as np

from sfr_ros.core.atomic import PathLike
from sfr_ros.core.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.core.model.scene import FRAME_SECONDS, Scene
from sfr_ros.plots.figure import figure


def plot_scene(path: PathLike, scene: Scene) -> None:
    """Draw the sound at the array's centre, and the share of it from each direction."""
    model, offsets = scene.model, scene.model.sources - scene.centre
    distance = np.linalg.norm(offsets, axis=1)
    spectrum = (model.power / distance**2).sum(axis=1)
    if model.amplitude is not None:
        for k, g in model.transfer(scene.centre[None]):
            spectrum[k] += np.abs(g[0] @ model.amplitude[k]) ** 2
    share = decibels(model.power.sum(axis=0) / model.power.sum())
    azimuth = np.degrees(np.arctan2(offsets[:, 1], offsets[:, 0]))
    elevation, order = (
        np.degrees(np.arcsin(offsets[:, 2] / distance)),
        np.argsort(model.frequencies),
    )
    with figure(path, 11.5, 3.8) as drawing:
        left, right = drawing.subplots(1, 2)
        density = decibels(spectrum * FRAME_SECONDS / REFERENCE_PRESSURE**2)
        noise = decibels(model.noise / (scene.sample_rate / 2) / REFERENCE_PRESSURE**2)
        left.plot(model.frequencies[order], density[order], label="sound")
        left.axhline(noise, color="k", linestyle="--", label="microphone noise")
        left.set(xlabel="frequency (Hz)", ylabel="level (dB SPL in 1 Hz)", title="Spectrum")
        left.legend()
        dots = right.scatter(azimuth, elevation, c=share, s=90)
        right.set(
            xlabel="azimuth from +x (degrees)", ylabel="elevation (degrees)", title="Directions"
        )
        drawing.colorbar(dots, ax=right, label="share of the power (dB)")
