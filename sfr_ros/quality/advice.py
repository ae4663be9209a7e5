"""Changes to a rig, each tried on its recording."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import forecast
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.problem import Problem
from sfr_ros.learning.adaptation import left_out_errors
from sfr_ros.learning.scene_fit import learn_for
from sfr_ros.quality.calibration import calibrate_array
from sfr_ros.quality.channels.findings import Fault, Finding
from sfr_ros.quality.error.forecast import Forecast
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import in_band
from sfr_ros.util.levels import decibels

#: A change that gains fewer dB is not worth the user's trouble.
_LEAST_GAIN_DB = 1.0
#: Advice may cost this much within the band, and in predicting the microphones from each other.
_TOLERANCE_DB = 1.0
_LEARNING_SECONDS = 4
_TEST_SECONDS = 8
#: A wider band is to hold the sound between these shares of its power.
_BAND_QUANTILES = (0.005, 0.995)
#: Any other fault must be mended first. A trial could only gain by fitting itself to that fault.
_FAULTS_THAT_ALLOW_ADVICE = (
    Fault.GAINS,
    Fault.INVERTED,
    Fault.OFFSET,
    Fault.SETTLING,
    Fault.RUMBLE,
)

#: Makes the rig's problem with some settings changed, and maybe a learned scene.
Variant = Callable[[dict[str, Any], Scene | None], Problem]


@dataclass(frozen=True)
class Advice:
    """A change in words, and how many dB it lowered the expected error."""

    change: str
    gain_db: float


class _Trial(NamedTuple):
    """A design, and the factors for its microphones."""

    problem: Problem
    gains: np.ndarray | float = 1.0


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
    variant: Variant, audio: np.ndarray, findings: list[Finding], best_snr_db: float
) -> list[Advice]:
    """Return the changes that helped, best first.

    Gains and a scene come from the first half of ``audio``, and all is scored on the second.
    The expected error rests on a model, so a change must also not harm the measured error of
    each microphone when it is predicted from the others.
    """
    if any(each.fault not in _FAULTS_THAT_ALLOW_ADVICE for each in findings):
        return []
    problem = variant({}, None)
    designer = Designer()
    first, second = np.array_split(audio, 2)
    first = first[-int(_LEARNING_SECONDS * problem.sample_rate) :]
    second = second[: int(_TEST_SECONDS * problem.sample_rate)]

    def score(trial: _Trial) -> _Score:
        heard = second * trial.gains
        found = forecast(designer.design(trial.problem), heard)
        inside = in_band(found.frequencies, problem.band)
        measured = left_out_errors(trial.problem, heard).sum() / heard.var()
        errors = np.array([found.error.sum(), found.error[inside].sum(), measured])
        return _Score(found, *decibels(errors))

    advice = []
    # A recording or a rig that does not allow a trial just gives no advice from it.
    with suppress(SfrError):
        before = score(_Trial(problem))
        for change, make in _changes(variant, before.forecast, first, best_snr_db):
            with suppress(SfrError):
                after = score(make())
                gain = before.whole_db - after.whole_db
                if gain >= _LEAST_GAIN_DB and not after.harms(before):
                    advice.append(Advice(change, float(gain)))
    return sorted(advice, key=lambda each: -each.gain_db)


def _changes(
    variant: Variant, now: Forecast, audio: np.ndarray, best_snr_db: float
) -> Iterator[tuple[str, Callable[[], _Trial]]]:
    problem = variant({}, None)

    def calibrated() -> _Trial:
        return _Trial(problem, calibrate_array(audio, problem.array))

    def learned() -> _Trial:
        return _Trial(variant({}, learn_for(problem, audio)))

    def changed(values: dict[str, Any]) -> _Trial:
        return _Trial(variant(values, None))

    yield "Calibrate the gains with 'sfr calibrate'", calibrated
    yield "Learn the scene with 'sfr learn', or set adapt: true", learned
    changes: list[dict[str, Any]] = [{"window": 2 * problem.window}]
    if problem.horizon > 0:
        changes.append({"horizon": 0})
    if problem.scene is None:
        edges = now.frequencies[np.searchsorted(np.cumsum(now.pressure), _BAND_QUANTILES)]
        band = [int(min(edges[0], problem.band[0])), int(max(edges[1], problem.band[1]))]
        changes += [{"snr_db": round(best_snr_db)}, {"band": band}]
        changes += [{"spectrum": "natural"}] * (problem.spectrum == "flat")
    for values in changes:
        [(name, value)] = values.items()
        yield f"Set {name}: {value}", partial(changed, values)
