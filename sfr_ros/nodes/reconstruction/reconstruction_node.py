"""The ``reconstruction`` node: applies the newest filter to each frame."""

from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2

from sfr_ros.estimator.filter import Filter, describe, slice_range, slice_targets
from sfr_ros.formats.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.nodes.reconstruction.audio_output import AudioOutput
from sfr_ros.nodes.reconstruction.level_meter import LevelMeter
from sfr_ros.nodes.reconstruction.sound_monitor import SoundMonitor
from sfr_ros.nodes.runtime.filter_topic import FilterFollower
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.stream_monitor import StreamMonitor, report_channels
from sfr_ros.nodes.runtime.subscriptions import STREAM_DEPTH, AdaptiveSubscription
from sfr_ros.quality.channels.findings import name_channels
from sfr_ros.streaming.pipeline import UNMODELLED, Pipeline
from sfr_ros.util.block import Block
from sfr_ros.util.children import give_way_often
from sfr_ros.util.errors import FrameError, SfrError
from sfr_ros.util.levels import decibels

#: A microphone whose position differs by more than this many metres has moved.
_MOVED_METRES = 1e-3


class ReconstructionNode(RigNode):
    """Frames run on the subscription's thread. The executor only hands it the next filter."""

    def __init__(self) -> None:
        super().__init__("reconstruction")
        # From the topic, from filter_file, and this node's slice of whichever counts.
        self._published: Filter | None = None
        self._loaded: Filter | None = None
        self._wanted: Filter | None = None
        self._first_target = 0
        self._positions: np.ndarray | None = None
        self._audio = AudioOutput(self)
        self.reconfigure(self.rig, ["filter_file"])
        self._pipeline = Pipeline()
        self._monitor = StreamMonitor(self.health)
        self._sound = SoundMonitor(self._pipeline.judge, self.health, self.get_logger().info)
        self._decoder = CloudDecoder()
        self._encoder = CloudEncoder()
        self._pressure = self.create_publisher(PointCloud2, "pressure", STREAM_DEPTH)
        self._meter = LevelMeter(self)
        self.post(give_way_often)
        FilterFollower(self, self._on_filter)
        self._subscription = AdaptiveSubscription(self, PointCloud2, "mic_frames", self._on_frame)

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Load a filter file, or take another slice or other audio."""
        self._audio.check(rig)
        loaded = self._loaded
        if "filter_file" in names:
            loaded = read_filter(rig.filter_file) if rig.filter_file else None
        self._choose(rig, loaded or self._published or self._loaded)
        self._loaded = loaded

    def report(self) -> dict[str, Any]:
        """Describe the stream and the filter."""
        frames = self._subscription
        values = self._monitor.report(f"No frames on {frames.name}. Is mic_array running?")
        values |= report_channels(self.health, self._pipeline.findings())
        values["publishers"] = frames.publishers
        self._report_rivals()
        self._audio.report()
        fir = self._wanted
        waiting = "No filter yet. Start selection, or set filter_file."
        self.health.waiting("filter", waiting if fir is None else None)
        if fir is not None:
            self._report_misfits(fir)
            values.update(filter=describe(fir), predicted_error_db=decibels(fir.variance.mean()))
        known = self._pipeline.live.expected
        self._sound.report(self._first_target)
        return ({"expected_error_db": decibels(known.error.mean())} if known else {}) | values

    def close(self) -> None:
        """Stop taking frames."""
        self._subscription.close()
        self._sound.close()

    def _report_rivals(self) -> None:
        frames = self._subscription
        text = f"{frames.publishers} publishers on {frames.name}. Keep one."
        self.health.condition("publishers", text if frames.publishers > 1 else None)
        name = self._pressure.topic_name
        text = f"Another node publishes on {name} too. If it is a bag, play only mic_frames."
        self.health.condition(
            "output_publishers", text if self.count_publishers(name) > 1 else None
        )

    def _report_misfits(self, fir: Filter) -> None:
        self.health.condition("unmodelled", UNMODELLED if self._pipeline.is_unmodelled else None)
        text = "The frames' microphone positions differ from the filter's. Check the geometry."
        self.health.condition("geometry", text if _moved(self._positions, fir) else None)

    def _on_filter(self, fir: Filter) -> None:
        if self._loaded is None:
            self._choose(self.rig, fir)
        self._published = fir

    def _choose(self, rig: Rig, fir: Filter | None) -> None:
        index = rig.slice.index
        count = rig.slice.count
        if index >= count:
            raise SfrError(f"slice.index is {index}. It must be below slice.count, {count}.")
        if fir is not None:
            if count > len(fir.targets):
                raise SfrError(f"{len(fir.targets)} targets cannot fill {count} slices. Use fewer.")
            self._wanted = slice_targets(fir, index, count)
            total = len(fir.targets)
            served = slice_range(total, index, count)
            self._first_target = served.start
            self._audio.use(rig, served, total, fir.sample_rate)

    def _on_frame(self, raw: bytes) -> None:
        live = self._pipeline.live
        wanted = self._wanted
        if wanted is not live.filter and wanted is not None:
            self._pipeline.use(wanted, self.rig.crossfade)
        try:
            block = self._decoder.decode(raw)
            live.check(block)
        except FrameError as error:
            self.health.event(error.kind, f"Dropped a frame. {error}", ERROR)
            return
        if not self._monitor.admit(block, self.now()):
            if self._subscription.publishers > 1:
                # Two publishers may use the same sample numbers, so the history may mix them.
                live.invalidate(block.end + int(block.sample_rate))
            return
        estimate = self._pipeline.estimate(block)
        if estimate is None:
            self.health.count("frames_before_filter")
        else:
            self._pressure.publish(self._encoder.encode(estimate))
            self._audio.add(estimate)
            self._meter.add(estimate)
        self._keep_books(block)

    def _keep_books(self, block: Block) -> None:
        """Do what can wait until the estimate has left."""
        live = self._pipeline.live
        self._positions = block.positions
        self._pipeline.observe(block)
        for oddity in self._decoder.oddities:
            self.health.count(oddity)
        if live.corrupt:
            text = f"Non-finite or absurd samples on {name_channels(live.corrupt)}."
            self.health.event("non_finite", text)


def _moved(positions: np.ndarray | None, fir: Filter) -> bool:
    """Whether a frame has the filter's microphones, but elsewhere."""
    if positions is None or len(positions) < len(fir.microphones):
        return False
    return np.abs(positions[: len(fir.microphones)] - fir.microphones).max() > _MOVED_METRES
