"""The picture of noise control: the spectrum before and after, and the quiet zone."""

import numpy as np

from sfr_ros.anc.attenuation import power_spectra
from sfr_ros.cli.plots.attenuation import draw_spectra
from sfr_ros.estimator.model.sphere import RigidSphere
from sfr_ros.formats.positions.shapes import circle, grid
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import figure, label_plane
from sfr_ros.util.geometry import distances

_SIDE, _SPACING = 15, 0.035


def plane_around(rig: Rig) -> np.ndarray:
    """Return the points of the map: level with the targets, outside any body and loudspeaker."""
    x, y, z = rig.targets.mean(axis=0)
    points, body = grid(_SIDE, _SIDE, _SPACING, (x, y, z)), rig.propagation
    if isinstance(body, RigidSphere):
        outside = distances(points, np.array([body.centre]))[:, 0] > body.radius + 0.01
        points = np.vstack([points[outside], circle(24, body.radius, body.centre)])
    return points[distances(points, rig.loudspeakers).min(axis=1) > 0.015]


def plot_quiet_zone(
    path: PathLike,
    rig: Rig,
    ears: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    zone: np.ndarray,
) -> None:
    """Draw the ``ears`` before and after, and the ``zone``: the dB quieter at ``points``."""
    with figure(path, 11, 4) as drawing:
        left, right = drawing.subplots(1, 2, gridspec_kw={"width_ratios": [1.4, 1]})
        (hertz, before), (_, after) = (power_spectra(audio, rig.sample_rate) for audio in ears)
        draw_spectra(left, "At the true ears", hertz, (before, after), (rig.band[0], rig.band[1]))
        levels = np.arange(-15, 16, 3)
        shades = right.tricontourf(*points[:, :2].T, zone, levels, cmap="RdBu", extend="both")
        drawing.colorbar(shades, ax=right, label="quieter within the band (dB)")
        if isinstance(body := rig.propagation, RigidSphere):
            right.fill(*circle(60, body.radius, body.centre)[:, :2].T, color="0.85")
        for places, style, label in (
            (rig.microphones, "ko", "microphones"),
            (rig.loudspeakers, "ks", "loudspeakers"),
            (rig.targets, "gx", "ears"),
        ):
            right.plot(*places[:, :2].T, style, fillstyle="none", label=label)
        right.legend(loc="lower right", fontsize=7)
        right.set_title("The quiet zone")
        label_plane(right, (0, 1))
