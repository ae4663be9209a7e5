"""A subscription that hears every publisher, and loses nothing from a reliable one."""

import array
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from std_msgs.msg import UInt8MultiArray

from sfr_ros.nodes.runtime import subscription_thread
from sfr_ros.nodes.runtime.rig_node import RigNode

#: Frames queued on either side of a topic. A short queue would break the filter's history.
STREAM_DEPTH = 512
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
#: How often to look at the publishers: often only while there is none, because each look briefly
#: holds up the stream's thread.
_IDLE_SECONDS = 0.1
_BUSY_SECONDS = 1.0


def publish_bytes(publisher: Any, content: bytes) -> None:
    """Send a ``UInt8MultiArray``. Up to rmw_fastrtps 9.4.8, late joiners get it only serialised."""
    publisher.publish(serialize_message(UInt8MultiArray(data=array.array("B", content))))


class AdaptiveSubscription:
    """Subscribes reliably, unless a best-effort publisher is present.

    With ``stream``, messages come serialised and on a thread of their own. Otherwise only the
    newest is kept, and it comes from the executor.
    """

    def __init__(
        self,
        node: RigNode,
        kind: Any,
        topic: str,
        callback: Callable[[Any], None],
        stream: bool = True,
    ) -> None:
        #: How many publishers the topic has.
        self.publishers = 0
        self._node = node
        self._kind = kind
        self._topic = topic
        self._callback = callback
        self._stream = stream
        self._threaded = stream and subscription_thread.available(node.context)
        self._thread: subscription_thread.SubscriptionThread | None = None
        self.name = node.resolve_topic_name(topic)
        self._subscribe(ReliabilityPolicy.RELIABLE)
        self._timer = node.every(_IDLE_SECONDS, self._review)

    def close(self) -> None:
        """Stop calling back."""
        self._timer.cancel()
        if self._thread:
            self._thread.stop()

    def _subscribe(self, reliability: ReliabilityPolicy) -> None:
        node = self._node
        self._reliability = reliability
        self._subscription = node.create_subscription(
            self._kind,
            self._topic,
            self._callback,
            QoSProfile(depth=STREAM_DEPTH if self._stream else 1, reliability=reliability),
            callback_group=subscription_thread.HiddenFromExecutor() if self._threaded else None,
            raw=self._stream,
        )
        if self._threaded:
            self._thread = subscription_thread.SubscriptionThread(
                node.context, self._subscription, self._callback
            )

    def _review(self) -> None:
        publishers = self._node.get_publishers_info_by_topic(self.name)
        offers = [publisher.qos_profile.reliability for publisher in publishers]
        self.publishers = len(offers)
        self._timer.timer_period_ns = int((_BUSY_SECONDS if offers else _IDLE_SECONDS) * 1e9)
        lossy = ReliabilityPolicy.BEST_EFFORT
        wanted = lossy if lossy in offers else ReliabilityPolicy.RELIABLE
        if wanted != self._reliability:
            if self._thread:
                self._thread.stop()
            self._node.destroy_subscription(self._subscription)
            self._subscribe(wanted)
