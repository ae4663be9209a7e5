"""Where the targets are now: poses from the topic ``targets``, or the origins of tf frames."""

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from geometry_msgs.msg import PoseArray

from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import AdaptiveSubscription
from sfr_ros.nodes.runtime.transforms import Transforms
from sfr_ros.streaming.tracker import TrackerMonitor, find_fault
from sfr_ros.util.errors import SfrError

TARGETS_TOPIC = "targets"
_TF_SECONDS = 0.01


class LatestFrame(NamedTuple):
    """The microphones' coordinate frame, and the stamp of their latest audio in nanoseconds."""

    frame_id: str
    stamp: int


class PoseInput:
    """Passes each good pose to ``move``, in the microphones' frame. It runs on the executor."""

    def __init__(
        self, node: RigNode, latest: Callable[[], LatestFrame], move: Callable[[np.ndarray], object]
    ) -> None:
        self.transforms = Transforms(node)
        self._node = node
        self._latest = latest
        self._move = move
        self._monitor = TrackerMonitor()
        self._no_transform = ""
        # Poses in another frame are kept, because that frame may move on its own.
        self._poses: tuple[np.ndarray, str] | None = None
        self._last_good: np.ndarray | None = None
        self._input = AdaptiveSubscription(
            node, PoseArray, TARGETS_TOPIC, self._receive, stream=False
        )
        self._timer = node.every(_TF_SECONDS, self._poll)

    @property
    def fault(self) -> str:
        """A sentence, while there is something wrong with the tracker."""
        return self._no_transform or self._monitor.describe(time.monotonic())

    @property
    def is_lost(self) -> bool:
        """Whether the last pose that was passed on no longer holds."""
        return bool(self._no_transform) or self._monitor.is_lost(time.monotonic())

    @property
    def silent_seconds(self) -> float:
        """How long ago the tracker last said anything."""
        return time.monotonic() - self._monitor.heard_at

    def forget(self) -> None:
        """Drop the poses, as when the targets are set by hand, and look for any tf frames."""
        self._poses = self._last_good = None
        self._monitor = TrackerMonitor()
        self._no_transform = ""
        self._timer.reset()

    def close(self) -> None:
        """Stop listening."""
        self._input.close()

    def _receive(self, message: PoseArray) -> None:
        node, latest = self._node, self._latest()
        if node.rig.target_frames:
            node.health.event("refused_poses", "Ignored poses, because target_frames is set.")
            return
        points = np.array([(p.position.x, p.position.y, p.position.z) for p in message.poses])
        stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
        # In a replayed bag the poses are as old as the audio. One with no stamp is new.
        age = min(node.now() - stamp, latest.stamp - stamp, key=abs) / 1e9 if stamp else 0.0
        frame = message.header.frame_id.lstrip("/")
        if not self._judge(points, age):
            node.health.count("refused_poses")
        elif frame in ("", latest.frame_id.lstrip("/")):
            self._poses, self._no_transform = None, ""
            self._pass_on(points)
        else:
            self._poses = points, frame
            self._timer.reset()
            self._poll()
            if self._no_transform:
                node.health.count("refused_poses")

    def _poll(self) -> None:
        frames, poses = self._node.rig.target_frames, self._poses
        own_frame = self._latest().frame_id
        try:
            if frames:
                targets = self.transforms.origins(frames, own_frame)
            elif poses:
                targets = self.transforms(*poses, own_frame)
            else:
                self._timer.cancel()
                return
        except SfrError as error:
            self._no_transform = str(error)
            return
        was_lost, self._no_transform = self._no_transform, ""
        is_good = self._judge(targets, 0.0) if frames else not self.is_lost
        is_new = self._last_good is None or not np.array_equal(targets, self._last_good)
        if is_good and (is_new or was_lost):
            self._pass_on(targets)

    def _judge(self, points: np.ndarray, age: float) -> bool:
        rig, last = self._node.rig, self._last_good
        if last is None:
            with contextlib.suppress(SfrError):
                last = rig.targets
        fault = find_fault(points, last, age)
        self._monitor.hear(fault, time.monotonic())
        return not fault

    def _pass_on(self, targets: np.ndarray) -> None:
        self._last_good = targets
        self._move(targets)
