"""Trying a design: on the first part of a recording, and judged on the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import Attenuation
from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.machine_states import Stretch, mean_statistics
from sfr_ros.anc.design.plant import LEAST_TOLERANCE, Plant, Prediction
from sfr_ros.util.fft import fast_length
from sfr_ros.util.levels import decibels

_HELD_OUT = 0.3
#: The drive may add this share to the sound below the band, and to that above it.
_MOST_ADDED = 0.25
#: Those count as these shares of the sound within the band at least, since no array is exact.
_LEAST_BELOW = 1e-3
_LEAST_ABOVE = 1e-4
#: Up to this many designs each raise the penalties.
_MOST_DESIGNS = 5


class Trial(NamedTuple):
    """A problem with the penalties that it needs, and what its design does to held-out audio."""

    problem: DesignProblem
    prediction: Prediction
    forecast: Attenuation

    @property
    def quiet(self) -> float:
        """One figure for all the targets, in dB within the band."""
        return together(self.forecast.db)


def together(attenuations: np.ndarray) -> float:
    """Return the attenuation of all the targets' power, if they start equally loud."""
    return float(-decibels(np.mean(10 ** (-attenuations / 10))))


class HeldOutAudio:
    """The levelled (N, K) sensors and the (N, P) noise at the targets. Each state's end is kept."""

    def __init__(
        self, sensors: np.ndarray, at_targets: np.ndarray, plant: Plant, states: list[Stretch]
    ) -> None:
        firsts, rests = map(list, zip(*(each.split(1 - _HELD_OUT) for each in states), strict=True))
        self._first = mean_statistics(sensors, at_targets, plant.length, firsts)
        rest = mean_statistics(sensors, at_targets, plant.length, rests)
        self._before = plant.heard_above(rest).at_targets
        # The rest is filtered in time, since frames would cut a long filter's echoes off.
        start = max(rests[0].start - plant.length, 0)
        filtered, self._at_targets = sensors[start:], at_targets[start:]
        self._rests = [Stretch(first - start, stop - start, w) for first, stop, w in rests]
        self._length = 2 * fast_length((len(filtered) + plant.length) // 2 + 1)
        self._sensors = np.fft.rfft(filtered - filtered.mean(axis=0), self._length, axis=0)

    def trial(self, problem: DesignProblem) -> Trial:
        """Raise the penalties until the drive keeps its limit, spills little and is stable."""
        plant = problem.plant
        for tried in range(1, _MOST_DESIGNS + 1):
            taps = plant.design(self._first, problem.penalties, problem.window, problem.near_taps)
            problem = replace(problem, near_taps=taps)
            prediction = self._predict(plant, taps)
            excess = _excess(problem, prediction, taps)
            if max(excess.values()) <= 1 or tried == _MOST_DESIGNS:
                break
            problem = replace(problem, penalties=problem.penalties.raised(excess))
        return Trial(problem, prediction, problem.forecast(prediction))

    def _predict(self, plant: Plant, taps: np.ndarray) -> Prediction:
        spectra = self._sensors
        signals = []
        for each in (taps, np.fft.irfft(plant.to_targets, axis=0)):
            rows = (np.fft.rfft(row, self._length, axis=0) for row in each.swapaxes(0, 1))
            spectra = np.column_stack([np.sum(row * spectra, axis=1) for row in rows])
            signals.append(np.fft.irfft(spectra, axis=0)[: len(self._at_targets)])
        heard = mean_statistics(np.hstack(signals), self._at_targets, plant.length, self._rests)
        drives, added = slice(taps.shape[1]), slice(taps.shape[1], None)
        return plant.prediction(
            self._before,
            shared=np.einsum("fpp->fp", heard.to_sensors[:, :, added]).real * ~plant.above[:, None],
            added=np.einsum("fpp->fp", heard.sensor_csd[:, added, added]).real,
            drives=heard.sensor_csd[:, drives, drives],
        )


def _excess(problem: DesignProblem, prediction: Prediction, taps: np.ndarray) -> dict[str, float]:
    """Return how many times too much there is of what each of these ``Penalties`` is on."""
    plant = problem.plant
    excess = {
        "effort": (prediction.peak / max(problem.limit, 1e-6)) ** 2,
        "air": plant.air_excess(taps),
        **{name: power * LEAST_TOLERANCE**2 for name, power in plant.loop_powers(taps).items()},
    }
    within = prediction.before[plant.inside].sum(axis=0) + 1e-300
    for name, region, least in (
        ("below", plant.below, _LEAST_BELOW),
        ("above", plant.above, _LEAST_ABOVE),
    ):
        before, after, added = (power[region].sum(axis=0) for power in prediction[:3])
        # The paths are least certain out there, so no luck in the phase is counted on.
        louder = np.maximum(added, after - before) / np.maximum(before, least * within)
        excess[name] = float(louder.max() / _MOST_ADDED)
    return excess
