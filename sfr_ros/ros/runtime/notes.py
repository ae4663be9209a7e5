"""The internal topic ``control_notes``: what ``control`` and the other nodes tell each other.

Each note is latched JSON. One that a bag replays is ignored.
"""

import json
import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.replay_filter import Ids, OwnIds, ReplayFilter
from sfr_ros.ros.runtime.subscriptions import LATCHED

NOTES_TOPIC = "control_notes"
_FROM_EVERYONE = QoSProfile(depth=32, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Notes:
    """Sends notes of the kinds in ``sends``, and hands each live one to its function in ``takes``.

    A kind is a NamedTuple whose defaults give its types.
    """

    def __init__(
        self, node: RigNode, sends: list[type], takes: Mapping[type, Callable[[Any], None]]
    ) -> None:
        self._publishers = {
            kind: node.create_publisher(String, NOTES_TOPIC, LATCHED) for kind in sends
        }
        self._ids = OwnIds(node, self._publishers[sends[0]])
        self._sent: dict[type, NamedTuple] = {}
        self._serial = 0
        self._lock = threading.Lock()
        self._takes = takes
        self._replay_filter = ReplayFilter(node, NOTES_TOPIC)
        # The senders and the serial number of the latest note of each kind.
        self._latest: dict[type, tuple[Ids, int]] = {}
        node.create_subscription(String, NOTES_TOPIC, self._receive, _FROM_EVERYONE)

    def send(self, note: NamedTuple) -> None:
        """From any thread: publish the note, unless it is the same as the last of its kind."""
        kind = type(note)
        with self._lock:
            if self._sent.get(kind) == note:
                return
            self._sent[kind] = note
            self._serial += 1
            head = {"kind": kind.__name__, "senders": self._ids.read(), "serial": self._serial}
            self._publishers[kind].publish(String(data=json.dumps({**head, **note._asdict()})))

    def flush(self, kind: type, seconds: float) -> None:
        """Wait until the last note of this kind has reached everyone, or the time is up."""
        self._publishers[kind].wait_for_all_acked(Duration(seconds=seconds))

    def sender_is_present(self, kind: type) -> bool:
        """Whether the node that sent the latest note of this kind is still there."""
        return kind in self._latest and self._replay_filter.is_listed(self._latest[kind][0])

    def _receive(self, message: String) -> None:
        try:
            values = json.loads(message.data)
            kind = next(kind for kind in self._takes if kind.__name__ == values["kind"])
            note = _parse(kind, values)
            senders = tuple(map(str, values["senders"]))
            serial = int(values["serial"])
        except (ValueError, TypeError, LookupError, StopIteration, RecursionError, OverflowError):
            return
        take = partial(self._take, note, senders, serial)
        self._replay_filter.judge(senders, take, kind=kind.__name__)

    def _take(self, note: NamedTuple, senders: Ids, serial: int) -> None:
        last_senders, last_serial = self._latest.get(type(note), ((), 0))
        if senders != last_senders or serial > last_serial:
            self._latest[type(note)] = senders, serial
            self._takes[type(note)](note)


def _parse(kind: Any, values: dict[str, Any]) -> Any:
    for name, default in kind._field_defaults.items():
        if not isinstance(values[name], type(default)):
            raise TypeError(name)
    return kind(*(values[name] for name in kind._fields))
