"""The whole spectrum at the targets, with control and without."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfr_ros.anc.attenuation import LEVEL_SECONDS, compare_spectra
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import figure
from sfr_ros.util.levels import REFERENCE_PRESSURE, decibels

_LOWEST_HZ = 20
_SHOWN_DB = 70


def draw_spectra(
    axes: Any,
    title: str,
    hertz: np.ndarray,
    powers: tuple[np.ndarray, np.ndarray],
    band: tuple[float, float],
) -> None:
    """Draw the (F, P) ``powers`` before and after, for all the targets together."""
    before, after = (power.mean(axis=1, keepdims=True) for power in powers)
    shown = hertz >= _LOWEST_HZ
    axes.axvspan(max(band[0], _LOWEST_HZ), band[1], color="0.92", label="band")
    levels = decibels(np.hstack([before, after]) / (hertz[1] - hertz[0]) / REFERENCE_PRESSURE**2)
    for level, colour, label in zip(
        levels.T, ("k", "tab:blue"), ("no control", "control"), strict=True
    ):
        axes.semilogx(hertz[shown], level[shown], color=colour, linewidth=0.8, label=label)
    [within], [weighted] = compare_spectra(hertz, before, after, band)
    top = levels[shown].max() + 5
    axes.set(
        xlabel="frequency (Hz)",
        ylabel="dB SPL in 1 Hz",
        ylim=(max(top - _SHOWN_DB, levels[shown].min() - 5), top),
        title=f"{title}: {within:.1f} dB quieter from {band[0]:g} to {band[1]:g} Hz, "
        f"and {weighted:.1f} dB(A) in all",
    )
    axes.title.set_fontsize(10)
    axes.grid(alpha=0.3)
    axes.legend()


def plot_spectra(
    path: PathLike,
    hertz: np.ndarray,
    powers: tuple[np.ndarray, np.ndarray],
    band: tuple[float, float],
    maker: str,
) -> None:
    """Save those of a simulation as a picture of their own."""
    with figure(path, 8, 4, maker) as drawing:
        draw_spectra(drawing.subplots(), "At the true targets", hertz, powers, band)


def plot_run(
    path: PathLike,
    title: str,
    hertz: np.ndarray,
    spectra: tuple[np.ndarray, np.ndarray],
    levels: Sequence[np.ndarray],
    band: tuple[float, float],
) -> None:
    """Save the (F, P) spectra and the (T, P) powers over time, with no control and with."""
    with figure(path, 12, 4) as drawing:
        left, right = drawing.subplots(1, 2, gridspec_kw={"width_ratios": [1.4, 1]})
        draw_spectra(left, title, hertz, spectra, band)
        for powers, colour in zip(levels, ("k", "tab:blue"), strict=True):
            times = LEVEL_SECONDS * (np.arange(len(powers)) + 0.5)
            level = decibels(powers.mean(axis=1) / REFERENCE_PRESSURE**2)
            right.plot(times, level, color=colour, linewidth=0.8)
        right.set(xlabel="time (s)", ylabel="dB SPL within the band", title="The level over time")
        right.title.set_fontsize(10)
        right.grid(alpha=0.3)
