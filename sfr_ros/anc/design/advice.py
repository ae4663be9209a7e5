"""What holds a noise controller back, found by trying each change on the recording."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.plant import LEAST_EFFORT
from sfr_ros.anc.design.sensor_ranking import rank_upstream
from sfr_ros.anc.design.study import SHORTEST_WINDOW, Study
from sfr_ros.anc.design.trials import Trial, together
from sfr_ros.estimator.filter import Filter

#: A change that gains fewer dB is not worth the user's trouble.
_LEAST_GAIN_DB = 1.0
#: No card's round trip is shorter than this many seconds.
_SHORTEST_SECONDS = 0.001
_ROUND_TRIPS = (0.001, 0.002, 0.004, 0.006, 0.01, 0.015)
#: Windows are tried at this many times the present one.
_WINDOW_FACTORS = (0.25, 8)
#: Sensors are tried these many seconds sooner: a metre's worth at least, and so much more than the
#: round trip that no delay is left.
_SOONER_SECONDS = 0.003
_AMPLE_SECONDS = 0.01
#: Sensors that hear everything always gain a little, so it takes this many dB to be worth saying.
_LEAST_COHERENCE_GAIN_DB = 3.0
#: The band is named if the dB(A) fall this far short of the dB within it.
_BAND_SHORTFALL_DB = 3.0
#: A wider band reaches this many times higher, and up to this share of the rate.
_WIDER = 2.0
_HIGHEST_SHARE = 0.4
#: Fewer sensors will do if they lose no more dB than this.
_SPARE_DB = 0.5


class Curve(NamedTuple):
    """Round trips in seconds, and the forecast for all the targets together at each, in dB."""

    round_trips: list[float]
    quiet: list[float]


class Ranking(NamedTuple):
    """The numbers of the upstream sensors, the most useful first, and how many of them would do."""

    order: list[int]
    enough: int


class _Advice(NamedTuple):
    """The dB that a change gained when it was tried, and a sentence with a place for that."""

    gain: float
    text: str


def round_trip(fir: Filter) -> float:
    """Return the seconds of the card and the loudspeakers, less the sound's way to the array."""
    assert fir.loudspeakers is not None
    nearest = np.linalg.norm(fir.microphones[:, None] - fir.loudspeakers.positions, axis=2).min()
    flight = nearest / fir.acoustics.propagation.speed_of_sound
    return float(max(fir.loudspeakers.round_trip / fir.sample_rate - flight, 0))


def against_round_trip(study: Study, trial: Trial) -> Curve:
    """Return the forecast for the round trips that cards have, and this one's."""
    found = {each: _with_round_trip(study, trial, each).quiet for each in _ROUND_TRIPS}
    found[round_trip(study.filter)] = trial.quiet
    return Curve(sorted(found), [found[seconds] for seconds in sorted(found)])


def rank(study: Study, trial: Trial) -> Ranking:
    """Rank the upstream sensors, and find by bisection how few of the best would do."""
    problem = trial.problem
    order = rank_upstream(problem.heard, problem.plant.inside, study.upstream)
    too_few, enough = 0, len(order)
    while enough - too_few > 1:
        count = (too_few + enough) // 2
        fewer = study.without(order[count:]).trial(problem.window, like=trial)
        too_few, enough = (
            (too_few, count) if fewer.quiet > trial.quiet - _SPARE_DB else (count, enough)
        )
    return Ranking([sensor - len(study.filter.microphones) for sensor in order], enough)


def advise(study: Study, trial: Trial) -> list[str]:
    """Return a sentence for each thing that holds the result back, the largest gain first."""
    tried = [*_on_the_loudspeakers(study, trial), _on_the_estimate(trial)]
    best = _best_window(study, trial)
    text = f"Length: a control.window of {best.problem.window} would gain {{}}. 0 chooses it."
    tried += [_Advice(best.quiet - trial.quiet, text), *_on_the_sensors(study, best, trial)]
    advice = [
        each.text.format(f"{each.gain:.1f} dB")
        for each in sorted(tried, reverse=True)
        if each.gain >= _LEAST_GAIN_DB
    ]
    return advice + list(_on_the_band(study, trial))


def _with_round_trip(study: Study, trial: Trial, seconds: float) -> Trial:
    return study.retrial(trial, plant=trial.problem.plant.later(seconds - round_trip(study.filter)))


def _on_the_loudspeakers(study: Study, trial: Trial) -> Iterator[_Advice]:
    penalties = trial.problem.penalties
    if penalties.effort > LEAST_EFFORT:
        free = study.retrial(trial, limit=np.inf, penalties=penalties._replace(effort=LEAST_EFFORT))
        text = "Level: the drive is at control.limit. Louder loudspeakers would gain {}."
        yield _Advice(free.quiet - trial.quiet, text)
    seconds = round_trip(study.filter)
    if seconds > _SHORTEST_SECONDS:
        sooner = _with_round_trip(study, trial, _SHORTEST_SECONDS)
        text = (
            f"Delay: the round trip is {1e3 * seconds:.1f} ms. A shorter one, of 1 ms, would gain"
        )
        yield _Advice(sooner.quiet - trial.quiet, text + " {}.")


def _on_the_estimate(trial: Trial) -> _Advice:
    estimate = trial.problem.estimate
    exact = replace(trial.problem, estimate=estimate._replace(model_error=0 * estimate.error))
    text = (
        "The estimate: an exact one would gain {}. Move microphones nearer to the targets, or "
        "train the filter."
    )
    return _Advice(together(exact.forecast(trial.prediction).db) - trial.quiet, text)


def _best_window(study: Study, trial: Trial) -> Trial:
    factors = _WINDOW_FACTORS if study.window else ()
    windows = {
        min(max(round(factor * study.window), SHORTEST_WINDOW), study.longest_window)
        for factor in factors
    }
    others = [study.trial(window, like=trial) for window in sorted(windows - {study.window})]
    best = max([trial, *others], key=lambda each: each.quiet)
    return best if best.quiet >= trial.quiet + _LEAST_GAIN_DB else trial


def _on_the_sensors(study: Study, best: Trial, trial: Trial) -> Iterator[_Advice]:
    """These are tried at the ``best`` window, so that they get no blame for a short one."""

    def quiet(upstream: float, array: float = 0.0) -> float:
        # The window must reach back over the extra lead too.
        window = best.problem.window + round(max(upstream, array) * study.filter.sample_rate)
        return study.sooner(upstream, array).trial(window, like=best).quiet

    gain = "would gain {}." if best is trial else "would gain {} more at the better window."
    ample = _AMPLE_SECONDS + round_trip(study.filter)
    if not study.upstream:
        text = (
            "Delay: the array hears the noise only as it arrives. A sensor near the machine, in "
            f"upstream_channels, that heard all of it {1e3 * ample:.0f} ms sooner {gain}"
        )
        yield _Advice(quiet(0, ample) - best.quiet, text)
        return
    in_time = max(quiet(ample), best.quiet)
    if in_time >= best.quiet + _LEAST_GAIN_DB:
        sooner = max(_SOONER_SECONDS, round_trip(study.filter))
        text = (
            f"Delay: upstream sensors that heard the noise {1e3 * sooner:.0f} ms sooner {gain} "
            "Each metre further upstream gives 3 ms."
        )
        yield _Advice(quiet(sooner) - best.quiet, text)
    # A sensor that clips misses some of the noise too, and has been named.
    unheard = 0.0 if study.clipped else quiet(ample, ample) - in_time
    if unheard >= _LEAST_COHERENCE_GAIN_DB:
        text = (
            "Coherence: the upstream sensors miss some of the noise, however early they hear it. "
            f"Further sensors that heard the rest {gain}"
        )
        yield _Advice(unheard, text)


def _on_the_band(study: Study, trial: Trial) -> Iterator[str]:
    fir, weighted = study.filter, together(trial.forecast.dba)
    if trial.quiet < weighted + _BAND_SHORTFALL_DB:
        return
    low, high = fir.band
    text = "The band: the noise outside it is untouched, so a listener gains less in dB(A)."
    top = min(_WIDER * high, _HIGHEST_SHARE * fir.sample_rate)
    if top > high and not fir.acoustics.measured:
        wider = study.within((low, top)).trial(trial.problem.window, like=trial)
        gain = together(wider.forecast.dba) - weighted
        worth = f"gain {gain:.1f} dB(A)" if gain >= _LEAST_GAIN_DB else "gain little with this rig"
        text += f" A band up to {top:g} Hz would {worth}."
    yield text
