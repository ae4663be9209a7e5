"""Taking each pose straight to the controller in the audio callback."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from sfr_ros.anc.runtime.pose_gate import PoseGate
from sfr_ros.anc.runtime.pose_map import PoseMap
from sfr_ros.anc.sources.engine_source import Callback
from sfr_ros.nodes.runtime.pose_input import LatestFrame, PoseInput
from sfr_ros.nodes.runtime.rig_node import RigNode

#: A filter's new targets were set by hand if no tracker has spoken for this many seconds.
_BY_HAND_SECONDS = 3.0
_UNTRACKED = "The controller plays untracked."


class HeadTracking:
    """Holds the pose that is in force, or None. All of it runs on the executor."""

    def __init__(
        self, node: RigNode, callback: Callback, latest: Callable[[], LatestFrame]
    ) -> None:
        self.pose: np.ndarray | None = None
        self._node = node
        self._callback = callback
        self._gate = PoseGate(callback.setup.sample_rate)
        self._filter_targets: np.ndarray | None = None
        self._input = PoseInput(node, latest, self._move)

    def see_filter(self, targets: np.ndarray) -> None:
        """Take the targets of a filter. If they were set by hand, they may be out of range."""
        earlier, self._filter_targets = self._filter_targets, targets
        has_moved = earlier is not None and not np.array_equal(earlier, targets)
        if has_moved and self._input.silent_seconds > _BY_HAND_SECONDS:
            self._input.forget()
            self._move(targets)

    def review(self, poses: PoseMap | None) -> None:
        """Take the loaded controller's range. Play untracked once the tracker is lost or frozen."""
        self._gate.poses = poses
        if self._gate.reported is not None and self._input.is_lost:
            self._gate.hear(None, self._now())
        self._follow()

    def forget(self) -> None:
        """Drop the pose, since the frames that give it have changed."""
        self._input.forget()
        self._move(None)

    def report(self, poses: PoseMap | None) -> dict[str, Any]:
        """Show how a controller with these ``poses`` follows the head, if one is loaded."""
        text, state = self._describe(poses) if poses else ("", "")
        self._node.health.condition("tracker", text)
        return {"tracking": state} if poses else {}

    def close(self) -> None:
        """Stop listening."""
        self._input.close()

    def _describe(self, poses: PoseMap) -> tuple[str, str]:
        fault, reported = self._input.fault, self._gate.reported
        if reported is None:
            return fault and f"{fault} {_UNTRACKED}", "untracked"
        if reported.shape != poses.home.shape:
            text = f"The tracker gives {len(reported)} targets, and not {len(poses.home)}."
            return f"{text} {_UNTRACKED}", "untracked"
        self._gate.poses, now = poses, self._now()
        text = self._gate.describe(now)
        if self._gate.passed(now) is None:
            return text, "untracked"
        return text or fault, "out of range" if text else "tracked"

    def _move(self, pose: np.ndarray | None) -> None:
        self._gate.hear(pose, self._now())
        self._follow()

    def _follow(self) -> None:
        pose = self._gate.passed(self._now())
        if pose is not self.pose:
            self.pose = pose
            self._callback.move(pose)

    def _now(self) -> int:
        return round(time.monotonic() * self._callback.setup.sample_rate)
