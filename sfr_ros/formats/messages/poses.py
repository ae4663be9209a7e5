"""A tracker's poses in a bag."""

from typing import NamedTuple

import numpy as np

from sfr_ros.formats.messages.bags import Bag
from sfr_ros.formats.messages.cdr import Reader

_POSE_ARRAY = "geometry_msgs/msg/PoseArray"
#: A pose is a position and then a quaternion.
_VALUES_A_POSE = 7


class RecordedPose(NamedTuple):
    """Its time in nanoseconds, its frame, and the (P, 3) targets."""

    stamp: int
    frame_id: str
    targets: np.ndarray


def read_poses(bag: Bag, topic: str, until: int) -> list[RecordedPose]:
    """Return the poses on a topic up to this time, or none if the bag has no such topic."""
    poses = []
    for time, raw in bag.messages(topic) if bag.topics.get(topic) == _POSE_ARRAY else ():
        reader = Reader(raw)
        stamp, frame_id = reader.header()
        if (stamp or time) > until:
            break
        values = [reader.scalar("d") for _ in range(_VALUES_A_POSE * reader.scalar("I"))]
        targets = np.reshape(values, (-1, _VALUES_A_POSE))[:, :3]
        poses.append(RecordedPose(stamp or time, frame_id, targets))
    return poses
