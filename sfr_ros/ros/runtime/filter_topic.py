"""The ``filter`` topic, and how changes made at run time outlive ``selection``.

Each filter carries its lineage: a digest of the rig that ``selection`` started with, and the
changes since. A follower repeats the lineage of the filter that it holds on ``filter_lineage``.
It ignores the first filter of a restarted ``selection``, which reads the changes back from there.

A bag may hold both topics, and ``ReplayFilter`` tells its messages from live ones.
"""

import json
from collections.abc import Callable
from functools import partial

from std_msgs.msg import String, UInt8MultiArray

from sfr_ros.core.errors import SfrError
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.stored.filter_file import decode_filter
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.lineage import Lineage
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.replay_filter import OwnIds, ReplayFilter, node_of
from sfr_ros.ros.runtime.subscriptions import LATCHED

FILTER_TOPIC = "filter"
LINEAGE_TOPIC = "filter_lineage"


class FilterFollower:
    """Calls ``take`` with each sound filter. ``take`` may raise ``SfrError`` to refuse one."""

    def __init__(self, node: RigNode, take: Callable[[Filter], None]) -> None:
        self._node = node
        self._health = node.health
        self._take = take
        # The lineage of the filter in use, and that of the newest live one that has come.
        self._held = self._newest = Lineage("", {})
        self._publisher = node.create_publisher(String, LINEAGE_TOPIC, LATCHED)
        self._ids = OwnIds(node, self._publisher)
        self._replay_filter = ReplayFilter(node, FILTER_TOPIC)
        self._subscription = node.create_subscription(
            UInt8MultiArray, FILTER_TOPIC, self._receive, LATCHED
        )

    def _receive(self, message: UInt8MultiArray) -> None:
        try:
            fir, sent = decode_filter(bytes(message.data))
        except SfrError as error:
            self._refuse(error)
            return
        lineage = Lineage.parse(sent)
        take_live = partial(self._take_live, fir, lineage)
        if not lineage.origin:
            self._use(fir, lineage)
        elif self._replay_filter.is_listed(lineage.senders) or self._selection_runs():
            self._replay_filter.judge(lineage.senders, take_live, self._ignore)
        else:
            self._node.get_logger().info("Using a recorded filter, as no selection runs.")
            self._use(fir, Lineage("", {}))
            # Or else discovery has yet to show that selection, and its lineage counts after all.
            self._replay_filter.judge(lineage.senders, take_live)

    def _take_live(self, fir: Filter, lineage: Lineage) -> None:
        newest = self._newest
        if lineage.senders == newest.senders and lineage.serial < newest.serial:
            self._ignore()
        else:
            self._newest = lineage
            self._use(fir, lineage)

    def _ignore(self) -> None:
        text = "Ignored a recorded filter, because the running selection's wins."
        self._health.event("ignored_filters", f"{text} Play only mic_frames.")

    def _refuse(self, error: SfrError) -> None:
        self._health.event("refused_filters", f"Refused a filter: {error}", ERROR)

    def _use(self, fir: Filter, lineage: Lineage) -> None:
        if self._held.undone_by(lineage):
            text = "Kept the run-time settings, which a restarted selection would have undone."
            self._health.event("kept_filters", text)
            return
        try:
            self._take(fir)
        except SfrError as error:
            self._refuse(error)
            return
        if self._held.changes and lineage.origin != self._held.origin:
            names = ", ".join(self._held.changes)
            self._health.event("replaced_settings", f"A new rig replaced the run-time {names}.")
        if (lineage.origin, lineage.changes) != (self._held.origin, self._held.changes):
            self._held = lineage._replace(senders=self._ids.read())
            self._publisher.publish(String(data=json.dumps(self._held._asdict())))

    def _selection_runs(self) -> bool:
        """Whatever its name, it is the node that publishes filters and hears their lineage."""
        publishers = self._node.get_publishers_info_by_topic(self._subscription.topic_name)
        listeners = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name)
        return bool({*map(node_of, publishers)} & {*map(node_of, listeners)})
