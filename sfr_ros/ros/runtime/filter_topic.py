"""The ``filter`` topic, and how changes made at run time outlive ``selection``.

Each filter carries its lineage: a digest of the rig that ``selection`` started with, and the
changes since. A follower repeats the lineage of the filter that it holds on ``filter_lineage``.
It ignores the first filter of a restarted ``selection``, which reads the changes back from there.
"""

import json
from collections.abc import Callable

from std_msgs.msg import String, UInt8MultiArray

from sfr_ros.core.errors import SfrError
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.stored.filter_file import decode_filter
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.lineage import Lineage
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.subscriptions import LATCHED

FILTER_TOPIC, LINEAGE_TOPIC = "filter", "filter_lineage"


class FilterFollower:
    """Calls ``take`` with each sound filter. ``take`` may raise ``SfrError`` to refuse one."""

    def __init__(self, node: RigNode, take: Callable[[Filter], None]) -> None:
        self._health, self._take = node.health, take
        self._held = Lineage("", {})
        self._publisher = node.create_publisher(String, LINEAGE_TOPIC, LATCHED)
        node.create_subscription(UInt8MultiArray, FILTER_TOPIC, self._receive, LATCHED)

    def _receive(self, message: UInt8MultiArray) -> None:
        try:
            fir, sent = decode_filter(bytes(message.data))
            lineage = Lineage.parse(sent)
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
        if lineage != self._held:
            self._held = lineage
            self._publisher.publish(String(data=json.dumps(lineage._asdict())))
