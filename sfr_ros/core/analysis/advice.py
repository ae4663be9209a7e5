"""Changes to a rig, each tried on its recording."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core.analysis.adaptation import left_out_errors
from sfr_ros.core.analysis.learning import learn_for
from sfr_ros.core.design.designer import Designer
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.fft import in_band
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.scene import Scene
from sfr_ros.core.stream.filter import forecast
from sfr_ros.core.stream.forecast import Forecast

#: A change that gains fewer dB is not worth the user's trouble.
_LEAST_GAIN_DB = 1.0
#: Advice may cost this much within the band, and in predicting the microphones from each other.
_TOLERANCE_DB = 1.0
_LEARNING_SECONDS = 4
_TEST_SECONDS = 8
#: A wider band is to hold the sound between these shares of its power.
_BAND_QUANTILES = (0.005, 0.995)

#: Makes the rig's problem with some settings changed, and maybe a learned scene.
Variant = Callable[[dict[str, Any], Scene | None], Problem]


@dataclass(frozen=True)
class Advice:
    """A change in words, and how many dB it lowered the expected error."""

    change: str
    gain_db: float


class _Score(NamedTuple):
    """A trial's forecast, and its errors in dB: expected, expected in the band, and measured."""

    forecast: Forecast
    whole_db: float
    within_band_db: float
    left_out_db: float

    def harms(self, before: "_Score") -> bool:
        within_band = self.within_band_db - before.within_band_db
        left_out = self.left_out_db - before.left_out_db
        return max(within_band, left_out) >= _TOLERANCE_DB


def advise(
    variant: Variant, audio: np.ndarray, failed: list[int], best_snr_db: float
) -> list[Advice]:
    """Return the changes that helped, best first.

    A scene is learned from the first half of ``audio``, and everything is scored on the second.
    The expected error rests on a model, so a change must also not harm the measured error of
    each microphone when it is predicted from the others.
    """
    problem = variant({}, None)
    designer = Designer()
    working = [m for m in range(audio.shape[1]) if m not in failed]
    first, second = np.array_split(audio, 2)
    first = first[-int(_LEARNING_SECONDS * problem.sample_rate) :, working]
    second = second[: int(_TEST_SECONDS * problem.sample_rate)]

    def score(trial: Problem) -> _Score:
        found = forecast(designer.design(trial, failed), second)
        inside = in_band(found.frequencies, problem.band)
        among = replace(trial, microphones=trial.microphones[working])
        measured = left_out_errors(among, second[:, working]).sum()
        errors = np.array([found.error.sum(), found.error[inside].sum(), measured])
        return _Score(found, *decibels(errors))

    advice = []
    # A recording or a rig that does not allow a trial just gives no advice from it.
    with suppress(SfrError):
        before = score(problem)
        for change, make in _changes(variant, before.forecast, first, working, best_snr_db):
            with suppress(SfrError):
                after = score(make())
                gain = before.whole_db - after.whole_db
                if gain >= _LEAST_GAIN_DB and not after.harms(before):
                    advice.append(Advice(change, float(gain)))
    return sorted(advice, key=lambda each: -each.gain_db)


def _changes(
    variant: Variant, now: Forecast, audio: np.ndarray, working: list[int], best_snr_db: float
) -> Iterator[tuple[str, Callable[[], Problem]]]:
    problem = variant({}, None)

    def learned() -> Problem:
        heard = replace(problem, microphones=problem.microphones[working])
        return variant({}, learn_for(heard, audio))

    yield "Learn the scene with 'sfr learn', or set adapt: true", learned
    changes: list[dict[str, Any]] = [{"window": 2 * problem.window}]
    if problem.horizon > 0:
        changes.append({"horizon": 0})
    if problem.scene is None:
        edges = now.frequencies[np.searchsorted(np.cumsum(now.pressure), _BAND_QUANTILES)]
        band = [int(min(edges[0], problem.band[0])), int(max(edges[1], problem.band[1]))]
        changes += [{"snr_db": round(best_snr_db)}, {"band": band}]
    for values in changes:
        [(name, value)] = values.items()
        yield f"Set {name}: {value}", partial(variant, values, None)
