"""The ``filter`` topic, and how changes made at run time outlive ``selection``.

Each filter carries its lineage: a digest of the rig that ``selection`` started with, and the
changes since. A follower repeats the lineage of the filter that it holds on ``filter_lineage``.
It ignores the first filter of a restarted ``selection``, which reads the changes back from there.

A bag may hold both topics. Its messages name publishers that are gone, which gives them away.
"""

import json
from collections.abc import Callable
from typing import Any

from std_msgs.msg import String, UInt8MultiArray

from sfr_ros.core.errors import SfrError
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.stored.filter_file import decode_filter
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.lineage import Lineage
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.subscriptions import LATCHED

FILTER_TOPIC = "filter"
LINEAGE_TOPIC = "filter_lineage"


def own_ids(node: RigNode, publisher: Any) -> tuple[str, ...]:
    """Return the DDS id of a publisher, and those of any namesake that was killed just now."""
    found = node.get_publishers_info_by_topic(publisher.topic_name)
    own = node.get_namespace(), node.get_name()
    return tuple(_id(each) for each in found if _node(each) == own)


def is_live(node: RigNode, subscription: Any, lineage: Lineage) -> bool:
    """Whether the first sender of a message on this subscription is still there."""
    found = node.get_publishers_info_by_topic(subscription.topic_name)
    return any(_id(each) in lineage.senders for each in found)


def _id(endpoint: Any) -> str:
    return bytes(endpoint.endpoint_gid).hex()


def _node(endpoint: Any) -> tuple[str, str]:
    return endpoint.node_namespace, endpoint.node_name


class FilterFollower:
    """Calls ``take`` with each sound filter. ``take`` may raise ``SfrError`` to refuse one."""

    def __init__(self, node: RigNode, take: Callable[[Filter], None]) -> None:
        self._node = node
        self._health = node.health
        self._take = take
        # The lineage of the filter in use, and that of the newest live one that has come.
        self._held = self._newest = Lineage("", {})
        self._publisher = node.create_publisher(String, LINEAGE_TOPIC, LATCHED)
        self._ids = own_ids(node, self._publisher)
        self._subscription = node.create_subscription(
            UInt8MultiArray, FILTER_TOPIC, self._receive, LATCHED
        )

    def _receive(self, message: UInt8MultiArray) -> None:
        try:
            fir, sent = decode_filter(bytes(message.data))
            lineage = Lineage.parse(sent)
            if lineage.origin and self._is_recorded(lineage):
                if self._selection_runs():
                    text = "Ignored a recorded filter, because the running selection's wins."
                    self._health.event("ignored_filters", f"{text} Play only mic_frames.")
                    return
                self._node.get_logger().info("Using a recorded filter, as no selection runs.")
                lineage = Lineage("", {})
            if self._held.undone_by(lineage):
                text = "Kept the run-time settings, which a restarted selection would have undone."
                self._health.event("kept_filters", text)
                return
            self._take(fir)
        except SfrError as error:
            self._health.event("refused_filters", f"Refused a filter: {error}", ERROR)
            return
        if self._held.changes and lineage.origin != self._held.origin:
            names = ", ".join(self._held.changes)
            self._health.event("replaced_settings", f"A new rig replaced the run-time {names}.")
        if (lineage.origin, lineage.changes) != (self._held.origin, self._held.changes):
            self._held = lineage._replace(senders=self._ids)
            self._publisher.publish(String(data=json.dumps(self._held._asdict())))

    def _is_recorded(self, lineage: Lineage) -> bool:
        newest = self._newest
        earlier = lineage.senders == newest.senders and lineage.serial < newest.serial
        if earlier or not is_live(self._node, self._subscription, lineage):
            return True
        self._newest = lineage
        return False

    def _selection_runs(self) -> bool:
        """Whatever its name, it is the node that publishes filters and hears their lineage."""
        publishers = self._node.get_publishers_info_by_topic(self._subscription.topic_name)
        listeners = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name)
        return bool({*map(_node, publishers)} & {*map(_node, listeners)})
