"""Keeping a broadband controller up to date with the noise and the targets. Imports no ROS."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sfr_ros.core.control.broadband.noise_model import DesignedController, NoiseModel, holds_for
from sfr_ros.core.control.broadband.secondary_paths import SecondaryPaths, estimated_quiet
from sfr_ros.core.stream.recent_frames import RecentFrames
from sfr_ros.ros.runtime.worker import Worker

#: The noise is learned from between these many seconds of it.
_LEAST_SECONDS = 3.0
_MOST_SECONDS = 6.0
#: It is learned again after these many seconds: while there is no controller or its audio was
#: short, after the targets have moved, and in any case.
_SOON_SECONDS = 4.0
_AFTER_MOVE_SECONDS = 10.0
_LATEST_SECONDS = 30.0
#: The quiet is estimated over this many seconds.
_JUDGED_SECONDS = 1.0
#: The noise has changed if the quiet is this many dB under the forecast for this many seconds.
_SHORTFALL_DB = 4.0
_SHORTFALL_SECONDS = 2.0
#: A controller that makes a target this many dB louder, for this many seconds, is dropped.
_HARM_DB = 1.0
_HARM_SECONDS = 0.4

_LISTENING = "Listening to the noise."
_HARMFUL = "The noise has changed, and the controller made a target louder. Listening anew."


class Wanted(NamedTuple):
    """What the controller must be for."""

    paths: SecondaryPaths
    window: int
    limit: float


class _Learned(NamedTuple):
    """The latest request to learn: when in the stream's seconds, and whether audio was short."""

    at: float = -math.inf
    short: bool = False
    wanted: Wanted | None = None


class Redesigning:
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
        #: A sentence, if some microphones take no part.
        self.caution = ""
        #: The (P,) quiet in dB that the drive is estimated to give, while there is a plan.
        self.quiet: np.ndarray | None = None
        self._learner = learner
        self._planner = planner
        self._announce = announce
        self._wanted: Wanted | None = None
        self._model: NoiseModel | None = None
        self._learned = _Learned()
        self._is_learning = False
        self._fell_short_at = self._harmed_at = math.inf
        # The planner's process starts now, and not when it is first waited for.
        planner.submit("ready", (), lambda *_: None)

    def review(self, wanted: Wanted, now: float) -> None:
        """Start whatever design is due."""
        earlier, self._wanted = self._wanted, wanted
        if self._model and not holds_for(self._model.paths, wanted.paths):
            self._forget(_LISTENING)
        if earlier is None or not _same(earlier, wanted):
            self._ask_for_plan()
        seconds = self.recent.seconds
        if self._is_learning or seconds < _LEAST_SECONDS:
            return
        if abs(now - self._learned.at) >= self._rest(wanted):
            self._is_learning = True
            self._learned = _Learned(now, seconds < _MOST_SECONDS, wanted)
            job = wanted.paths, self.recent.last_sound(_MOST_SECONDS), wanted.window, wanted.limit
            self._learner.submit("learn", job, self._on_model)

    def judge(self, now: float, sounding: bool) -> None:
        """Estimate the quiet, and act if the noise is no longer the one that was learned."""
        plan = self.plan
        self.quiet = None
        if plan:
            seconds = _JUDGED_SECONDS + len(plan.paths.to_sensors) / plan.paths.filter.sample_rate
            frames = self.recent.last_sound(seconds)
            if frames and self.recent.seconds >= seconds and plan.paths.fits(frames):
                self.quiet = estimated_quiet(plan.paths, plan.estimate, frames)
        if plan is None or self.quiet is None or not sounding:
            self._fell_short_at = self._harmed_at = math.inf
            return
        harms = self.quiet.min() < -_HARM_DB
        falls_short = np.mean(plan.forecast - self.quiet) > _SHORTFALL_DB
        self._harmed_at = min(self._harmed_at, now) if harms else math.inf
        self._fell_short_at = min(self._fell_short_at, now) if falls_short else math.inf
        if now - self._harmed_at >= _HARM_SECONDS:
            self.recent.keep_only(_JUDGED_SECONDS)
            self._forget(_HARMFUL)
        elif now - self._fell_short_at >= _SHORTFALL_SECONDS and not self._learned.short:
            self.recent.keep_only(_SHORTFALL_SECONDS)
            self._learned = _Learned(short=True)

    def close(self) -> None:
        """End the workers."""
        self._learner.close()
        self._planner.close()

    def _rest(self, wanted: Wanted) -> float:
        """Return how many seconds after the last request the noise should be learned again."""
        earlier = self._learned.wanted
        if (
            earlier is None
            or earlier[1:] != wanted[1:]
            or not holds_for(earlier.paths, wanted.paths)
        ):
            return 0.0
        if self.plan is None or self._learned.short:
            return _SOON_SECONDS
        return _LATEST_SECONDS if _same(earlier, wanted) else _AFTER_MOVE_SECONDS

    def _forget(self, reason: str) -> None:
        self._model = self.plan = self.quiet = None
        self._learned = _Learned()
        self.reason = reason

    def _on_model(self, model: NoiseModel | None, error: str | None) -> None:
        self._is_learning = False
        if model is None:
            # A controller that plays is kept, since the machine may only have stopped for a while.
            self.reason = str(error)
        elif self._learned.wanted and self._wanted and holds_for(model.paths, self._wanted.paths):
            self._model = model
            self.caution = model.caution
            self._ask_for_plan()

    def _ask_for_plan(self) -> None:
        model, wanted = self._model, self._wanted
        if model and wanted:
            done = partial(self._on_plan, model)
            self._planner.submit("plan", (model, wanted.paths, wanted.limit), done)

    def _on_plan(
        self, model: NoiseModel, plan: DesignedController | None, error: str | None
    ) -> None:
        if model is not self._model:
            return
        self.reason = plan.silence if plan else str(error)
        self.plan = None if self.reason else plan
        if self.plan:
            self._announce(self.plan)


def _same(one: Wanted, other: Wanted) -> bool:
    return one.paths.filter is other.paths.filter and one[1:] == other[1:]
