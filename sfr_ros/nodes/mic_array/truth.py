"""The simulation's ``true_pressure`` topic."""

import queue
import threading
from collections.abc import Callable

from sensor_msgs.msg import PointCloud2

from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import STREAM_DEPTH
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError

#: With this many blocks waiting to be rendered, further ones get no truth.
_BACKLOG = 4096


class TruthPublisher:
    """Renders on its own thread, because new targets take a while and frames cannot wait."""

    def __init__(self, node: RigNode) -> None:
        self._health = node.health
        self._publisher = node.create_publisher(PointCloud2, "true_pressure", STREAM_DEPTH)
        self._work: queue.SimpleQueue[Callable[[], Block]] = queue.SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()

    def request(self, render: Callable[[], Block]) -> None:
        """Publish what ``render`` returns, if anyone listens."""
        if self._publisher.get_subscription_count() and self._work.qsize() < _BACKLOG:
            self._work.put(render)

    def _run(self) -> None:
        encoder = CloudEncoder()
        while True:
            try:
                render = self._work.get()
                self._publisher.publish(encoder.encode(render()))
            except SfrError as error:
                self._health.event("no_truth", f"Cannot publish true_pressure. {error}")
