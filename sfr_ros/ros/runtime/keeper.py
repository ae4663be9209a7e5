"""The topic ``filter_lineage``: each node keeps the others' run-time changes for their respawn.

A message is latched JSON: the overrides of ``selection``, with those of ``control`` under its name.
"""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.overrides import ParameterOverrides
from sfr_ros.ros.runtime.replay_filter import OwnIds, ReplayFilter, node_of
from sfr_ros.ros.runtime.subscriptions import LATCHED

LINEAGE_TOPIC = "filter_lineage"
_FROM_EVERYONE = QoSProfile(depth=32, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_NONE = ParameterOverrides("", {})


class Kept(NamedTuple):
    """The overrides of each node that has any to restore."""

    selection: ParameterOverrides = _NONE
    control: ParameterOverrides = _NONE


class Keeper:
    """Publishes what it has ``kept``. All of it runs on the executor.

    The overrides of ``selection`` come with the filter in use, and those of ``control`` from any
    other keeper. ``on_live`` gets what each other keeper has, and ``on_recorded`` what a bag has.
    """

    def __init__(self, node: RigNode) -> None:
        self.kept = Kept()
        self.on_live: Callable[[Kept], object] = lambda _: None
        self.on_recorded: Callable[[Kept], object] = lambda _: None
        self._node = node
        self._publisher = node.create_publisher(String, LINEAGE_TOPIC, LATCHED)
        self.topic: str = self._publisher.topic_name
        self._ids = OwnIds(node, self._publisher)
        self._replay_filter = ReplayFilter(node, LINEAGE_TOPIC)
        node.create_subscription(String, LINEAGE_TOPIC, self._receive, _FROM_EVERYONE)
        # Even with nothing to keep, since a new control waits to hear that.
        self._publish()

    def has_company(self) -> bool:
        """Whether any other node is a keeper."""
        node = self._node
        own = node.get_namespace(), node.get_name()
        return any(node_of(each) != own for each in node.get_publishers_info_by_topic(self.topic))

    def keep(self, **overrides: ParameterOverrides) -> None:
        """Keep these from now on, each under its node's name."""
        self.kept = self.kept._replace(**overrides)
        self._publish()

    def _publish(self) -> None:
        selection = self.kept.selection._replace(senders=self._ids.read())
        values = {**selection._asdict(), "control": self.kept.control._asdict()}
        self._publisher.publish(String(data=json.dumps(values)))

    def _receive(self, message: String) -> None:
        try:
            values: dict[str, Any] = json.loads(message.data)
            kept = Kept(*map(ParameterOverrides.parse, (values, values.get("control"))))
        except (ValueError, AttributeError, RecursionError):
            return
        senders = kept.selection.senders
        if self._ids.known.isdisjoint(senders):
            live, recorded = partial(self._take, kept), partial(self.on_recorded, kept)
            self._replay_filter.judge(senders, live, recorded)

    def _take(self, kept: Kept) -> None:
        if kept.control.serial > self.kept.control.serial:
            self.keep(control=kept.control)
        self.on_live(kept)
