"""The ``filter`` topic. A bag may hold filters too, so each one says who first sent it."""

from collections.abc import Callable
from functools import partial

from std_msgs.msg import UInt8MultiArray

from sfr_ros.estimator.filter import Filter
from sfr_ros.formats.stored.filter_file import decode_filter
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.lineage import Lineage
from sfr_ros.nodes.runtime.replay_filter import ReplayFilter, node_of
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import LATCHED
from sfr_ros.util.errors import SfrError

FILTER_TOPIC = "filter"
RECOMPUTE_SERVICE = "recompute"


class FilterFollower:
    """Calls ``take`` with each sound filter. ``take`` may raise ``SfrError`` to refuse one."""

    def __init__(self, node: RigNode, take: Callable[[Filter], None]) -> None:
        self._node = node
        self._health = node.health
        self._take = take
        # The lineage of the newest live filter that has come.
        self._newest = Lineage()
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
        if not isinstance(sent, dict):
            # It is from no selection: the user's own program has designed it.
            self._use(fir)
            return
        lineage = Lineage.parse(sent)
        if self._replay_filter.is_listed(lineage.senders) or self._selection_runs():
            take_live = partial(self._take_live, fir, lineage)
            self._replay_filter.judge(lineage.senders, take_live, self._ignore)
        else:
            self._node.get_logger().info("Using a recorded filter, as no selection runs.")
            self._use(fir)

    def _take_live(self, fir: Filter, lineage: Lineage) -> None:
        newest = self._newest
        if lineage.senders == newest.senders and lineage.serial < newest.serial:
            self._ignore()
        else:
            self._newest = lineage
            self._use(fir)

    def _ignore(self) -> None:
        text = "Ignored a recorded filter, because the running selection's wins."
        self._health.event("ignored_filters", f"{text} Play only mic_frames.")

    def _refuse(self, error: SfrError) -> None:
        self._health.event("refused_filters", f"Refused a filter: {error}", ERROR)

    def _use(self, fir: Filter) -> None:
        try:
            self._take(fir)
        except SfrError as error:
            self._refuse(error)

    def _selection_runs(self) -> bool:
        """Whatever its name, it is a node that publishes filters and can recompute them."""
        publishers = self._node.get_publishers_info_by_topic(self._subscription.topic_name)
        services = dict(self._node.get_service_names_and_types())
        return any(
            f"{space.rstrip('/')}/{name}/{RECOMPUTE_SERVICE}" in services
            for space, name in map(node_of, publishers)
        )
