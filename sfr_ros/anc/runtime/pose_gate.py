"""Doubting poses that no head would give. ``sfr_gate`` in tracking.c is the same in C.

A wrong pose can make an ear louder, and the microphones cannot show it. So a tracker is judged by
its poses alone: a head never keeps exactly still, and it never jumps. A pose that is given only
once is no different, since the head may have left it.
"""

import numpy as np

from sfr_ros.anc.runtime.pose_map import TOLERATED_METRES, PoseMap, is_pose
from sfr_ros.anc.runtime.tracking import SILENCE, is_silence

#: A tracker is frozen once its pose has not changed for this many seconds.
_FROZEN_SECONDS = 0.25
#: A tracker that starts, or starts again, may jump for this many poses while it finds the head.
SETTLING_POSES = 8
#: A step is a jump if it is longer than this jitter, plus what this speed allows. Real ears in
#: conversation reach 0.75 m/s.
JITTER_METRES = 0.02
_FASTEST_METRES_A_SECOND = 1.0
#: A tracker that jitters may still be stuck, or lie on a desk. It is at rest once the running mean
#: of its poses has stayed within this many metres for this long. That bears 3 mm RMS of jitter.
#: People in conversation keep that still for under 1% of the time, and never for the second time.
#: So the first is not reported.
REST_METRES = 0.004
_REST_SECONDS = 0.5
_REPORTED_REST_SECONDS = 2.0

_FROZEN = "The tracker has stopped or repeats one pose, or the pose was given only once."
_JUMPED = "The tracker has jumped faster than a head can move, and has not come back."
_AT_REST = (
    f"The tracker has not moved for {_REPORTED_REST_SECONDS:g} s, so it may be stuck or off the "
    "head."
)


class PoseGate:
    """Passes a tracker's poses on while they are plausible. Its times are in samples."""

    def __init__(self, sample_rate: float, poses: PoseMap | None = None) -> None:
        #: The range of the controller that plays, if one does.
        self.poses = poses
        self.patience = max(round(_FROZEN_SECONDS * sample_rate), 1)
        self.longest_rest = round(_REST_SECONDS * sample_rate)
        self._reported_rest = round(_REPORTED_REST_SECONDS * sample_rate)
        self.metres_a_sample = _FASTEST_METRES_A_SECOND / sample_rate
        #: What the tracker says now, which may be no pose.
        self.reported: np.ndarray | None = None
        self._last = np.zeros((0, 3))
        self._changed_at = 0
        self._changes = 0
        # The last pose before a jump, and the sum of the jumps since.
        self._trusted = self._last
        self._offset = self._last
        # The running mean of the poses, where it came to rest, and how long ago.
        self._mean = self._last
        self._rest_pose = self._last
        self._rested = 0

    @property
    def freezes_at(self) -> int | None:
        """When the tracker is frozen, unless its pose changes before. None before any pose."""
        return self._changed_at + self.patience if len(self._last) else None

    def hear(self, targets: np.ndarray | None, now: int) -> None:
        """Take the (P, 3) targets, or None."""
        self.reported = targets
        if targets is None or not is_pose(targets) or np.array_equal(targets, self._last):
            return
        gap = now - self._changed_at
        self._time_rest(targets, min(gap, self.patience))
        if gap >= self.patience or targets.shape != self._last.shape:
            self._changes, self._offset = 0, np.zeros_like(targets)
        elif self._changes < SETTLING_POSES:
            self._changes += 1
        elif self._is_jump(targets, gap):
            self._offset = self._offset + targets - self._last
        if not self._offset.any() or self._is_back(targets):
            self._trusted, self._offset = targets, np.zeros_like(targets)
        self._last, self._changed_at = targets, now

    def doubt(self, now: int) -> str:
        """Return a sentence, while the tracker is frozen, has jumped or is at rest."""
        if self.freezes_at is not None and now >= self.freezes_at:
            return _FROZEN
        if self._offset.any():
            return _JUMPED
        return _AT_REST if self._rested >= self._reported_rest else ""

    def passed(self, now: int) -> np.ndarray | None:
        """Return the pose to play. A doubted one gives None, or ``SILENCE`` if out of range."""
        targets = self.reported
        is_doubted = self.doubt(now) or self._rested >= self.longest_rest
        if targets is None or not is_pose(targets) or not is_doubted:
            return targets
        return SILENCE if self._fade(targets) < 1 else None

    def describe(self, now: int) -> str:
        """Return a sentence or two, unless there is no pose or it plays in full."""
        targets, poses = self.reported, self.poses
        if targets is None or poses is None:
            return ""
        passed, doubt = self.passed(now), self.doubt(now)
        if passed is None:
            return doubt and f"{doubt} The controller plays untracked."
        return f"{poses.describe(targets, is_muted=is_silence(passed))} {doubt}".strip()

    def _time_rest(self, targets: np.ndarray, gap: int) -> None:
        if targets.shape != self._mean.shape:
            self._mean, self._rest_pose, self._rested = targets, targets, 0
            return
        self._mean = self._mean + (targets - self._mean) * gap / (gap + self.patience)
        self._rested += gap
        if _longest(self._mean - self._rest_pose) > REST_METRES:
            self._rest_pose, self._rested = self._mean, 0

    def _fade(self, targets: np.ndarray) -> float:
        if self.poses is None or targets.shape != self.poses.home.shape:
            return 1.0
        return self.poses.fade(self.poses.place(targets))

    def _is_jump(self, targets: np.ndarray, gap: int) -> bool:
        """A tracker that was far out of range has more likely found the head than lost it."""
        is_too_fast = _longest(targets - self._last) > JITTER_METRES + gap * self.metres_a_sample
        return is_too_fast and self._fade(self._trusted) > 0

    def _is_back(self, targets: np.ndarray) -> bool:
        return min(_longest(self._offset), _longest(targets - self._trusted)) <= TOLERATED_METRES


def _longest(ways: np.ndarray) -> float:
    return float(np.linalg.norm(ways, axis=1).max())
