"""The ``filter`` topic, and how changes made at run time outlive ``selection``.

Each filter carries its lineage: a digest of the rig that ``selection`` started with, and the
overrides since. A follower has its ``Keeper`` keep those of the filter that it holds. It ignores
the first filter of a restarted ``selection``, which reads the overrides back from the keepers.

A bag may hold filters too, and ``ReplayFilter`` tells its messages from live ones.
"""

from collections.abc import Callable
from functools import partial

from std_msgs.msg import UInt8MultiArray

from sfr_ros.core.errors import SfrError
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.stored.filter_file import decode_filter
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.keeper import Keeper
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.overrides import ParameterOverrides
from sfr_ros.ros.runtime.replay_filter import ReplayFilter, node_of
from sfr_ros.ros.runtime.subscriptions import LATCHED

FILTER_TOPIC = "filter"


class FilterFollower:
    """Calls ``take`` with each sound filter. ``take`` may raise ``SfrError`` to refuse one."""

    def __init__(self, node: RigNode, take: Callable[[Filter], None]) -> None:
        self._node = node
        self._health = node.health
        self._take = take
        self.keeper = Keeper(node)
        # The lineage of the newest live filter that has come.
        self._newest = ParameterOverrides("", {})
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
        lineage = ParameterOverrides.parse(sent)
        take_live = partial(self._take_live, fir, lineage)
        if not lineage.origin:
            self._use(fir, lineage)
        elif self._replay_filter.is_listed(lineage.senders) or self._selection_runs():
            self._replay_filter.judge(lineage.senders, take_live, self._ignore)
        else:
            self._node.get_logger().info("Using a recorded filter, as no selection runs.")
            self._use(fir, ParameterOverrides("", {}))
            # Or else discovery has yet to show that selection, and its lineage counts after all.
            self._replay_filter.judge(lineage.senders, take_live)

    def _take_live(self, fir: Filter, lineage: ParameterOverrides) -> None:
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

    def _use(self, fir: Filter, lineage: ParameterOverrides) -> None:
        held = self.keeper.kept.selection
        if held.undone_by(lineage):
            text = "Kept the run-time settings, which a restarted selection would have undone."
            self._health.event("kept_filters", text)
            return
        try:
            self._take(fir)
        except SfrError as error:
            self._refuse(error)
            return
        if held.changes and lineage.origin != held.origin:
            names = ", ".join(held.changes)
            self._health.event("replaced_settings", f"A new rig replaced the run-time {names}.")
        if (lineage.origin, lineage.changes) != (held.origin, held.changes):
            self.keeper.keep(selection=lineage)

    def _selection_runs(self) -> bool:
        """Whatever its name, it is the node that publishes filters and hears their lineage."""
        publishers = self._node.get_publishers_info_by_topic(self._subscription.topic_name)
        listeners = self._node.get_subscriptions_info_by_topic(self.keeper.topic)
        return bool({*map(node_of, publishers)} & {*map(node_of, listeners)})
