"""The internal topic ``control_notes``: each side sends its whole state as JSON, again and again.

A message echoes the latest time stamp of each peer. It holds for one lease from the stamp that it
echoes, by the receiver's own clock. So one that has waited in a queue, or that a bag replays, is
stale when it comes, and no clocks need agree.
"""

import json
import math
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from sfr_ros.anc.supervision.control_messages import LEASE_SECONDS, Command, Status
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import LATCHED

NOTES_TOPIC = "control_notes"
#: On the way out, a last message gets this many seconds to arrive.
FAREWELL_SECONDS = 0.5
_PERIOD_SECONDS = 0.2
_MOST_PEERS = 16
_FROM_EVERYONE = QoSProfile(depth=2 * _MOST_PEERS, durability=DurabilityPolicy.TRANSIENT_LOCAL)

Received = TypeVar("Received", Command, Status)


class Heartbeat(Generic[Received]):
    """Sends one kind of message, and follows one peer that sends the ``other`` kind.

    It keeps to that peer until its messages are stale. ``on_message`` is called after each.
    """

    def __init__(
        self,
        node: RigNode,
        first: Command | Status,
        other: type[Received],
        on_message: Callable[[], object],
    ) -> None:
        #: Names this process.
        self.run = uuid.uuid4().hex
        #: The run of the peer that is followed, or was last.
        self.peer = ""
        self._own = first
        self._other: type[Received] = other
        self._on_message = on_message
        self._latest: Received = other()
        self._expires = -math.inf
        self._lock = threading.Lock()
        # The latest time stamp of each peer, by its run.
        self._stamps: dict[str, float] = {}
        self._publisher = node.create_publisher(String, NOTES_TOPIC, LATCHED)
        node.create_subscription(String, NOTES_TOPIC, self._receive, _FROM_EVERYONE)
        self._timer = node.every(_PERIOD_SECONDS, self._publish)

    @property
    def seconds_left(self) -> float:
        """How much longer the peer's message holds. It is negative once that is stale."""
        return self._expires - time.monotonic()

    @property
    def current(self) -> Received | None:
        """The peer's message, unless it is stale."""
        return self._latest if self.seconds_left > 0 else None

    def send(self, own: Command | Status) -> None:
        """From any thread: repeat this from now on. A change goes out at once."""
        if own != self._own:
            self._own = own
            self._publish()

    def leave(self) -> None:
        """Have the peer stop following this node now, by echoing nothing."""
        self._timer.cancel()
        with self._lock:
            self._stamps = {}
        self._publish()
        self._publisher.wait_for_all_acked(Duration(seconds=FAREWELL_SECONDS))

    def _publish(self) -> None:
        with self._lock:
            own = self._own
            head = {"kind": type(own).__name__, "run": self.run, "sent": time.monotonic()}
            text = json.dumps({**head, "echoes": self._stamps, **own._asdict()})
            self._publisher.publish(String(data=text))

    def _receive(self, message: String) -> None:
        now = time.monotonic()
        try:
            values = json.loads(message.data)
            if values["kind"] != self._other.__name__:
                return
            received = _parse(self._other, values)
            run, sent = str(values["run"]), float(values["sent"])
            echoed = float(values["echoes"].get(self.run, -math.inf))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
            return
        is_stranger = run not in self._stamps
        if not self._note(run, sent):
            return
        if is_stranger:
            self._publish()
        expires = min(echoed, now) + LEASE_SECONDS
        if run == self.peer or (expires > now and self.current is None):
            self.peer, self._latest, self._expires = run, received, expires
            self._on_message()

    def _note(self, run: str, stamp: float) -> bool:
        """Keep a peer's stamp for the echo. Return false if a later one has come already."""
        with self._lock:
            if run in self._stamps and not stamp > self._stamps[run]:
                return False
            self._stamps.pop(run, None)
            self._stamps[run] = stamp
            self._stamps = dict(list(self._stamps.items())[-_MOST_PEERS:])
            return True


def _parse(kind: Any, values: dict[str, Any]) -> Any:
    for name, default in kind._field_defaults.items():
        if not isinstance(values[name], type(default)):
            raise TypeError(name)
    return kind(*(values[name] for name in kind._fields))
