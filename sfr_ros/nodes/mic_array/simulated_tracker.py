"""The simulation's tracker, which publishes ``targets`` as a real one would."""

from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Pose, PoseArray

from sfr_ros.nodes.runtime.pose_input import TARGETS_TOPIC
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.util.block import Block

#: It reports after each frame that ends this many seconds or more after its last report.
_LEAST_GAP_SECONDS = 0.014
#: Like a real one it never repeats a pose, which would be taken for a freeze.
_JITTER_METRES = 1e-7


class SimulatedTracker:
    """It is in the graph only from its first pose on."""

    def __init__(self, node: RigNode) -> None:
        self._node = node
        self._publisher: Any = None
        self._reported_at = 0

    def report(self, frame: Block, targets: np.ndarray | None) -> None:
        """Publish what it knows at the end of this frame, if anything."""
        gap = abs(frame.end - self._reported_at) / frame.sample_rate
        if targets is None or gap < _LEAST_GAP_SECONDS:
            return
        self._reported_at = frame.end
        targets = targets + _JITTER_METRES * np.sin(frame.end)
        poses = [Pose(position=Point(x=x, y=y, z=z)) for x, y, z in targets.tolist()]
        message = PoseArray(poses=poses)
        message.header.frame_id = frame.frame_id
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(self._node.now(), 10**9)
        if self._publisher is None:
            self._publisher = self._node.create_publisher(PoseArray, TARGETS_TOPIC, 1)
        self._publisher.publish(message)
