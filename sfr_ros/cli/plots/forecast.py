"""The spectra of a recording's sound and of its expected error."""

from sfr_ros.quality.error.forecast import Forecast
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import figure
from sfr_ros.util.levels import decibels


def plot_error(path: PathLike, forecast: Forecast, band: tuple[float, float]) -> None:
    """Draw both as shares of the whole sound at the targets."""
    with figure(path, 8, 4) as drawing:
        axes, frequencies = drawing.subplots(), forecast.frequencies[1:]
        axes.axvspan(max(band[0], frequencies[0]), band[1], color="0.92", label="band")
        axes.semilogx(frequencies, decibels(forecast.pressure[1:]), "k", label="sound")
        axes.semilogx(frequencies, decibels(forecast.error[1:]), "tab:red", label="expected error")
        title = f"Expected error at the targets: {decibels(forecast.by_target.mean()):.1f} dB"
        axes.set(xlabel="frequency (Hz)", ylabel="share of the sound in a bin (dB)", title=title)
        axes.grid(alpha=0.3)
        axes.legend()
