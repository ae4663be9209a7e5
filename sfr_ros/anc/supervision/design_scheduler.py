"""Keeping a controller up to date with the noise, the air and the targets.

It only joins the parts: ``NoiseWatch`` and ``QuietMonitor`` listen, ``LearningSchedule``,
``DesignQueue`` and ``SolvingPace`` say what is due, and two workers do it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.noise_model import DesignedController, NoiseModel, Wanted, holds_for
from sfr_ros.anc.design.secondary_paths import SecondaryPaths, quiet_of_taps
from sfr_ros.anc.runtime.sensor_faults import JUDGED_SECONDS
from sfr_ros.anc.runtime.warming import further, warmed
from sfr_ros.anc.supervision.design_queue import DesignKind, DesignQueue, Request
from sfr_ros.anc.supervision.learning_schedule import LearningSchedule, Outlook
from sfr_ros.anc.supervision.noise_watch import NoiseWatch
from sfr_ros.anc.supervision.policy import POLICY, Policy
from sfr_ros.anc.supervision.quiet_monitor import QuietMonitor, QuietVerdict
from sfr_ros.anc.supervision.solving_pace import SolvingPace
from sfr_ros.estimator.model.loudspeakers import same_paths
from sfr_ros.streaming.recent_frames import RecentFrames
from sfr_ros.util.block import Block
from sfr_ros.util.worker import Worker

_LISTENING = "Listening to the noise."
_HARMFUL = "The noise has changed, and the controller made a target louder. Listening anew."


class _Lesson(NamedTuple):
    """A model of the noise, and whether it had enough audio to be worth the design of a range."""

    model: NoiseModel
    is_final: bool


class _Candidate(NamedTuple):
    """A controller that was solved again, and the end of the noise that it has heard."""

    request: Request
    plan: DesignedController
    heard_until: float


class DesignScheduler:
    """Two workers, so that a move of the head never waits for the noise to be learned.

    Its time is the stream's, in seconds. ``announce`` gets each controller that is to play.
    """

    def __init__(
        self,
        learner: Worker,
        planner: Worker,
        announce: Callable[[DesignedController], None],
        policy: Policy = POLICY,
    ) -> None:
        self.recent = RecentFrames(policy.most_learned_seconds)
        #: The controller that should play, or else a sentence on why there is none.
        self.plan: DesignedController | None = None
        self.reason = _LISTENING
        #: A sentence, if the latest design has failed.
        self.trouble = ""
        self.watch = NoiseWatch(0)
        self.monitor = QuietMonitor(self.recent, policy)
        self._policy = policy
        self._learner = learner
        self._planner = planner
        self._announce = announce
        self._now = 0.0
        self._wanted: Wanted | None = None
        self._lesson: _Lesson | None = None
        self._is_learning = False
        self._schedule = LearningSchedule(policy)
        self._queue = DesignQueue()
        self._pace = SolvingPace(policy)
        self._candidate: _Candidate | None = None
        # A sentence on an upstream sensor, and until when it is shown.
        self._changed_sensor = "", -math.inf
        # The planner's process starts now, and not when it is first waited for.
        planner.submit("ready", (), lambda *_: None)

    @property
    def caution(self) -> str:
        """Sentences on the sensors that have failed, and on the design."""
        sensors, (changed, until) = self.watch.sensors, self._changed_sensor
        texts = [f"{sensors.describe(each)} It is left out." for each in sorted(sensors.failed)]
        texts.append(changed if self._now < until else "")
        texts.append(self._lesson.model.caution if self._lesson else "")
        texts.append(self.plan.caution if self.plan else "")
        return " ".join(filter(None, texts))

    @property
    def awaits_range(self) -> bool:
        """Whether a controller that follows no pose stands in, while the range is designed."""
        plan, wanted = self.plan, self._wanted
        is_wanted = plan and wanted and wanted.movement.followed
        return bool(plan and is_wanted and not (plan.moving or plan.caution))

    @property
    def is_outdated(self) -> bool:
        """Whether the plan is for targets or settings that have long been replaced."""
        return self._now > self._queue.waiting_since + self._policy.outdated_seconds

    def review(self, wanted: Wanted, now: float) -> None:
        """Listen, and start whatever is due."""
        self._now = now
        self._listen(wanted.paths)
        self._want(wanted._replace(left_out=frozenset(self.watch.sensors.failed)))
        self._try_candidate()
        self._design_if_due()
        self._learn_if_due()

    def judge(self, now: float, sounding: bool, paused: bool) -> None:
        """Estimate the quiet, and act if the noise is no longer the one that was learned."""
        policy, schedule = self._policy, self._schedule
        if schedule.note_pause(now, paused and self.plan is not None):
            self.recent.keep_only(policy.paused_seconds)
            schedule.hurry()
        verdict = self.monitor.judge(self.plan, now, sounding, self.watch.warming)
        if verdict is QuietVerdict.HARMS:
            self.recent.keep_only(policy.judged_seconds)
            self._forget(_HARMFUL)
        elif verdict is QuietVerdict.FALLS_SHORT and not schedule.is_lesson_near:
            self.recent.keep_only(policy.shortfall_seconds)
            schedule.hurry()
            self._pace = SolvingPace(policy)

    def close(self) -> None:
        """End the workers."""
        self._learner.close()
        self._planner.close()

    def _listen(self, paths: SecondaryPaths) -> None:
        earlier = self._wanted.paths if self._wanted else None
        if earlier is None or not _same_sensors(earlier, paths):
            self.watch = NoiseWatch(len(paths.filter.microphones))
            self._forget(_LISTENING)
        elif earlier.filter is not paths.filter and not _same_room(earlier, paths):
            self.watch.forget_air()
        warming = self.watch.warming
        self.watch.listen(self.recent, paths, self._now)
        if abs(self.watch.warming - warming) >= self._policy.other_air_kelvin:
            # That explains any shortfall, and the controller that plays now follows the air.
            self.recent.keep_only(self._policy.judged_seconds)
            self.monitor.start_anew()
            self._schedule.hurry(False)
            self._queue.distrust_solving_again()
        if changed := self.watch.take_changed_upstream():
            until = self._now + self._policy.named_seconds
            self._changed_sensor = f"{changed} The noise is learned anew.", until
            self.recent.keep_only(JUDGED_SECONDS)
            self._forget(_LISTENING)

    def _want(self, wanted: Wanted) -> None:
        earlier, self._wanted = self._wanted, wanted
        if earlier and earlier.left_out != wanted.left_out:
            # A sensor that has come back was still faulty in the older audio.
            if earlier.left_out - wanted.left_out:
                self.recent.keep_only(JUDGED_SECONDS)
            self._forget(_LISTENING)
        if earlier and self.plan and earlier.paths.delays != wanted.paths.delays:
            # Until the change was found, the loudspeakers' sound was taken out wrongly.
            self.recent.clear()
        if self._lesson and not holds_for(self._lesson.model.paths, wanted.paths):
            self._forget(_LISTENING)

    def _forget(self, reason: str) -> None:
        self._lesson = self.plan = self._candidate = self.monitor.quiet = None
        self._schedule = LearningSchedule(self._policy)
        self._queue = DesignQueue()
        self.reason, self.trouble = reason, ""

    def _learn_if_due(self) -> None:
        wanted, seconds, schedule = self._wanted, self.recent.seconds, self._schedule
        # Each new model would make the first controller stale before it came.
        awaits_first = self.plan is None and self._queue.is_asked(DesignKind.NO_POSE)
        if not wanted or self._is_learning or awaits_first or self.watch.is_air_changing:
            return
        has_audio = seconds >= self._policy.least_learned_seconds
        if has_audio and schedule.is_due(wanted, self._outlook(), self._now):
            self._is_learning = True
            schedule.note_lesson(wanted, self._now, seconds)
            frames = self.recent.last_sound(self._policy.most_learned_seconds)
            done = partial(self._on_model, schedule)
            self._learner.submit("learn", (wanted, self.watch.warming, frames), done)

    def _outlook(self) -> Outlook:
        if self._queue.is_asked(DesignKind.RANGE):
            return Outlook.SETTLED
        if self.plan is None:
            return Outlook.NO_CONTROLLER
        holds = self.monitor.holds_forecast and not self._schedule.is_paused
        return Outlook.SETTLED if holds else Outlook.UNDER_FORECAST

    def _on_model(
        self, schedule: LearningSchedule, model: NoiseModel | None, error: str | None
    ) -> None:
        self._is_learning, wanted = False, self._wanted
        if model is None:
            # A controller that plays is kept, since the machine may only have stopped for a while.
            self.trouble = f"Cannot learn the noise. {error}"
        elif schedule is self._schedule and wanted and holds_for(model.paths, wanted.paths):
            self._lesson, self.trouble = _Lesson(model, not schedule.was_short), ""
            self.watch.take_model(model)
            self._design_if_due()

    def _design_if_due(self) -> None:
        lesson, wanted, queue, plan = self._lesson, self._wanted, self._queue, self.plan
        if lesson is None or wanted is None:
            return
        if request := queue.due(*lesson, wanted):
            self._candidate = None
            self._ask(request)
            return
        is_idle = not (queue.asked or self._candidate or self._is_learning)
        is_same_air = abs(self.watch.warming - lesson.model.warming) < self._policy.other_air_kelvin
        is_same_air &= not self.watch.is_air_changing
        may_solve = plan and is_idle and is_same_air and not (plan.moving or self.awaits_range)
        if self._pace.is_due(self._now, self.monitor.shortfall) and may_solve:
            frames = self._latest_frames(wanted.paths, self._policy.solved_seconds)
            if frames:
                self._ask(Request(DesignKind.AGAIN, lesson.model, wanted), frames)

    def _ask(self, request: Request, *more: object) -> None:
        queue = self._queue
        is_urgent = queue.is_asked(DesignKind.RANGE) or queue.playing is None
        queue.ask(request, self._now)
        done = partial(self._on_design, queue, request, self._now)
        job = request.model, request.wanted, *more
        self._planner.submit(request.kind.value, job, done, urgent=is_urgent)

    def _on_design(
        self,
        queue: DesignQueue,
        request: Request,
        asked_at: float,
        plan: DesignedController | None,
        error: str | None,
    ) -> None:
        if queue is not self._queue:
            return
        is_latest = request is queue.asked
        queue.answer(request)
        if request.kind is DesignKind.AGAIN:
            self._candidate = _Candidate(request, plan, asked_at) if plan and is_latest else None
            if plan is None:
                self._pace.note(self._now, has_helped=False)
        elif request.kind is DesignKind.RANGE:
            if is_latest:
                self._play(request, plan, error)
        elif not (plan and self._gain_over_playing(request, plan) < -self._policy.tolerated_db):
            self._play(request, plan, error)
        self._design_if_due()

    def _try_candidate(self) -> None:
        """A voice or a howl that was learned does not last, and so gains nothing on later noise."""
        candidate, policy = self._candidate, self._policy
        if candidate is None or abs(self._now - candidate.heard_until) < policy.trial_seconds:
            return
        self._candidate = None
        has_helped = self._gain_over_playing(candidate.request, candidate.plan) > policy.better_db
        self._pace.note(self._now, has_helped)
        if has_helped:
            self._play(candidate.request, candidate.plan, None)
            self.monitor.start_anew()
            self._schedule.hurry(False)

    def _gain_over_playing(self, request: Request, plan: DesignedController) -> float:
        """Return the dB on the latest noise, or 0 if the two cannot be compared."""
        playing, paths = self.plan, request.wanted.paths
        frames = self._latest_frames(paths, self._policy.trial_seconds)
        if not (playing and frames and self._queue.is_playing_for(request.wanted)):
            return 0.0
        if self._schedule.is_paused or playing.moving:
            return 0.0
        warming = self.watch.warming
        paths = paths.warmed(warming)
        taps = [warmed(x.loop, further(x.warming, warming)).control for x in (playing, plan)]
        old, new = quiet_of_taps(taps, paths, plan.estimate, paths.noise(frames))
        return float(new - old)

    def _latest_frames(self, paths: SecondaryPaths, seconds: float) -> Block | None:
        """Return as many frames as give this much of the noise, if there are."""
        seconds += len(paths.to_sensors) / paths.filter.sample_rate
        frames = self.recent.last_sound(seconds)
        return frames if frames and self.recent.seconds >= seconds and paths.fits(frames) else None

    def _play(self, request: Request, plan: DesignedController | None, error: str | None) -> None:
        self.reason = plan.silence if plan else ""
        self.trouble = f"Cannot design a controller. {error}" if error else ""
        self.plan = None if self.reason else plan
        self._queue.playing = request if self.plan else None
        if self.plan:
            self._announce(self.plan)


def _same_sensors(one: SecondaryPaths, other: SecondaryPaths) -> bool:
    """Whether a signature of the noise that holds for one holds for the other."""
    then, now = one.filter, other.filter
    return (
        (then.sample_rate, then.band) == (now.sample_rate, now.band)
        and np.array_equal(then.microphones, now.microphones)
        and one.to_upstream.shape[1] == other.to_upstream.shape[1]
    )


def _same_room(one: SecondaryPaths, other: SecondaryPaths) -> bool:
    """Whether both rest on one measurement, though the targets may have moved."""
    fir = other.filter
    return same_paths(one.to_sensors, other.to_sensors, fir.band, fir.sample_rate)
