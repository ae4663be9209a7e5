"""The thread that runs ``mic_array``'s source and publishes its frames."""

import threading
from collections.abc import Callable, Iterator
from enum import Enum
from typing import Any

from sensor_msgs.msg import PointCloud2

from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.nodes.mic_array.simulated_tracker import SimulatedTracker
from sfr_ros.nodes.mic_array.truth import TruthPublisher
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.source_limits import LimitsPublisher, SourceLimits
from sfr_ros.nodes.runtime.stream_monitor import StreamMonitor, report_channels
from sfr_ros.nodes.runtime.subscriptions import STREAM_DEPTH
from sfr_ros.quality.channels.findings import Fault
from sfr_ros.sources.conditioning import UNCALIBRATED, Conditioner
from sfr_ros.sources.pacing import Pacer
from sfr_ros.sources.source import Source
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError

#: A source that failed is started again after this many seconds.
_RETRY_SECONDS = 1.0
_POLL_SECONDS = 0.02
#: A stuck source must not hold up the node's exit for longer.
_CLOSING_SECONDS = 0.2


class State(Enum):
    """What the source is doing, as diagnostics name it."""

    WAITING = "waiting"
    RUNNING = "running"
    PAUSED = "paused"
    FINISHED = "finished"
    FAILED = "failed"


class Capture:
    """Publishes ``mic_frames`` from a source, and starts it again when it fails."""

    def __init__(self, node: RigNode, source: Source, hear: Callable[[Block], None] | None) -> None:
        #: How many channels a raw source has, once that is known.
        self.source_channels: int | None = None
        self._source_rate = 0.0
        self._node = node
        self._source = source
        self._hear = hear
        self._state = State.WAITING
        self._conditioner = Conditioner(source.rig, upstream=True)
        self._encoder = CloudEncoder()
        self._monitor = StreamMonitor(node.health)
        self._pacer = Pacer(node.now)
        self._publisher = node.create_publisher(PointCloud2, "mic_frames", STREAM_DEPTH)
        self._limits = LimitsPublisher(node)
        self._limits.publish(self._limits_now())
        self._truth = TruthPublisher(node) if source.knows_truth else None
        self._tracker = SimulatedTracker(node)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def report(self) -> dict[str, Any]:
        """Bring the node's health up to date, and return the values for diagnostics."""
        source = self._source
        rig = source.rig
        findings = self._conditioner.watch.verdict.findings()
        if rig.remove_dc:
            findings = [each for each in findings if each.fault is not Fault.OFFSET]
        self._node.health.condition("lost_sound", self._conditioner.lost_sound())
        is_uncalibrated = self.source_channels and not rig.is_calibrated
        shows_levels = is_uncalibrated and self._node.count_subscribers("pressure_level")
        self._node.health.condition("uncalibrated", UNCALIBRATED if shows_levels else None)
        self._limits.publish(self._limits_now())
        for kind, text in source.cautions().items():
            self._node.health.condition(kind, text)
        return {
            "source": rig.source.type,
            "state": self._state.value,
            "resampler_delay_ms": 1e3 * self._conditioner.delay,
            **self._monitor.report(f"No audio from '{source.name}'." if source.live else None),
            **report_channels(self._node.health, findings, rig.channel_map),
            **source.report(),
        }

    def close(self) -> None:
        """Stop publishing."""
        self._stop.set()
        self._source.close()
        self._thread.join(_CLOSING_SECONDS)

    def _limits_now(self) -> SourceLimits:
        """A simulation makes any array at any rate, unless a controller's callback runs in it."""
        source = self._source
        return SourceLimits(
            has_fixed_microphones=not source.knows_truth or source.has_engine,
            has_fixed_rate=source.has_engine and not source.knows_truth,
            source_rate=0.0 if source.knows_truth else self._source_rate,
        )

    def _blocks(self) -> Iterator[Block]:
        """Yield the source's blocks, each under the rig that holds for it."""
        for block in self._source.blocks():
            self._conditioner.rig = self._source.rig_in_use
            self.source_channels = block.split()[0].shape[1] if block.positions is None else None
            self._source_rate = block.sample_rate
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
                self._state = State.FINISHED
                self._wait_until(lambda: self._source.rig.source.loop)
            except SfrError as error:
                if self._stop.is_set():
                    return
                self._state = State.FAILED
                self._node.health.count("source_errors")
                self._node.health.condition("source", str(error), ERROR)
                self._stop.wait(_RETRY_SECONDS)

    def _when_due(self, frame: Block) -> Block:
        if self._source.rig.source.paused:
            self._state = State.PAUSED
            self._wait_until(lambda: not self._source.rig.source.paused)
            self._pacer.restart()
        return frame._replace(stamp=self._pacer.wait(frame))

    def _publish(self, frame: Block, played: Block) -> None:
        """Send ``frame``. Its latency counts from ``played``, which has the present time."""
        if self._hear:
            self._hear(frame.without_upstream())
        self._publisher.publish(self._encoder.encode(frame))
        self._tracker.report(frame, self._source.tracked(frame.end))
        self._monitor.admit(played, self._node.now())
        if self._state is not State.RUNNING:
            self._state = State.RUNNING
            self._node.health.condition("source", None)
        if self._truth and (render := self._source.truth(frame.without_upstream())):
            self._truth.request(render)

    def _wait_until(self, condition: Callable[[], object]) -> None:
        while not condition() and not self._stop.wait(_POLL_SECONDS):
            pass
