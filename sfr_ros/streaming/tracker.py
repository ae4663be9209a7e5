"""Judging a tracker's poses. The estimate and control both go by this."""

import math

import numpy as np

from sfr_ros.util.geometry import reach

#: A pose is stale once it is this many seconds old. One as far in the future is from another clock.
STALE_SECONDS = 1.0
#: Poses are a stream once this many have come with no gap over the second number of seconds.
_STREAM_POSES = 4
_LONGEST_GAP_SECONDS = 1.0
#: A tracker is lost after this many seconds with no good pose, and this many of its usual gaps.
_LOST_SECONDS = 0.25
_LOST_GAPS = 3
_GAP_STEP = 0.2
#: Targets whose size is within this factor of 100 or 1000 times the last ones' are in another unit.
_UNITS = {"centimetres": 100, "millimetres": 1000}
_UNIT_TOLERANCE = 1.5
#: Targets that span fewer metres may be meant as they are.
_LEAST_WRONG_METRES = 2.0


def find_fault(points: np.ndarray, last: np.ndarray | None, age: float) -> str:
    """Say what is wrong with (P, 3) points, given the last good ones and their seconds of age."""
    if not len(points):
        return "The tracker sends no poses in its array. It may have lost its markers."
    if not np.isfinite(points).all():
        return "The tracker sends poses that are not finite. It may have lost its markers."
    if len(points) > 1 and not np.ptp(points, axis=0).any():
        place = "the same" if points.any() else "zeros"
        return f"The tracker's poses are all {place}. It may have lost its markers."
    if abs(age) > STALE_SECONDS:
        when = f"{age:.3g} s old" if age > 0 else f"{-age:.3g} s in the future"
        return f"The tracker's poses are {when}. Check its clock, and use_sim_time."
    if last is not None and last.shape == points.shape and _size(points) > _LEAST_WRONG_METRES:
        for unit, factor in _UNITS.items():
            if 1 / _UNIT_TOLERANCE < factor * _size(last) / _size(points) < _UNIT_TOLERANCE:
                return f"The tracker's poses seem to be in {unit}. Send metres."
    return ""


def _size(points: np.ndarray) -> float:
    """Return the span of several points, or the distance of one from the origin."""
    return 2 * reach(points, points.mean(axis=0) if len(points) > 1 else np.zeros(3))


class TrackerMonitor:
    """Whether a tracker works. A lone pose holds for good, and a stream of them must go on."""

    def __init__(self) -> None:
        #: A sentence, while its latest message is of no use.
        self.fault = ""
        #: When it last sent anything, in seconds.
        self.heard_at = -math.inf
        self._good_at = -math.inf
        self._in_a_row = 0
        self._usual_gap = 0.0

    def hear(self, fault: str, now: float) -> None:
        """Note a message, and what is wrong with it."""
        self.fault = fault
        self.heard_at = now
        if fault:
            return
        gap, self._good_at = now - self._good_at, now
        if gap > _LONGEST_GAP_SECONDS:
            self._in_a_row, self._usual_gap = 1, 0.0
            return
        self._in_a_row += 1
        self._usual_gap += max(_GAP_STEP, 1 / (self._in_a_row - 1)) * (gap - self._usual_gap)

    @property
    def is_stream(self) -> bool:
        """Whether the last good pose was one of many in a row."""
        return self._in_a_row >= _STREAM_POSES

    def is_lost(self, now: float) -> bool:
        """Whether the last good pose no longer holds."""
        is_overdue = now - self._good_at > max(_LOST_SECONDS, _LOST_GAPS * self._usual_gap)
        return is_overdue and (bool(self.fault) or self.is_stream)

    def describe(self, now: float) -> str:
        """Return a sentence, unless all is well."""
        return self.fault or ("The tracker has stopped." if self.is_lost(now) else "")
