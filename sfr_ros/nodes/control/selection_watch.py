"""Noticing that ``selection`` has stopped, after which the targets no longer follow the head."""

import time

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile, ReliabilityPolicy

from sfr_ros.anc.supervision.control_messages import LEASE_SECONDS
from sfr_ros.nodes.runtime.filter_topic import FILTER_TOPIC
from sfr_ros.nodes.runtime.rig_node import RigNode

#: A reliable reader that has lost a message holds the later ones back until DDS repairs the loss.
#: That can take 3 s, which is longer than the lease.
_BEST_EFFORT = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)


class SelectionWatch:
    """Listens for the diagnostics of whichever node publishes filters.

    DDS lists a killed node for many seconds, and a frozen one as long.
    """

    def __init__(self, node: RigNode) -> None:
        self._node = node
        self._names: set[str] = set()
        self._last_name = ""
        self._heard_at = 0.0
        node.create_subscription(DiagnosticArray, "/diagnostics", self._receive, _BEST_EFFORT)

    @property
    def silence(self) -> str:
        """A sentence, if such a node has been heard, and then not for a whole lease."""
        has_stopped = self._last_name and time.monotonic() > self._heard_at + LEASE_SECONDS
        if not has_stopped or self._node.rig.filter_file:
            return ""
        return f"{self._last_name} does not answer. Start it again, or set filter_file."

    def review(self) -> None:
        """Look who publishes filters."""
        topic = self._node.resolve_topic_name(FILTER_TOPIC)
        for each in self._node.get_publishers_info_by_topic(topic):
            self._names.add(f"{each.node_namespace.rstrip('/')}/{each.node_name}")

    def _receive(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.name in self._names:
                self._last_name = status.name
                self._heard_at = time.monotonic()
