"""The whole controller, a sample at a time, as controller.c describes it."""

import warnings
from typing import Any

import numpy as np

from numpy_controller.ceiling import Ceiling
from numpy_controller.filters import CROSSFADED, Past, running_filters
from numpy_controller.guard import Guard
from numpy_controller.leaning import Leaning
from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.anc.runtime.pose_gate import PoseGate
from sfr_ros.anc.runtime.rules import Mode, Rules, rules_at
from sfr_ros.anc.runtime.tracking import Tracking
from sfr_ros.util.errors import SfrError


class ControllerStream:
    """The whole controller: it takes the loudspeakers' sound out, fades in, limits and guards."""

    def __init__(
        self,
        loop: ControllerFilters,
        rules: Rules,
        following: tuple[Tracking, PoseGate] | None = None,
    ) -> None:
        _, loudspeakers, sensors = loop.control.shape
        self._loop = self._untracked = loop
        self._following = following
        # The filters of a pose that waits for the crossfade to end, and what was last said of one.
        self._waiting: ControllerFilters | None = None
        self._caution = ""
        self._rules = rules
        self._ceiling = Ceiling(loop.bound, rules)
        self._guard = Guard(loudspeakers, self._ceiling, rules)
        self._leaning = Leaning(rules)
        self._filters = running_filters(loop)
        self._noise = Past(max(map(len, loop.on_sensors)), sensors)
        self._played = Past(len(loop.feedback), loudspeakers)
        self._wanted = Past(max(map(len, loop.on_wanted)), loudspeakers)
        self._offsets = np.zeros(sensors, np.float32)
        self._heard = 0
        # The drive's gain is share · fade · (1 − max(cut, dip)). The share follows the design's
        # gain, the limit cuts, and the ceiling dips.
        self._share = 0.0
        self._fade = 0.0
        self._cut = 0.0
        self._dip = 0.0

    @property
    def mode(self) -> Mode:
        """Whether the guard allows the drive."""
        return self._guard.mode

    @property
    def is_crossfading(self) -> bool:
        """Whether former filters are still heard."""
        return self._filters["control"].is_taking_over

    def move(self, targets: Any) -> None:
        """Follow the (P, 3) targets from the next sample on. With None, play ``Controller.taps``.

        Zeros or NaN, as from a tracker that has lost its markers, count as None. They give a
        ``UserWarning``, and so does a pose for which the drive is turned down. A pose that is given
        once holds for good. A stream that freezes, jumps or only jitters counts as None too.
        """
        if self._following is None:
            if targets is not None:
                raise SfrError("This controller is for a still head. Design it with motion.")
            return
        tracking, gate = self._following
        gate.hear(None if targets is None else tracking.poses.checked(targets), self._heard)
        self._take_pose(tracking, gate)

    def fade_to(self, loop: ControllerFilters, samples: int) -> None:
        """Give way to other filters for the same sensors and loudspeakers."""
        filters = running_filters(loop)
        for name in CROSSFADED:
            filters[name].take_over(self._filters[name], samples)
        self._filters = filters
        self._loop = loop
        self._ceiling.use(loop.bound)

    def process(self, block: Any, upstream: Any = None) -> np.ndarray:
        """Return the (N, L) drive for (N, M) microphones and (N, R) upstream sensors, as heard.

        Each sample of the drive is taken to be played. Row n depends on the rows up to n.
        """
        heard = block if upstream is None else np.hstack([block, upstream])
        sound = np.abs(heard) < self._rules.largest_input
        corrupt = np.logical_not(sound.all(axis=1)).tolist()
        heard = np.where(sound, heard, 0).astype(np.float32)
        drive = np.empty((len(heard), self._loop.control.shape[1]), np.float32)
        noise = heard.copy()
        for n, frame in enumerate(noise):
            if self._following and self._heard == self._following[1].freezes_at:
                self._take_pose(*self._following)
            if self._waiting and not self.is_crossfading:
                self.fade_to(self._waiting, self._rules.pose_crossfade)
                self._waiting = None
            frame -= self._filters["feedback"].output(self._played.window)
            given = np.where(sound[n], frame, self._offsets) if corrupt[n] else frame
            drive[n] = self._step(given, corrupt[n])
        return drive

    def _take_pose(self, tracking: Tracking, gate: PoseGate) -> None:
        caution = gate.describe(self._heard)
        if caution and caution != self._caution:
            warnings.warn(caution, stacklevel=3)
        self._caution = caution
        self._waiting = tracking.filters_at(self._untracked, gate.passed(self._heard))

    def _without_offset(self, frame: np.ndarray) -> np.ndarray:
        """At first an offset is the mean so far, so it goes at once."""
        self._heard += 1
        self._offsets += max(1 / self._heard, self._rules.offset_step) * (frame - self._offsets)
        return frame - self._offsets

    def _step(self, frame: np.ndarray, corrupt: bool) -> np.ndarray:
        filters = self._filters
        noise = self._noise.push(self._without_offset(frame))
        wanted = filters["control"].output(noise)
        wanted_past = self._wanted.push(wanted)
        at_targets = filters["estimate"].output(noise)
        added = filters["secondary"].output(wanted_past)
        added = self._loop.gain * added
        self._ceiling.hear(wanted, at_targets, added, not self._fade, self._guard)
        self._leaning.hear(self._loop.leaning, noise, wanted_past, self._loop.gain)
        gain = self._gain(max(map(abs, wanted.tolist())))
        drive = wanted * np.float32(gain)
        if self._cut:
            # The gain has been rounded.
            drive = drive.clip(-self._loop.limit, self._loop.limit)
        wrongs = filters["residual_filter"].output(noise)
        fulls = filters["reference"].output(wanted_past)
        self._guard.hear(wrongs.tolist(), fulls.tolist(), gain)
        self._guard.judge(corrupt, silent=not self._fade)
        self._played.push(drive)
        return drive

    def _gain(self, peak: float) -> float:
        """Move the fade and the limiter on, given the largest wanted drive."""
        rules = self._rules
        step = 1 / rules.pose_crossfade
        self._share = min(max(self._loop.gain, self._share - step), self._share + step)
        peak *= self._share
        if self._guard.mode is Mode.WATCHING:
            self._fade = min(self._fade + rules.fade_in_step, 1.0)
        else:
            self._fade = max(self._fade - rules.mute_step, 0.0)
        self._cut = max(self._cut - rules.recovery_step, 0.0)
        recovered = self._dip - rules.recovery_step
        self._dip = max(recovered, 1 - self._ceiling.allowed) if self._fade else 0.0
        dip = max(self._dip, self._leaning.dip)
        if peak * self._fade * (1 - max(self._cut, dip)) > self._loop.limit:
            self._cut = 1 - self._loop.limit / (peak * self._fade)
        self._guard.move_duck(not self._fade)
        self._guard.lasting = self._share * (1 - self._leaning.dip)
        return self._share * self._fade * (1 - max(self._cut, dip, self._guard.duck))


def reference_stream(controller):
    tracking, rate = controller.tracking, controller.sample_rate
    following = (tracking, PoseGate(rate, tracking.poses)) if tracking else None
    return ControllerStream(controller.loop, rules_at(rate, controller.loop.patience), following)
