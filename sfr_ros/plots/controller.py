"""A broadband controller's forecast: the spectrum before and after, and the round trip's cost."""

from sfr_ros.core.atomic import PathLike
from sfr_ros.core.control.broadband.advice import against_round_trip, round_trip, together
from sfr_ros.core.control.broadband.design_problem import Trial
from sfr_ros.core.control.broadband.designing import Study
from sfr_ros.core.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.plots.figure import figure

_LOWEST_HZ = 20


def plot_forecast(path: PathLike, study: Study, trial: Trial) -> None:
    """Draw the held-out audio at the targets, with the estimate's own error."""
    plant = study.problem.plant
    shown = plant.hertz >= _LOWEST_HZ
    error = study.problem.estimate.error * trial.outcome.before
    with figure(path, 11, 4) as drawing:
        spectrum, delay = drawing.subplots(1, 2, gridspec_kw={"width_ratios": (3, 2)})
        spectrum.axvspan(max(plant.band[0], _LOWEST_HZ), plant.band[1], color="0.92", label="band")
        for power, colour, label in (
            (trial.outcome.before, "k", "before"),
            (trial.outcome.after, "tab:blue", "after"),
        ):
            density = (power + error).mean(axis=1) / plant.hertz[1] / REFERENCE_PRESSURE**2
            spectrum.semilogx(
                plant.hertz[shown],
                decibels(density[shown]),
                color=colour,
                linewidth=0.8,
                label=label,
            )
        spectrum.set(
            xlabel="frequency (Hz)",
            ylabel="dB SPL in 1 Hz",
            title=f"Forecast: {together(trial):.1f} dB quieter",
        )
        spectrum.legend()
        curve = against_round_trip(study, trial)
        delay.plot([1e3 * each for each in curve.round_trips], curve.quiet, "o-", color="tab:blue")
        delay.plot(
            1e3 * round_trip(study.problem.filter),
            together(trial),
            "o",
            color="tab:red",
            label="this card",
        )
        delay.set(
            xlabel="round trip (ms)", ylabel="quieter by (dB)", title="With another round trip"
        )
        delay.legend()
        for axes in (spectrum, delay):
            axes.grid(alpha=0.3)
