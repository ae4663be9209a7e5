"""The ``attenuation`` cloud for bags, and ``attenuation_db`` for ``echo`` and for plots."""

import numpy as np
from sensor_msgs.msg import PointCloud2

from sfr_ros.anc.attenuation import Attenuation
from sfr_ros.formats.messages.clouds import PointsTemplate
from sfr_ros.nodes.runtime.array_topic import ArrayTopic
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.util.block import Block

_FIELDS = [
    (name, "<f4") for name in ("attenuation_db", "attenuation_dba", "expected_attenuation_db")
]
_DEPTH = 10


class AttenuationTopic:
    """One point per target."""

    def __init__(self, node: RigNode) -> None:
        self._publisher = node.create_publisher(PointCloud2, "attenuation", _DEPTH)
        self._numbers = ArrayTopic(node, "attenuation_db")

    def publish(
        self, frame: Block, targets: np.ndarray, estimated: Attenuation, expected_db: np.ndarray
    ) -> None:
        """Send the figures for the sound up to the end of this frame."""
        cloud = PointsTemplate(frame.frame_id, targets, _FIELDS)
        for (name, _), values in zip(_FIELDS, (*estimated, expected_db), strict=True):
            cloud.points[name] = values
        self._publisher.publish(cloud.serialise(frame.time_of(frame.end)))
        self._numbers.publish(estimated.db)
