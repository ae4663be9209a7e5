"""Changes to a rig, each tried on its recording."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sfr_ros.core.analysis.adaptation import left_out_errors
from sfr_ros.core.analysis.learning import learn_for
from sfr_ros.core.design.designer import Designer
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.scene import Scene
from sfr_ros.core.stream.expected_error import Forecast
from sfr_ros.core.stream.filter import forecast

_LEAST_GAIN_DB = 1.0
#: Advice may cost this much within the band, and in predicting the microphones from each other.
_TOLERANCE_DB = 1.0
_LEARNING_SECONDS, _TEST_SECONDS = 4, 8

#: Makes the rig's problem with some settings changed, and maybe a learned scene.
Variant = Callable[[dict[str, Any], Scene | None], Problem]


@dataclass(frozen=True)
class Advice:
    """A change in words, and how many dB it lowered the expected error."""

    change: str
    gain_db: float


def advise(
    variant: Variant, audio: np.ndarray, failed: list[int], best_snr_db: float
) -> list[Advice]:
    """Return the changes that helped, best first.

    A scene is learned from the first half of ``audio``, and everything is scored on the second.
    The expected error rests on a model, so a change must also not harm the measured error of
    each microphone when it is predicted from the others.
    """
    problem, designer = variant({}, None), Designer()
    working = [m for m in range(audio.shape[1]) if m not in failed]
    first, second = np.array_split(audio, 2)
    first = first[-int(_LEARNING_SECONDS * problem.sample_rate) :, working]
    second = second[: int(_TEST_SECONDS * problem.sample_rate)]

    def score(trial: Problem) -> tuple[Forecast, np.ndarray]:
        found = forecast(designer.design(trial, failed), second)
        inside = (found.frequencies >= problem.band[0]) & (found.frequencies <= problem.band[1])
        among = replace(trial, microphones=trial.microphones[working])
        measured = left_out_errors(among, second[:, working]).sum()
        return found, decibels(np.array([found.error.sum(), found.error[inside].sum(), measured]))

    advice = []
    # A recording or a rig that does not allow a trial just gives no advice from it.
    with suppress(SfrError):
        now, before = score(problem)
        for change, make in _changes(variant, now, first, working, best_snr_db):
            with suppress(SfrError):
                gain, *others = before - score(make())[1]
                if gain >= _LEAST_GAIN_DB and min(others) > -_TOLERANCE_DB:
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
        edges = now.frequencies[np.searchsorted(np.cumsum(now.pressure), (0.005, 0.995))]
        band = [int(min(edges[0], problem.band[0])), int(max(edges[1], problem.band[1]))]
        changes += [{"snr_db": round(best_snr_db)}, {"band": band}]
    for values in changes:
        [(name, value)] = values.items()
        yield f"Set {name}: {value}", partial(variant, values, None)
