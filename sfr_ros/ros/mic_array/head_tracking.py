"""Taking each pose straight to the controller in the audio callback."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sfr_ros.core.control.broadband.pose_map import PoseMap
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.pose_input import LatestFrame, PoseInput
from sfr_ros.sources.fast_loop import Callback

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
        self._filter_targets: np.ndarray | None = None
        self._input = PoseInput(node, latest, self._move)

    def see_filter(self, targets: np.ndarray) -> None:
        """Take the targets of a filter. They are a pose only if they were set by hand."""
        earlier, self._filter_targets = self._filter_targets, targets
        has_moved = earlier is not None and not np.array_equal(earlier, targets)
        if has_moved and self._input.silent_seconds > _BY_HAND_SECONDS:
            self._input.forget()
            self._move(targets)

    def review(self) -> None:
        """Play untracked once the tracker is lost."""
        if self.pose is not None and self._input.is_lost:
            self._move(None)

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
        fault = self._input.fault
        if self.pose is None:
            return fault and f"{fault} {_UNTRACKED}", "untracked"
        if self.pose.shape != poses.home.shape:
            text = f"The tracker gives {len(self.pose)} targets, and not {len(poses.home)}."
            return f"{text} {_UNTRACKED}", "untracked"
        text = poses.describe(self.pose)
        return text or fault, "out of range" if text else "tracked"

    def _move(self, pose: np.ndarray | None) -> None:
        self.pose = pose
        self._callback.move(pose)
