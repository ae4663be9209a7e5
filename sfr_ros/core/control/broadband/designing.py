"""Designing a broadband controller from a few seconds of the noise, and forecasting its quiet.

The penalties and the forecast come from a design on the first part of the recording, tried on the
rest. The controller is then designed on all of it.
"""

from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core.control.broadband.checks import (
    check_inputs,
    check_loudspeakers_silent,
    upstream_leads,
)
from sfr_ros.core.control.broadband.controller import Controller
from sfr_ros.core.control.broadband.estimate import estimate_noise
from sfr_ros.core.control.broadband.plant import Outcome, Penalties, Plant
from sfr_ros.core.control.broadband.stream import Loop
from sfr_ros.core.control.broadband.watching import Watch, design_watch
from sfr_ros.core.control.broadband.wiener import response, statistics
from sfr_ros.core.fft import fast_length
from sfr_ros.core.levels import decibels
from sfr_ros.core.settings import ControllerSettings
from sfr_ros.core.stream.channels import name_channels
from sfr_ros.core.stream.filter import Filter

#: A frame of the spectra lasts this many seconds, and at least this many windows and round trips.
_FRAME_SECONDS = 0.512
_WINDOWS_A_FRAME = 4
_HELD_OUT = 0.3
#: The drive's peaks are this many times its RMS.
_CREST = 3.5
#: The drive may add this share to the sound below the band, and to that above it.
_MOST_ADDED = 0.25
#: The loop must bear an error as large as a loudspeaker's gain. A howl is then slow to grow.
_LEAST_TOLERANCE = 1.0
#: Those count as these shares of the sound within the band at least, since no array is exact.
_LEAST_BELOW = 1e-3
_LEAST_ABOVE = 1e-4
#: Up to this many trials each raise a penalty by the square of its excess, within these bounds.
_MOST_TRIALS = 5
_RAISED_BY = (2.0, 100.0)
#: The estimate's model expects more error than it makes on the noise that it was learned from.
_ERROR_MADE = 0.7
#: A controller must make the targets this many dB quieter in the mean, and none this much louder.
_LEAST_GAIN_DB = 0.5
_MOST_LOSS_DB = 0.2

NOTHING_TO_GAIN = "There is nothing to gain, so the controller stays silent."
UNGUARDED = (
    "The sensors cannot tell a faulty loudspeaker from the noise, so the controller stays silent. "
    "Add an upstream sensor, or put a microphone nearer to each loudspeaker."
)


class Trial(NamedTuple):
    """A design on the first part, and what it does to the rest. The forecast is (P,) in dB."""

    penalties: Penalties
    outcome: Outcome
    forecast: np.ndarray


class Study:
    """A filter and a recording, checked and turned into spectra."""

    def __init__(
        self,
        fir: Filter,
        recording: Any,
        upstream: Any,
        upstream_paths: Any,
        window: Any,
        limit: Any,
    ) -> None:
        self.window = ControllerSettings.window.parse(window)
        self.limit = ControllerSettings.limit.parse(limit)
        sensors, self._feedback, working = check_inputs(
            fir, recording, upstream, upstream_paths, self.window
        )
        assert fir.loudspeakers is not None
        self.filter = fir
        self.round_trip = fir.loudspeakers.round_trip
        self._loudspeakers = fir.loudspeakers.positions
        count = len(fir.microphones)
        failed = [m for m in range(count) if m not in working]
        #: A sentence, if some microphones take no part.
        self.caution = f"Designed without {name_channels(failed)}: dead or noisy." if failed else ""
        #: How many seconds before the array each upstream sensor hears the noise.
        self.leads = upstream_leads(sensors[:, working], sensors[:, count:], fir)
        estimate = estimate_noise(fir, sensors[:, :count], working)
        #: The (P,) error of d̂, as a share of its power.
        self.error = estimate.error * (1 if fir.acoustics.measured else _ERROR_MADE)

        least = max(
            _FRAME_SECONDS * fir.sample_rate, _WINDOWS_A_FRAME * (self.window + self.round_trip)
        )
        length = 2 * fast_length(round(least / 2))
        hertz = np.fft.rfftfreq(length, 1 / fir.sample_rate)
        self._scale = _scale(sensors, count, working, fir)
        to_sensors = response(self._feedback, length) * self._scale[:, None]
        to_targets = response(fir.loudspeakers.to_targets, length)
        self.plant = Plant(hertz, fir.band, to_targets, to_sensors, _diffuse(fir, hertz, working))
        sensors = sensors * self._scale
        split = round((1 - _HELD_OUT) * len(sensors))
        self.whole = statistics(sensors, estimate.audio, length)
        self._first = statistics(sensors[:split], estimate.audio[:split], length)
        self._rest = self.plant.heard_above(
            statistics(sensors[split:], estimate.audio[split:], length)
        )
        check_loudspeakers_silent(self.plant, self.whole.among_sensors, working)

    def trial(self, plant: Plant, limit: float, penalties: Penalties | None = None) -> Trial:
        """Raise the penalties until the drive keeps its limit, spills little and is robust."""
        penalties = penalties or Penalties()
        for tried in range(1, _MOST_TRIALS + 1):
            taps = plant.design(self._first, penalties, self.window)
            outcome = plant.outcome(taps, self._rest)
            excess = [
                *_excess(plant, outcome, limit),
                (_LEAST_TOLERANCE / plant.tolerance(taps)) ** 2,
            ]
            if max(excess) <= 1 or tried == _MOST_TRIALS:
                break
            raised = [
                each * float(np.clip(over**2, *_RAISED_BY)) if over > 1 else each
                for each, over in zip(penalties, excess, strict=True)
            ]
            penalties = Penalties(*raised)
        return Trial(penalties, outcome, self._forecast(plant, outcome, limit))

    def controller(self, trial: Trial) -> tuple[Controller, str]:
        """Return the controller, and why it is silent if it is."""
        fir = self.filter
        silence = ""
        watch = None
        if trial.forecast.mean() < _LEAST_GAIN_DB or trial.forecast.min() < -_MOST_LOSS_DB:
            silence = NOTHING_TO_GAIN
        else:
            taps = self.plant.design(self.whole, trial.penalties, self.window)
            watch = design_watch(self.plant, self.whole, taps)
            silence = "" if watch else UNGUARDED
        _, sensors, loudspeakers = self._feedback.shape
        if watch is None:
            taps = np.zeros((self.window, loudspeakers, sensors))
            watch = Watch(taps[:1], np.zeros((1, loudspeakers, loudspeakers)), 1.0)
        loop = Loop(
            control=taps * self._scale,
            feedback=self._feedback,
            watch=watch.taps * self._scale,
            reference=watch.reference,
            microphones=len(fir.microphones),
            limit=self.limit,
            howl_ratio=watch.howl_ratio,
        )
        forecast = np.zeros(len(fir.targets)) if silence else trial.forecast
        points = fir.microphones, fir.targets, self._loudspeakers
        return Controller(*points, fir.sample_rate, fir.band, forecast, loop), silence

    def tolerance(self, controller: Controller) -> float:
        """Return the share by which each loudspeaker's gain and phase may be off."""
        return self.plant.tolerance(controller.taps / np.where(self._scale, self._scale, 1))

    def _forecast(self, plant: Plant, outcome: Outcome, limit: float) -> np.ndarray:
        before, after, added = (power[plant.inside].sum(axis=0) for power in outcome[:3])
        # Where the penalty could not hold the drive within its limit, the stream turns it down.
        gain = min(limit / (_peak(outcome) + 1e-300), 1.0)
        after = before + gain * (after - before - added) + gain**2 * added
        error = self.error * before
        return decibels((before + error + 1e-300) / (after + error + 1e-300))


def _scale(sensors: np.ndarray, count: int, working: list[int], fir: Filter) -> np.ndarray:
    """Return factors that silence failed microphones, and level the upstream sensors."""
    hertz = np.fft.rfftfreq(len(sensors), 1 / fir.sample_rate)
    inside = (hertz >= fir.band[0]) & (hertz <= fir.band[1])
    power = np.sum(np.abs(np.fft.rfft(sensors, axis=0)[inside]) ** 2, axis=0)
    scale = np.sqrt(power[working].mean() / (power + 1e-300))
    scale[:count] = np.isin(np.arange(count), working)
    return scale


def _diffuse(fir: Filter, hertz: np.ndarray, working: list[int]) -> np.ndarray:
    """Return a diffuse field's cross-spectra at the microphones. Open air is near enough."""
    points = fir.microphones
    works = np.isin(np.arange(len(points)), working)
    return fir.acoustics.propagation.open_air.diffuse(points, points, hertz) * np.outer(
        works, works
    )


def _peak(outcome: Outcome) -> float:
    return float(_CREST * np.sqrt(outcome.drive.sum(axis=0).max()))


def _excess(plant: Plant, outcome: Outcome, limit: float) -> list[float]:
    """Return how many times too much there is of what the first three ``Penalties`` are on."""
    excess = [(_peak(outcome) / max(limit, 1e-6)) ** 2]
    within = outcome.before[plant.inside].sum(axis=0) + 1e-300
    for region, least in ((plant.below, _LEAST_BELOW), (plant.above, _LEAST_ABOVE)):
        before, after, added = (power[region].sum(axis=0) for power in outcome[:3])
        # The paths are least certain out there, so no luck in the phase is counted on.
        louder = np.maximum(added, after - before) / np.maximum(before, least * within)
        excess.append(float(louder.max() / _MOST_ADDED))
    return excess
