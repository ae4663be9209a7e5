"""What holds a broadband controller back, found by trying each change on the recording."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core.control.broadband.design_problem import Trial
from sfr_ros.core.control.broadband.designing import Study
from sfr_ros.core.control.broadband.plant import LEAST_EFFORT
from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.filter import Filter

#: A change that gains fewer dB is not worth the user's trouble.
_LEAST_GAIN_DB = 1.0
#: No card's round trip is shorter than this many seconds.
_SHORTEST_SECONDS = 0.001
_ROUND_TRIPS = (0.001, 0.002, 0.004, 0.006, 0.01, 0.015)
#: What the upstream sensors do not hear holds it back if it is this share of what is left.
_MAIN_SHARE = 0.4
#: A second source has this share of the sound at least, where the sensors' own noise has less.
_SECOND_SOURCE = 0.02


class Curve(NamedTuple):
    """Round trips in seconds, and the forecast for all the targets together at each, in dB."""

    round_trips: list[float]
    quiet: list[float]


def round_trip(fir: Filter) -> float:
    """Return the seconds of the card and the loudspeakers, less the sound's way to the array."""
    assert fir.loudspeakers is not None
    nearest = np.linalg.norm(fir.microphones[:, None] - fir.loudspeakers.positions, axis=2).min()
    flight = nearest / fir.acoustics.propagation.speed_of_sound
    return float(max(fir.loudspeakers.round_trip / fir.sample_rate - flight, 0))


def against_round_trip(study: Study, trial: Trial) -> Curve:
    """Return the forecast for the round trips that cards have, and this one's."""
    now = round_trip(study.problem.filter)
    found = {now: together(trial)}
    for seconds in _ROUND_TRIPS:
        found[seconds] = together(
            study.trial(
                study.problem.plant.later(seconds - now), study.problem.limit, trial.penalties
            )
        )
    return Curve(sorted(found), [found[seconds] for seconds in sorted(found)])


def together(trial: Trial) -> float:
    """Return one figure for the forecast, in dB."""
    return float(-decibels(np.mean(10 ** (-trial.forecast / 10))))


def advise(study: Study, trial: Trial) -> list[str]:
    """Return a sentence for each thing that holds the result back."""
    now = together(trial)
    plant = study.problem.plant
    seconds = round_trip(study.problem.filter)
    # What the estimate's own error leaves.
    ceiling = float(decibels(1 + 1 / (study.problem.estimate.error.mean() + 1e-12)))
    advice = []

    def gain(other: Trial) -> float:
        return together(other) - now

    if trial.penalties.effort > LEAST_EFFORT:
        louder = gain(study.trial(plant, np.inf))
        if louder >= _LEAST_GAIN_DB:
            advice.append(
                f"The drive is at control.limit. Louder loudspeakers would gain {louder:.0f} dB."
            )
    if seconds > _SHORTEST_SECONDS:
        sooner = gain(study.trial(plant.later(_SHORTEST_SECONDS - seconds), study.problem.limit))
        if sooner >= _LEAST_GAIN_DB:
            advice.append(
                f"The round trip is {1e3 * seconds:.1f} ms. "
                f"A shorter one, of 1 ms, would gain {sooner:.0f} dB."
            )
    if not study.leads:
        advice.append(
            "The array hears the noise only as it arrives. A sensor near the machine, in "
            "upstream_channels, hears it sooner, and usually gains most."
        )
    else:
        advice += _on_upstream(study, trial, seconds)
    if ceiling - now < -decibels(1 - _MAIN_SHARE):
        advice.append(
            f"The estimate at the targets allows {ceiling:.0f} dB at most. Move microphones nearer "
            "to them, or train the filter."
        )
    return advice


def _on_upstream(study: Study, trial: Trial, seconds: float) -> list[str]:
    advice = []
    if min(study.leads.values()) < seconds + _SHORTEST_SECONDS:
        late = min(study.leads, key=study.leads.__getitem__)
        advice.append(
            f"Upstream sensor {late} hears the noise only {1e3 * study.leads[late]:.1f} ms before "
            "the array, which is too late for this round trip. Move it nearer to the machine."
        )
    unheard = _unheard_share(study)
    if unheard > max(_SECOND_SOURCE, _MAIN_SHARE * 10 ** (-together(trial) / 10)):
        advice.append(
            f"{unheard:.0%} of the noise does not reach the upstream sensors, as from a second "
            "source. Give that one more sensor."
        )
    return advice


def _unheard_share(study: Study) -> float:
    """Return the share of the noise at the targets that no filter on the upstream sensors gives."""
    plant = study.problem.plant
    among, to_sensors, at_targets = (each[plant.inside] for each in study.problem.heard)
    upstream = slice(plant.microphones, None)
    shared = to_sensors[:, :, upstream]
    explained = np.sum((shared @ np.linalg.pinv(among[:, upstream, upstream])) * shared.conj()).real
    return float(1 - explained / at_targets.sum())
