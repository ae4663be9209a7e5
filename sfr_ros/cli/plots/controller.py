"""A noise controller's forecast: the spectrum before and after, and the round trip's cost."""

from sfr_ros.anc.design.advice import against_round_trip, round_trip
from sfr_ros.anc.design.study import Study
from sfr_ros.anc.design.trials import Trial
from sfr_ros.cli.plots.attenuation import draw_spectra
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.figure import figure


def plot_forecast(path: PathLike, study: Study, trial: Trial) -> None:
    """Draw the held-out audio at the targets, with the estimate's own error."""
    plant = trial.problem.plant
    with figure(path, 11, 4) as drawing:
        spectrum, delay = drawing.subplots(1, 2, gridspec_kw={"width_ratios": (3, 2)})
        powers = trial.problem.spectra(trial.prediction)
        draw_spectra(
            spectrum, "Forecast, before the limits on harm", plant.frequencies, powers, plant.band
        )
        curve = against_round_trip(study, trial)
        delay.plot([1e3 * each for each in curve.round_trips], curve.quiet, "o-", color="tab:blue")
        delay.plot(
            1e3 * round_trip(study.filter),
            trial.quiet,
            "o",
            color="tab:red",
            label="this card",
        )
        delay.set(
            xlabel="round trip (ms)",
            ylabel="quieter within the band (dB)",
            title="With another round trip",
        )
        delay.legend()
        delay.grid(alpha=0.3)
