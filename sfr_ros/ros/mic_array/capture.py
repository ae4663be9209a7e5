"""The thread that runs ``mic_array``'s source and publishes its frames."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

from sensor_msgs.msg import PointCloud2

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.io.messages.clouds import CloudEncoder
from sfr_ros.ros.mic_array.truth import TruthPublisher
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.stream_monitor import StreamMonitor, report_channels
from sfr_ros.ros.runtime.subscriptions import STREAM_DEPTH
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.pacing import Pacer
from sfr_ros.sources.source import Source

_RETRY_SECONDS, _POLL_SECONDS = 1.0, 0.02


class Capture:
    """Publishes ``mic_frames`` from a source, and starts it again when it fails."""

    def __init__(self, node: RigNode, source: Source) -> None:
        #: How many channels a raw source has, once that is known.
        self.source_channels: int | None = None
        self._node, self._source, self._state = node, source, "waiting"
        self._conditioner, self._encoder = Conditioner(source.rig), CloudEncoder()
        self._monitor, self._pacer = StreamMonitor(node.health), Pacer(node.now)
        self._publisher = node.create_publisher(PointCloud2, "mic_frames", STREAM_DEPTH)
        self._truth = TruthPublisher(node) if source.knows_truth else None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def report(self) -> dict[str, Any]:
        """Bring the node's health up to date, and return the values for diagnostics."""
        source, rig = self._source, self._source.rig
        return {
            "source": rig.source.type,
            "state": self._state,
            "resampler_delay_ms": 1e3 * self._conditioner.delay,
            **self._monitor.report(f"No audio from '{source.name}'." if source.live else None),
            **report_channels(
                self._node.health, self._conditioner.watch, rig.channel_map, not rig.remove_dc
            ),
            **source.report(),
        }

    def close(self) -> None:
        """Stop publishing."""
        self._stop.set()
        self._source.close()
        self._thread.join(0.2)

    def _blocks(self) -> Iterator[Block]:
        """Yield the source's blocks, each under the rig that holds for it."""
        for block in self._source.blocks():
            self._conditioner.rig = self._source.rig_in_use
            self.source_channels = block.split()[0].shape[1] if block.positions is None else None
            yield block

    def _run(self) -> None:
        if self._source.finite:
            self._wait_until(self._publisher.get_subscription_count)
            self._stop.wait(self._source.rig.source.delay)
        while not self._stop.is_set():
            try:
                for frame in self._conditioner.frames(self._blocks()):
                    played = self._when_due(frame) if self._source.paced else frame
                    if self._stop.is_set():
                        return
                    self._publish(frame if self._source.stamped else played, played)
                self._state = "finished"
                self._wait_until(lambda: self._source.rig.source.loop)
            except SfrError as error:
                if self._stop.is_set():
                    return
                self._state = "failed"
                self._node.health.count("source_errors")
                self._node.health.condition("source", str(error), ERROR)
                self._stop.wait(_RETRY_SECONDS)

    def _when_due(self, frame: Block) -> Block:
        if self._source.rig.source.paused:
            self._state = "paused"
            self._wait_until(lambda: not self._source.rig.source.paused)
            self._pacer.restart()
        return frame._replace(stamp=self._pacer.wait(frame))

    def _publish(self, frame: Block, played: Block) -> None:
        """Send ``frame``. Its latency counts from ``played``, which has the present time."""
        self._publisher.publish(self._encoder.encode(frame))
        self._monitor.admit(played, self._node.now())
        if self._state != "running":
            self._state = "running"
            self._node.health.condition("source", None)
        if self._truth and (render := self._source.truth(frame)):
            self._truth.request(render)

    def _wait_until(self, condition: Callable[[], object]) -> None:
        while not condition() and not self._stop.wait(_POLL_SECONDS):
            pass
