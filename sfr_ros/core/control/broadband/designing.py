"""Designing a broadband controller from a few seconds of the noise, and forecasting its quiet.

The penalties and the forecast come from a design on the first part of the recording, tried on the
rest. The controller is then designed on all of it.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from sfr_ros.core.control.broadband.checks import (
    check_inputs,
    check_loudspeakers_silent,
    upstream_leads,
)
from sfr_ros.core.control.broadband.controller import Controller
from sfr_ros.core.control.broadband.design_problem import DesignProblem, Trial, make_plant
from sfr_ros.core.control.broadband.estimate import estimate_noise
from sfr_ros.core.control.broadband.plant import Penalties, Plant, Prediction
from sfr_ros.core.control.broadband.sensor_faults import noise_signature
from sfr_ros.core.control.broadband.wiener import statistics
from sfr_ros.core.fft import fast_length, in_band
from sfr_ros.core.settings import ControllerSettings
from sfr_ros.core.stream.channels import name_channels
from sfr_ros.core.stream.filter import Filter

#: A frame of the spectra lasts this many seconds, and at least this many windows and round trips.
_FRAME_SECONDS = 0.512
_WINDOWS_A_FRAME = 4
_HELD_OUT = 0.3
#: The drive may add this share to the sound below the band, and to that above it.
_MOST_ADDED = 0.25
#: The loop must bear an error as large as a loudspeaker's gain. A howl is then slow to grow.
_LEAST_TOLERANCE = 1.0
#: A loudspeaker's fault is heard for a round trip and this many seconds before it is muted. In that
#: time it may add the energy of this many seconds of the noise.
_MUTING_SECONDS = 0.012
_MOST_BURST_SECONDS = 0.35
#: The sounds below and above the band count as these shares of that within it at least, since
#: no array is exact.
_LEAST_BELOW = 1e-3
_LEAST_ABOVE = 1e-4
#: Up to this many trials each raise a penalty by the square of its excess, within these bounds.
_MOST_TRIALS = 5
_RAISED_BY = (2.0, 100.0)


class Study:
    """A filter and a recording, checked and turned into spectra.

    The sensors that are ``left_out`` take no part. The upstream ones count after the microphones.
    """

    def __init__(
        self,
        fir: Filter,
        recording: Any,
        upstream: Any,
        upstream_paths: Any,
        window: Any,
        limit: Any,
        left_out: Collection[int] = (),
    ) -> None:
        window = ControllerSettings.window.parse(window)
        limit = ControllerSettings.limit.parse(limit)
        sensors, feedback, used = check_inputs(
            fir, recording, upstream, upstream_paths, window, left_out
        )
        assert fir.loudspeakers is not None
        count = len(fir.microphones)
        working = [sensor for sensor in used if sensor < count]
        failed = [m for m in range(count) if m not in working and m not in left_out]
        #: A sentence, if some microphones take no part.
        self.caution = f"Designed without {name_channels(failed)}: dead or noisy." if failed else ""
        #: How many seconds before the array each upstream sensor hears the noise, by its number.
        self.leads = upstream_leads(sensors, used, fir)
        estimate = estimate_noise(fir, sensors[:, :count], working)
        at_targets = estimate.audio(sensors[:, :count])

        longest = window + fir.loudspeakers.round_trip
        least = max(_FRAME_SECONDS * fir.sample_rate, _WINDOWS_A_FRAME * longest)
        length = 2 * fast_length(round(least / 2))
        scale = _scale(sensors, used, working, fir)
        signature = noise_signature(sensors * (scale > 0), fir.sample_rate, fir.band)
        plant = make_plant(fir, feedback, scale, length)
        sensors = sensors * scale
        whole = statistics(sensors, at_targets, length)
        check_loudspeakers_silent(plant, whole.among_sensors, working)
        self.problem = DesignProblem(
            fir, feedback, estimate, scale, plant, whole, signature, window, limit
        )
        self._exposed_seconds = fir.loudspeakers.round_trip / fir.sample_rate + _MUTING_SECONDS
        split = round((1 - _HELD_OUT) * len(sensors))
        self._first = statistics(sensors[:split], at_targets[:split], length)
        self._rest = plant.heard_above(statistics(sensors[split:], at_targets[split:], length))

    def trial(
        self,
        plant: Plant | None = None,
        limit: float | None = None,
        penalties: Penalties | None = None,
    ) -> Trial:
        """Raise the penalties until the drive keeps its limit, spills little and bears faults.

        The plant and the limit are the problem's own, unless others are to be tried.
        """
        plant = plant or self.problem.plant
        limit = self.problem.limit if limit is None else limit
        penalties = penalties or Penalties()
        for tried in range(1, _MOST_TRIALS + 1):
            taps = plant.design(self._first, penalties, self.problem.window)
            outcome = plant.outcome(taps, self._rest)
            excess = [
                *_excess(plant, outcome, limit),
                (_LEAST_TOLERANCE / plant.tolerance(taps)) ** 2,
            ]
            burst = self._exposed_seconds * plant.worst_fault(taps, self._rest)
            excess[0] = max(excess[0], burst / _MOST_BURST_SECONDS)
            if max(excess) <= 1 or tried == _MOST_TRIALS:
                break
            raised = [
                each * float(np.clip(over**2, *_RAISED_BY)) if over > 1 else each
                for each, over in zip(penalties, excess, strict=True)
            ]
            penalties = Penalties(*raised)
        return Trial(penalties, outcome, self.problem.forecast(outcome, limit))

    def controller(self, trial: Trial) -> tuple[Controller, str]:
        """Return the controller, and why it is silent if it is."""
        return self.problem.controller(trial.penalties, trial.forecast)


def _scale(sensors: np.ndarray, used: list[int], working: list[int], fir: Filter) -> np.ndarray:
    """Return factors that silence failed sensors, and level the upstream sensors."""
    hertz = np.fft.rfftfreq(len(sensors), 1 / fir.sample_rate)
    inside = in_band(hertz, fir.band)
    power = np.sum(np.abs(np.fft.rfft(sensors, axis=0)[inside]) ** 2, axis=0)
    scale = np.sqrt(power[working].mean() / (power + 1e-300))
    scale[working] = 1
    return scale * np.isin(np.arange(len(scale)), used)


def _excess(plant: Plant, outcome: Prediction, limit: float) -> list[float]:
    """Return how many times too much there is of what the first three ``Penalties`` are on."""
    excess = [(outcome.peak / max(limit, 1e-6)) ** 2]
    within = outcome.before[plant.inside].sum(axis=0) + 1e-300
    for region, least in ((plant.below, _LEAST_BELOW), (plant.above, _LEAST_ABOVE)):
        before, after, added = (power[region].sum(axis=0) for power in outcome[:3])
        # The paths are least certain out there, so no luck in the phase is counted on.
        louder = np.maximum(added, after - before) / np.maximum(before, least * within)
        excess.append(float(louder.max() / _MOST_ADDED))
    return excess
