"""The ``control`` node: cancels tones at the targets."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from sfr_ros.core.block import Block
from sfr_ros.core.control.controller import Controller
from sfr_ros.core.errors import FrameError
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.io.rig.rig import Rig
from sfr_ros.io.stored.filter_file import read_filter
from sfr_ros.ros.control.pairing import Pair, Pairing
from sfr_ros.ros.runtime.filter_topic import FilterFollower
from sfr_ros.ros.runtime.health import ERROR, WARN
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.stream_monitor import StreamMonitor
from sfr_ros.ros.runtime.subscriptions import STREAM_DEPTH, AdaptiveSubscription

_NO_PATHS = (
    "The filter has no loudspeakers, so the drive is off. Set geometry.loudspeakers and paths."
)
#: While targets move, a block may be for one of this many recent filters, or for one yet to come.
_KEPT_FILTERS, _NEAR_METRES = 8, 0.05


class ControlNode(RigNode):
    """Each topic has a thread. Whichever completes a pair runs the controller, under one lock."""

    def __init__(self) -> None:
        super().__init__("control")
        self._lock, self._pairing, self._monitor = (
            threading.Lock(),
            Pairing(),
            StreamMonitor(self.health),
        )
        self._filters: deque[Filter] = deque(maxlen=_KEPT_FILTERS)
        self._controller: Controller | None = None
        self._made_for: object = None
        self._last: Block | None = None
        self._pressures, self._frames, self._encoder = (
            CloudDecoder(),
            CloudDecoder(),
            CloudEncoder(),
        )
        self._publisher = self.create_publisher(PointCloud2, "drive", STREAM_DEPTH)
        self.reconfigure(self.rig, ["filter_file"])
        FilterFollower(self, self._on_filter)
        self._inputs = (
            AdaptiveSubscription(self, PointCloud2, "pressure", self._on_pressure),
            AdaptiveSubscription(self, PointCloud2, "mic_frames", self._on_frame),
        )

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Load a filter file, or clear a fault. The next block takes the other settings."""
        loaded = (
            read_filter(rig.filter_file) if "filter_file" in names and rig.filter_file else None
        )
        with self._lock:
            if loaded:
                self._filters = deque([loaded], _KEPT_FILTERS)
            if self._controller and "control.enabled" in names:
                self._controller.guard.reset()

    def report(self) -> dict[str, Any]:
        """Describe the tones, and why the drive is silent if it is."""
        health, controller, filters = self.health, self._controller, self._filters
        values = self._monitor.report(
            "No pressure with its mic_frames. Are the other nodes running?"
        )
        health.waiting("filter", None if filters else "No filter yet. Start selection.")
        health.condition(
            "paths", _NO_PATHS if filters and not filters[-1].loudspeakers else None, ERROR
        )
        if controller is None:
            return {"state": "waiting", **values}
        guard, tones = controller.guard, controller.frequencies
        health.condition(
            "muted", guard.reason and f"Muted. {guard.reason}", ERROR if guard.fault else WARN
        )
        health.condition(
            "limit", "The drive is at control.limit." if controller.limited and tones else None
        )
        state = (
            "off"
            if not controller.enabled
            else "muted"
            if guard.reason
            else "cancelling"
            if tones
            else "listening"
        )
        return {"state": state, "tones_hz": [round(tone, 1) for tone in tones], **values}

    def close(self) -> None:
        """Stop listening, and fade the drive out."""
        for subscription in self._inputs:
            subscription.close()
        with self._lock:
            self._fade_out()
        self._publisher.wait_for_all_acked(Duration(seconds=0.5))

    def _on_filter(self, fir: Filter) -> None:
        if not self.rig.filter_file:
            with self._lock:
                self._filters.append(fir)

    def _on_pressure(self, raw: bytes) -> None:
        self._receive(raw, self._pressures, self._pairing.add_pressure)

    def _on_frame(self, raw: bytes) -> None:
        self._receive(raw, self._frames, self._pairing.add_frame)

    def _receive(
        self, raw: bytes, decoder: CloudDecoder, add: Callable[[Block], list[Pair]]
    ) -> None:
        try:
            block = decoder.decode(raw)
        except FrameError as error:
            self.health.event(error.kind, f"Dropped a block. {error}", ERROR)
            return
        with self._lock:
            for pressure, frame in add(block):
                if self._monitor.admit(pressure, self.now()):
                    self._control(pressure, frame)

    def _control(self, pressure: Block, frame: Block | None) -> None:
        fir, settings = self._filter_for(pressure), self.rig.control
        if fir and fir.loudspeakers:
            speakers = fir.loudspeakers
            shapes = speakers.to_output.shape[1:], speakers.to_microphones.shape[1]
            if (wanted := (shapes, fir.sample_rate, fir.band, settings.lead)) != self._made_for:
                self._fade_out()
                self._controller = Controller(
                    speakers, fir.sample_rate, fir.band, settings.lead, settings.limit
                )
                self._made_for = wanted
        if controller := self._controller:
            if not (fir and fir.loudspeakers):
                frame = None
            elif fir.loudspeakers is not controller.speakers:
                controller.use(fir.loudspeakers)
            controller.enabled, controller.limit = settings.enabled, settings.limit
            # The stamp of pressure is ahead by the horizon.
            self._last = frame or pressure
            self._publish(controller.process(pressure, frame))

    def _filter_for(self, pressure: Block) -> Filter | None:
        """Return the newest filter among those whose targets are nearest the block's."""
        best, least = None, _NEAR_METRES
        for fir in reversed(self._filters):
            if pressure.positions is not None and fir.targets.shape == pressure.positions.shape:
                distance = np.abs(fir.targets - pressure.positions).max()
                if distance < 1e-6:
                    return fir
                best, least = (fir, distance) if distance < least else (best, least)
        return best

    def _fade_out(self) -> None:
        self._publish(self._controller.stop() if self._controller else [])

    def _publish(self, blocks: list[Block]) -> None:
        for block in blocks:
            assert self._last is not None
            placed = block._replace(
                stamp=self._last.time_of(block.first_sample), frame_id=self._last.frame_id
            )
            self._publisher.publish(self._encoder.encode(placed))
