"""The thread that runs ``mic_array``'s source and publishes its frames."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sensor_msgs.msg import PointCloud2

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.io.messages.clouds import CloudEncoder
from sfr_ros.io.rig.rig import Rig
from sfr_ros.ros.mic_array.audio_topic import AudioTopic
from sfr_ros.ros.mic_array.truth import TruthPublisher
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.stream_monitor import Flow, report_channels
from sfr_ros.ros.runtime.subscriptions import STREAM_DEPTH
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.pacing import Pacer
from sfr_ros.sources.recordings import open_recording
from sfr_ros.sources.simulation import Simulation
from sfr_ros.sources.sound_card import SoundCard

_RETRY_SECONDS, _POLL_SECONDS = 1.0, 0.02


class Setup(NamedTuple):
    """What the thread works from. It is replaced whole, so the thread never sees half a change."""

    rig: Rig
    simulation: Simulation | None
    targets: np.ndarray | None


class Capture:
    """Publishes ``mic_frames`` from the source of ``setup``, and reopens it when it fails."""

    def __init__(self, node: RigNode, setup: Setup) -> None:
        self.setup = self._in_use = setup
        #: How many channels a raw source has, once that is known.
        self.source_channels: int | None = None
        self._node, self._kind, self._state = node, setup.rig.source.type, "waiting"
        self._live = self._kind in ("device", "topic")
        self._driver: AudioTopic | SoundCard | None = None
        self._blocks = self._open(setup.rig)
        self._conditioner, self._encoder = Conditioner(setup.rig), CloudEncoder()
        self._flow, self._pacer = Flow(node.health), Pacer(node.now)
        self._publisher = node.create_publisher(PointCloud2, "mic_frames", STREAM_DEPTH)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def report(self) -> dict[str, Any]:
        """Bring the node's health up to date, and return the values for diagnostics."""
        where = self.setup.rig.values[f"source.{self._kind}"] if self._live else None
        values = self._flow.report(where and f"No audio from '{where}'.")
        values.update(report_channels(self._node.health, self._conditioner.watch))
        if isinstance(self._driver, AudioTopic):
            values["source_format"] = self._driver.described
        delay = 1e3 * self._conditioner.delay
        return {"source": self._kind, "state": self._state, "resampler_delay_ms": delay, **values}

    def close(self) -> None:
        """Stop publishing."""
        self._stop.set()
        if self._driver:
            self._driver.close()
        self._thread.join(0.2)

    def _open(self, rig: Rig) -> Callable[[], Iterator[Block]]:
        if self._kind == "none":
            raise SfrError("Set source.type to device, file, bag, topic or simulation.")
        if self._kind == "simulation":
            self._truth = TruthPublisher(self._node)
            return self._simulate
        if self._live:
            device = self._kind == "device"
            self._driver = SoundCard(rig, self._node.now) if device else AudioTopic(self._node)
            return self._driver.blocks
        if not rig.source.path:
            raise SfrError(f"source.type is '{self._kind}', so set source.path.")
        recording = open_recording([rig.source.path], rig)
        # Find out now, not after the wait for a subscriber, whether it fits the rig.
        next(Conditioner(rig).frames(recording.blocks()), None)
        return recording.blocks

    def _simulate(self) -> Iterator[Block]:
        first = 0
        while True:
            rig, simulation, _ = self._in_use = self.setup
            assert simulation is not None
            block = simulation.record(first, rig.block_size)
            first = block.end
            yield block

    def _source(self) -> Iterator[Block]:
        """Yield the source's blocks, each under the setup that holds for it."""
        for block in self._blocks():
            if self._kind != "simulation":
                self._in_use = self.setup
            self._conditioner.rig = self._in_use.rig
            self.source_channels = block.audio.shape[1] if block.positions is None else None
            yield block

    def _run(self) -> None:
        if self._kind in ("file", "bag"):
            self._wait_until(self._publisher.get_subscription_count)
            self._stop.wait(self.setup.rig.source.delay)
        while not self._stop.is_set():
            try:
                for frame in self._conditioner.frames(self._source()):
                    frame = frame if self._live else self._when_due(frame)
                    if self._stop.is_set():
                        return
                    self._publish(frame)
                self._state = "finished"
                self._wait_until(lambda: self.setup.rig.source.loop)
            except SfrError as error:
                if self._stop.is_set():
                    return
                self._state = "failed"
                self._node.health.count("source_errors")
                self._node.health.condition("source", str(error), ERROR)
                self._stop.wait(_RETRY_SECONDS)

    def _when_due(self, frame: Block) -> Block:
        if self.setup.rig.source.paused:
            self._state = "paused"
            self._wait_until(lambda: not self.setup.rig.source.paused)
            self._pacer.restart()
        stamp = self._pacer.wait(frame)
        # A bag keeps its own stamps, as with ros2 bag play.
        return frame if self._kind == "bag" else frame._replace(stamp=stamp)

    def _publish(self, frame: Block) -> None:
        self._publisher.publish(self._encoder.encode(frame))
        self._flow.admit(frame, self._node.now())
        if self._state != "running":
            self._state = "running"
            self._node.health.condition("source", None)
        _, simulation, targets = self._in_use
        if simulation is not None and targets is not None:
            self._truth.request(simulation, targets, frame)

    def _wait_until(self, condition: Callable[[], object]) -> None:
        while not condition() and not self._stop.wait(_POLL_SECONDS):
            pass
