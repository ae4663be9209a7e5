"""Keeping a broadband controller up to date with the noise and the targets. Imports no ROS."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.noise_model import DesignedController, NoiseModel, holds_for
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.sensor_faults import JUDGED_SECONDS, SensorMonitor
from sfr_ros.anc.supervision import quiet_monitor
from sfr_ros.anc.supervision.quiet_monitor import QuietMonitor, QuietVerdict
from sfr_ros.streaming.recent_frames import RecentFrames
from sfr_ros.util.poses import Motion, Movement
from sfr_ros.util.worker import Worker

#: The noise is learned from between these many seconds of it.
_LEAST_SECONDS = 3.0
_MOST_SECONDS = 6.0
#: It is learned again after these many seconds: while there is no controller or its audio was
#: short. The other two hold while the quiet is under its forecast: after a move, and with none.
_SOON_SECONDS = 4.0
_AFTER_MOVE_SECONDS = 10.0
_LATEST_SECONDS = 30.0
#: The noise has changed if the ceiling keeps the drive muted for this many seconds. A shorter pause
#: is for a voice or a bang, which must not be learned.
_PAUSED_SECONDS = 1.5
#: A controller's figures are outdated once it has waited this many seconds for its successor.
_OUTDATED_SECONDS = 3.0
#: An upstream sensor whose gain has changed is learned anew, and named for this many seconds.
_NAMED_SECONDS = 30.0

_LISTENING = "Listening to the noise."
_HARMFUL = "The noise has changed, and the controller made a target louder. Listening anew."


class Wanted(NamedTuple):
    """What the controller must be for."""

    paths: SecondaryPaths
    window: int
    limit: float
    movement: Movement
    left_out: frozenset[int] = frozenset()

    @property
    def motion(self) -> Motion | None:
        """The range within which it follows poses, if any."""
        return self.movement.followed


class _Learned(NamedTuple):
    """The latest request to learn: when in the stream's seconds, and whether audio was short."""

    at: float = -math.inf
    short: bool = False
    wanted: Wanted | None = None


class _Named(NamedTuple):
    """A sentence on a sensor, and until when in the stream's seconds it is shown."""

    text: str
    until: float


class DesignScheduler:
    """Two workers, so that a move of the head never waits for the noise to be learned.

    All of it runs on the executor, and its time is the stream's. ``announce`` gets each new plan.
    """

    def __init__(
        self, learner: Worker, planner: Worker, announce: Callable[[DesignedController], None]
    ) -> None:
        self.recent = RecentFrames(_MOST_SECONDS)
        #: The controller that should play, or else a sentence on why there is none.
        self.plan: DesignedController | None = None
        self.reason = _LISTENING
        #: A sentence, if the latest design has failed.
        self.trouble = ""
        self.sensors = SensorMonitor(0)
        self.monitor = QuietMonitor(self.recent)
        self._learner = learner
        self._planner = planner
        self._announce = announce
        self._wanted: Wanted | None = None
        self._model: NoiseModel | None = None
        # Whether it was learned from enough audio to be worth the design of a range.
        self._is_model_final = False
        self._learned = _Learned()
        self._is_learning = False
        # The model from which the planner is designing a range.
        self._range_model: NoiseModel | None = None
        self._range_failed_for: Wanted | None = None
        self._now = 0.0
        self._was_paused = False
        self._short_pause_since: float | None = None
        # When the planner was first asked for what it has not yet given.
        self._asked_at = math.inf
        self._sensors_judged_at = -math.inf
        self._changed_sensor = _Named("", -math.inf)
        # The planner's process starts now, and not when it is first waited for.
        planner.submit("ready", (), lambda *_: None)

    @property
    def caution(self) -> str:
        """Sentences on the sensors that have failed."""
        sensors, changed = self.sensors, self._changed_sensor
        texts = [f"{sensors.describe(each)} It is left out." for each in sorted(sensors.failed)]
        texts.append(changed.text if self._now < changed.until else "")
        texts.append(self._model.caution if self._model else "")
        texts.append(self.plan.caution if self.plan else "")
        return " ".join(filter(None, texts))

    @property
    def awaits_range(self) -> bool:
        """Whether the interim controller stands in, while the range is being designed."""
        plan, wanted = self.plan, self._wanted
        return bool(plan and wanted and wanted.motion and not (plan.moving or plan.caution))

    @property
    def is_outdated(self) -> bool:
        """Whether the plan is for targets or settings that have long been replaced."""
        return self._now > self._asked_at + _OUTDATED_SECONDS

    def review(self, wanted: Wanted, now: float) -> None:
        """Look for a failed sensor, and start whatever design is due."""
        self._now = now
        if self._wanted is None or not _same_sensors(self._wanted.paths, wanted.paths):
            self.sensors = SensorMonitor(len(wanted.paths.filter.microphones))
            self._forget(_LISTENING)
        self._judge_sensors(wanted.paths)
        wanted = wanted._replace(left_out=frozenset(self.sensors.failed))
        earlier, self._wanted = self._wanted, wanted
        if earlier and earlier.left_out != wanted.left_out:
            # A sensor that has come back was still faulty in the older audio.
            if earlier.left_out - wanted.left_out:
                self.recent.keep_only(JUDGED_SECONDS)
            self._forget(_LISTENING)
        if earlier and self.plan and earlier.paths.delays != wanted.paths.delays:
            # Until the change was found, the loudspeakers' sound was taken out wrongly.
            self.recent.clear()
        if self._model and not holds_for(self._model.paths, wanted.paths):
            self._forget(_LISTENING)
        if earlier is None or not _same(earlier, wanted):
            self._ask_for_plan()
        seconds = self.recent.seconds
        is_busy = self._is_learning or self._awaits_interim
        if is_busy or self._short_pause_since or seconds < _LEAST_SECONDS:
            return
        if abs(now - self._learned.at) >= self._rest(wanted):
            self._is_learning = True
            self._learned = _Learned(now, seconds < _MOST_SECONDS, wanted)
            frames = self.recent.last_sound(_MOST_SECONDS)
            job = wanted.paths, frames, wanted.window, wanted.limit, wanted.left_out
            self._learner.submit("learn", job, self._on_model)

    def judge(self, now: float, sounding: bool, paused: bool) -> None:
        """Estimate the quiet, and act if the noise is no longer the one that was learned."""
        self._follow_pause(now, paused and self.plan is not None)
        verdict = self.monitor.judge(self.plan, now, sounding)
        if verdict is QuietVerdict.HARMS:
            self.recent.keep_only(quiet_monitor.JUDGED_SECONDS)
            self._forget(_HARMFUL)
        elif verdict is QuietVerdict.FALLS_SHORT and not self._learned.short:
            self.recent.keep_only(quiet_monitor.SHORTFALL_SECONDS)
            self._learned = _Learned(short=True)

    def trust_every_sensor(self) -> None:
        """Forget how the sensors sounded, if any has failed."""
        if self.sensors.failed:
            self.sensors.failed.clear()
            self.sensors.signature = None

    def close(self) -> None:
        """End the workers."""
        self._learner.close()
        self._planner.close()

    @property
    def _is_designing_range(self) -> bool:
        """Whether a range is on its way that will be of use."""
        return self._model is not None and self._range_model is self._model

    @property
    def _awaits_interim(self) -> bool:
        """It may take longer than learning does, and each new model would make it stale."""
        return bool(self._wanted and self._wanted.motion) and self._asked_at < math.inf

    @property
    def _range_failed_for_wanted(self) -> bool:
        """If so, no interim controller stands in while the range is tried again."""
        failed, wanted = self._range_failed_for, self._wanted
        return bool(failed and wanted and _same(failed, wanted))

    def _follow_pause(self, now: float, paused: bool) -> None:
        if paused and not self._was_paused:
            self._short_pause_since = now
        self._was_paused = paused
        if not paused:
            self._short_pause_since = None
        elif self._short_pause_since and abs(now - self._short_pause_since) >= _PAUSED_SECONDS:
            self._short_pause_since = None
            self.recent.keep_only(_PAUSED_SECONDS)
            self._learned = _Learned(short=True)

    def _judge_sensors(self, paths: SecondaryPaths) -> None:
        fir = paths.filter
        seconds = JUDGED_SECONDS + len(paths.to_sensors) / fir.sample_rate
        is_due = abs(self._now - self._sensors_judged_at) >= JUDGED_SECONDS
        frames = self.recent.last_sound(seconds) if is_due else None
        if frames is None or self.recent.seconds < seconds or not paths.fits(frames):
            return
        self._sensors_judged_at = self._now
        noise = paths.noise(frames)
        heard = np.hstack([frames.split()[0], frames.upstream_audio])[-len(noise) :]
        self.sensors.judge(heard, noise, fir.sample_rate, fir.band)
        for sensor, gain in list(self.sensors.failed.items()):
            # No estimate rests on an upstream sensor's gain, and its machine may be what changed.
            if gain and sensor >= len(fir.microphones):
                text = f"{self.sensors.describe(sensor)} The noise is learned anew."
                self._changed_sensor = _Named(text, self._now + _NAMED_SECONDS)
                del self.sensors.failed[sensor]
                self.sensors.signature = None
                self.recent.keep_only(JUDGED_SECONDS)
                self._forget(_LISTENING)

    def _rest(self, wanted: Wanted) -> float:
        """Return how many seconds after the last request the noise should be learned again."""
        earlier = self._learned.wanted
        if (
            earlier is None
            or earlier._replace(movement=wanted.movement)[1:] != wanted[1:]
            or not holds_for(earlier.paths, wanted.paths)
        ):
            return 0.0
        if self._learned.short or (self.plan is None and not self._is_designing_range):
            return _SOON_SECONDS
        is_sounding = not self._was_paused
        if self._is_designing_range or (is_sounding and self.monitor.holds_forecast):
            return math.inf
        return _LATEST_SECONDS if _same(earlier, wanted) else _AFTER_MOVE_SECONDS

    def _forget(self, reason: str) -> None:
        self._model = self.plan = self.monitor.quiet = None
        self._learned = _Learned()
        self._asked_at = math.inf
        self.reason = reason
        self.trouble = ""

    def _on_model(self, model: NoiseModel | None, error: str | None) -> None:
        self._is_learning = False
        if model is None:
            # A controller that plays is kept, since the machine may only have stopped for a while.
            self.trouble = f"Cannot learn the noise. {error}"
        elif self._learned.wanted and self._wanted and holds_for(model.paths, self._wanted.paths):
            self._model = model
            self._is_model_final = not self._learned.short
            self.trouble = ""
            # A failed sensor is held against how it sounded before.
            if not self.sensors.failed or self.sensors.signature is None:
                self.sensors.signature = model.problem.signature
            # Whatever plays can stand in, so no second interim controller delays the range.
            has_stand_in = self.plan and self._wanted.motion and self._is_model_final
            if (has_stand_in or self._range_failed_for_wanted) and not self._awaits_interim:
                self._ask_for_range()
            else:
                self._ask_for_plan()

    def _ask_for_plan(self) -> None:
        model, wanted = self._model, self._wanted
        if model and wanted:
            self._asked_at = min(self._asked_at, self._now)
            done = partial(self._on_plan, model, wanted)
            job = model, wanted.paths, wanted.limit, wanted.movement
            self._planner.submit("interim_plan", job, done, urgent=self._range_model is not None)
            self._range_model = None

    def _ask_for_range(self) -> None:
        model, wanted = self._model, self._wanted
        if model and wanted and wanted.motion and self._is_model_final:
            job = model, wanted.paths, wanted.limit, wanted.movement
            done = partial(self._on_range, model, wanted)
            self._planner.submit("plan", job, done, urgent=self._range_model is not None)
            self._range_model = model

    def _on_range(
        self, model: NoiseModel, wanted: Wanted, plan: DesignedController | None, error: str | None
    ) -> None:
        if model is self._model and self._wanted and _same(wanted, self._wanted):
            self._range_model = None
            self._take_plan(plan, error)
            self._range_failed_for = None if self.plan else wanted

    def _on_plan(
        self, model: NoiseModel, wanted: Wanted, plan: DesignedController | None, error: str | None
    ) -> None:
        if model is self._model and self._wanted:
            is_latest = _same(wanted, self._wanted)
            # A plan for older settings is no interim controller, so that one is still awaited.
            if is_latest or not self._wanted.motion:
                self._asked_at = math.inf
            self._take_plan(plan, error)
            # A later request may wait, and must not be displaced.
            if self.plan and is_latest:
                self._ask_for_range()

    def _take_plan(self, plan: DesignedController | None, error: str | None) -> None:
        self.reason = plan.silence if plan else ""
        self.trouble = f"Cannot design a controller. {error}" if error else ""
        self.plan = None if self.reason else plan
        if self.plan:
            self._announce(self.plan)


def _same(one: Wanted, other: Wanted) -> bool:
    has_same_paths = (
        one.paths.filter is other.paths.filter and one.paths.delays == other.paths.delays
    )
    return has_same_paths and one[1:] == other[1:]


def _same_sensors(one: SecondaryPaths, other: SecondaryPaths) -> bool:
    """Whether a signature of the noise that holds for one holds for the other."""
    then, now = one.filter, other.filter
    return (
        (then.sample_rate, then.band) == (now.sample_rate, now.band)
        and np.array_equal(then.microphones, now.microphones)
        and one.to_upstream.shape[1] == other.to_upstream.shape[1]
    )
