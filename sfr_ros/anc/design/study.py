"""Designing a noise controller from a few seconds of the noise, and forecasting its quiet.

The window, the penalties and the forecast come from trials on held-out audio. The controller is
then designed on all of the recording.
"""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from sfr_ros.anc.design.design_inputs import (
    check_inputs,
    check_loudspeakers_silent,
    longest_window,
)
from sfr_ros.anc.design.design_problem import DesignProblem, make_plant
from sfr_ros.anc.design.estimate import estimate_noise
from sfr_ros.anc.design.machine_states import machine_states, mean_statistics
from sfr_ros.anc.design.plant import Penalties
from sfr_ros.anc.design.trials import HeldOutAudio, Trial
from sfr_ros.anc.paths.wiring import faults_of_noise, faults_of_paths, with_likely_body
from sfr_ros.anc.runtime.sensor_faults import noise_signature
from sfr_ros.anc.runtime.thermometer import air_signature
from sfr_ros.estimator.filter import Filter
from sfr_ros.quality.channels.findings import name_channels
from sfr_ros.quality.channels.upstream import describe_clipping, useless_upstream
from sfr_ros.quality.channels.waveform import clipping_sensors
from sfr_ros.quality.hum import Hum, find_hum
from sfr_ros.util.fft import fast_length, in_band
from sfr_ros.util.settings import ControllerSettings

#: A frame of the spectra lasts this many seconds, and at least this many windows and round trips.
_FRAME_SECONDS = 0.512
_WINDOWS_A_FRAME = 4
#: The search for a window starts at this one, and doubles or halves it down to the second.
_FIRST_WINDOW = 256
SHORTEST_WINDOW = 16
#: These ridges are tried in turn.
_RIDGES = (0.03, 0.1, 0.3, 1.0)
#: A longer window or a larger ridge must gain this many dB.
_WORTHWHILE_DB = 0.05


class Study:
    """A filter and a recording, checked and ready for trials.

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
        #: The window that was asked for. 0 leaves it to be chosen.
        self.window = ControllerSettings.window.parse(window)
        self._limit = ControllerSettings.limit.parse(limit)
        sensors, self._feedback, used = check_inputs(
            fir, recording, upstream, upstream_paths, self.window, left_out
        )
        self.filter = fir = with_likely_body(fir)
        count = len(fir.microphones)
        self._working = [sensor for sensor in used if sensor < count]
        failed = [m for m in range(count) if m not in self._working and m not in left_out]
        useless = useless_upstream(sensors, used, count, fir.sample_rate, fir.band)
        #: A sentence on each sensor that takes no part or clips, and on any hum.
        self.cautions = (
            [f"Designed without {name_channels(failed)}: dead or noisy."] if failed else []
        )
        self.cautions += useless.values()
        #: The upstream sensors that take part, by their columns.
        self.upstream = [sensor for sensor in used if sensor >= count and sensor not in useless]
        #: The longest window that the recording and the audio callback allow.
        self.longest_window = longest_window(len(sensors), self._feedback, fir.sample_rate)
        #: The upstream sensors that clip, counting from 0.
        self.clipped: set[int] = set()
        self.note_clipping(clipping_sensors(sensors[:, count:]))
        self._sensors = sensors
        self._scale = _scale(sensors, self._working, self.upstream, fir)
        #: Any mains hum in the sensors that take part.
        self.hum = self._find_hum(sensors)
        if self.hum:
            self.cautions.append(f"{self.hum.describe()} The controller leaves it alone.")
        self._sound = sound_at_array(sensors, self._scale, self.hum, fir)
        self._states = machine_states(self._sound[:, self._working], fir.sample_rate, fir.band)
        in_use = sensors * (self._scale > 0)
        self._signature = noise_signature(in_use, fir.sample_rate, fir.band)
        self._air_signature = air_signature(in_use, count, fir.sample_rate, fir.band)
        self._listen()
        faults = faults_of_paths(fir)
        # A microphone that stands at a target needs no other's help, and so no geometry.
        if not faults and len(self._estimate.standing) < len(fir.targets):
            faults = faults_of_noise(fir, self._sound, self._working)
        #: Sentences on how the channels do not fit the geometry, if they do not.
        self.wiring_faults = " ".join(faults)

    def note_clipping(self, upstream: list[int]) -> None:
        """Take these upstream sensors to clip."""
        self.cautions += map(describe_clipping, sorted({*upstream} - self.clipped))
        self.clipped |= {*upstream}

    def chosen(self) -> Trial:
        """Return the trial of the window that was asked for, or else of the best one."""
        if self.window:
            return self.trial(self.window)
        first = self.trial(min(_FIRST_WINDOW, self.longest_window))
        best = self._lengthened(first)
        best = self._shortened(first) if best is first else best
        without_ridge = best
        for ridge in _RIDGES:
            other = self.retrial(best, penalties=best.problem.penalties._replace(ridge=ridge))
            if other.quiet < best.quiet + _WORTHWHILE_DB:
                break
            best = other
        return best if best is without_ridge else self._lengthened(best)

    def trial(self, window: int, like: Trial | None = None) -> Trial:
        """Try this window. It takes the ridge of a trial that it is ``like``, and starts there."""
        problem, held_out = self._prepared(window)
        problem = replace(problem, window=window)
        if like:
            penalties = Penalties(ridge=like.problem.penalties.ridge)
            problem = replace(problem, penalties=penalties, near_taps=like.problem.near_taps)
        return held_out.trial(problem)

    def retrial(self, trial: Trial, **changes: Any) -> Trial:
        """Try the trial's problem again, with other values of these fields."""
        _, held_out = self._prepared(trial.problem.window)
        return held_out.trial(replace(trial.problem, **changes))

    def sooner(self, upstream: float, array: float = 0.0) -> "Study":
        """Return the study in which the sensors hear the noise these many seconds sooner."""
        other = self._copy()
        parts = np.hsplit(self._sensors, [len(self.filter.microphones)])
        shifts = (-round(seconds * self.filter.sample_rate) for seconds in (array, upstream))
        other._sensors = np.hstack(
            [np.roll(part, shift, axis=0) for part, shift in zip(parts, shifts, strict=True)]
        )
        return other

    def without(self, sensors: list[int]) -> "Study":
        """Return the study in which these upstream sensors take no part."""
        other = self._copy()
        other._scale = self._scale * ~np.isin(np.arange(len(self._scale)), sensors)
        return other

    def within(self, band: tuple[float, float]) -> "Study":
        """Return the study of another band."""
        other = self._copy()
        other.filter = replace(self.filter, band=band)
        other._listen()
        return other

    def _find_hum(self, sensors: np.ndarray) -> Hum | None:
        fir, used = self.filter, self._working + self.upstream
        speed = fir.acoustics.propagation.speed_of_sound
        return find_hum(sensors[:, used], fir.microphones[self._working], fir.sample_rate, speed)

    def _listen(self) -> None:
        self._estimate = estimate_noise(self.filter, self._sound, self._working)
        self._at_targets = self._estimate.audio(self._sound)
        # The spectra of the latest frame length, which the short windows share.
        self._spectra: tuple[DesignProblem, HeldOutAudio] | None = None

    def _copy(self) -> "Study":
        other = copy.copy(self)
        other._spectra = None
        return other

    def _prepared(self, window: int) -> tuple[DesignProblem, HeldOutAudio]:
        fir, feedback, scale = self.filter, self._feedback, self._scale
        assert fir.loudspeakers is not None
        longest = window + fir.loudspeakers.round_trip
        least = max(_FRAME_SECONDS * fir.sample_rate, _WINDOWS_A_FRAME * longest)
        length = 2 * fast_length(round(least / 2))
        if self._spectra is None or self._spectra[0].plant.length != length:
            self._spectra = None
            plant = make_plant(fir, feedback, scale, length)
            sensors = self._sensors * scale
            heard = mean_statistics(sensors, self._at_targets, length, self._states)
            check_loudspeakers_silent(plant, heard.sensor_csd, self._working)
            fixed = fir, feedback, self._estimate, scale, plant, heard, self._signature
            problem = DesignProblem(
                *fixed,
                window,
                self._limit,
                wiring_faults=self.wiring_faults,
                air_signature=self._air_signature,
            )
            self._spectra = problem, HeldOutAudio(sensors, self._at_targets, plant, self._states)
        return self._spectra

    def _lengthened(self, best: Trial) -> Trial:
        while (window := 2 * best.problem.window) <= self.longest_window:
            other = self.trial(window, like=best)
            if other.quiet < best.quiet + _WORTHWHILE_DB:
                break
            best = other
        return best

    def _shortened(self, best: Trial) -> Trial:
        while (window := best.problem.window // 2) >= SHORTEST_WINDOW:
            other = self.trial(window, like=best)
            if other.quiet < best.quiet:
                break
            best = other
        return best


def sound_at_array(
    sensors: np.ndarray, scale: np.ndarray, hum: Hum | None, fir: Filter
) -> np.ndarray:
    """Return what the microphones hear of sound. The controller learns to ignore the rest."""
    if hum:
        sensors = sensors.copy()
        sensors[:, scale > 0] = hum.taken_from(sensors[:, scale > 0], fir.sample_rate)
    return sensors[:, : len(fir.microphones)]


def _scale(sensors: np.ndarray, working: list[int], upstream: list[int], fir: Filter) -> np.ndarray:
    """Return factors that level these upstream sensors, and silence each that is not used."""
    inside = in_band(np.fft.rfftfreq(len(sensors), 1 / fir.sample_rate), fir.band)
    power = np.sum(np.abs(np.fft.rfft(sensors, axis=0)[inside]) ** 2, axis=0)
    scale = np.zeros(sensors.shape[1])
    scale[working] = 1
    scale[upstream] = np.sqrt(power[working].mean() / (power[upstream] + 1e-300))
    return scale
