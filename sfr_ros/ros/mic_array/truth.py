"""The simulation's ``true_pressure`` topic."""

import queue
import threading

import numpy as np
from sensor_msgs.msg import PointCloud2

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.io.messages.clouds import CloudEncoder
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.subscriptions import STREAM_DEPTH
from sfr_ros.sources.simulation import Simulation

_BACKLOG = 4096


class TruthPublisher:
    """Renders on its own thread, because new targets take a while and frames cannot wait."""

    def __init__(self, node: RigNode) -> None:
        self._health = node.health
        self._publisher = node.create_publisher(PointCloud2, "true_pressure", STREAM_DEPTH)
        self._work: queue.SimpleQueue[tuple[Simulation, np.ndarray, Block]] = queue.SimpleQueue()
        threading.Thread(target=self._run, daemon=True).start()

    def request(self, simulation: Simulation, targets: np.ndarray, frame: Block) -> None:
        """Publish the pressure at ``targets`` during ``frame``, if anyone listens."""
        if self._publisher.get_subscription_count() and self._work.qsize() < _BACKLOG:
            self._work.put((simulation, targets, frame))

    def _run(self) -> None:
        encoder, heard_in, listener = CloudEncoder(), None, None
        while True:
            simulation, targets, frame = self._work.get()
            try:
                size = len(targets) * len(frame.audio)
                limits.require_at_most(size, limits.CLOUD_VALUES, "Its size", "Lower block_size.")
                moved = listener is None or not np.array_equal(listener.points, targets)
                if listener is None or moved or heard_in is not simulation:
                    listener, heard_in = simulation.listener(targets), simulation
            except SfrError as error:
                self._health.event("no_truth", f"Cannot publish true_pressure. {error}")
                continue
            audio = listener.hear(frame.first_sample, len(frame.audio))
            self._publisher.publish(encoder.encode(frame._replace(audio=audio, positions=targets)))
