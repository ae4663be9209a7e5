"""The ``control`` node: cancels tones at the targets."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from sfr_ros.core.block import Block
from sfr_ros.core.control.tones.controller import Controller
from sfr_ros.core.control.tones.guard import Mode
from sfr_ros.core.errors import FrameError
from sfr_ros.core.model.loudspeakers import Loudspeakers
from sfr_ros.core.stream.filter import Filter
from sfr_ros.io.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.io.rig.rig import Rig
from sfr_ros.io.stored.filter_file import read_filter
from sfr_ros.ros.control.pairing import Pair, Pairing
from sfr_ros.ros.control.recent_filters import RecentFilters
from sfr_ros.ros.runtime.filter_topic import FilterFollower
from sfr_ros.ros.runtime.health import ERROR, WARN
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.stream_monitor import StreamMonitor
from sfr_ros.ros.runtime.subscriptions import STREAM_DEPTH, AdaptiveSubscription

_NO_INPUT = "No pressure with its mic_frames. Are the other nodes running?"
_NO_PATHS = (
    "The filter has no loudspeakers, so the drive is off. Set geometry.loudspeakers and paths."
)
#: On the way out, the last block gets this many seconds to reach mic_array.
_FAREWELL_SECONDS = 0.5


class ControlNode(RigNode):
    """Each topic has a thread. Whichever completes a pair runs the controller, under one lock."""

    def __init__(self) -> None:
        super().__init__("control")
        self._lock = threading.Lock()
        self._pairing = Pairing()
        self._monitor = StreamMonitor(self.health)
        self._filters = RecentFilters()
        self._controller: Controller | None = None
        self._made_for: object = None
        #: The latest input, which ties the sample counter to a time and a frame.
        self._last: Block | None = None
        self._encoder = CloudEncoder()
        self._publisher = self.create_publisher(PointCloud2, "drive", STREAM_DEPTH)
        self.reconfigure(self.rig, ["filter_file"])
        FilterFollower(self, self._on_filter)
        self._inputs = (
            self._subscribe("pressure", self._pairing.add_pressure),
            self._subscribe("mic_frames", self._pairing.add_frame),
        )

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Load a filter file, or clear a fault. The next block takes the other settings."""
        if "filter_file" in names and rig.filter_file:
            self._filters = RecentFilters(read_filter(rig.filter_file))
        with self._lock:
            if self._controller and "control.enabled" in names:
                self._controller.guard.reset()

    def report(self) -> dict[str, Any]:
        """Describe the tones, and why the drive is silent if it is."""
        values = self._monitor.report(_NO_INPUT)
        newest = self._filters.newest
        self.health.waiting("filter", None if newest else "No filter yet. Start selection.")
        lacks_paths = newest is not None and not newest.loudspeakers
        self.health.condition("paths", _NO_PATHS if lacks_paths else None, ERROR)
        controller = self._controller
        if controller is None:
            return {"state": "waiting", **values}
        reason = controller.guard.reason
        level = ERROR if controller.guard.mode is Mode.LATCHED else WARN
        self.health.condition("muted", reason and f"Muted. {reason}", level)
        tones = [round(tone, 1) for tone in controller.frequencies]
        limited = controller.limited and tones
        self.health.condition("limit", "The drive is at control.limit." if limited else None)
        return {"state": _state(controller), "tones_hz": tones, **values}

    def close(self) -> None:
        """Stop listening, and fade the drive out."""
        for subscription in self._inputs:
            subscription.close()
        with self._lock:
            self._fade_out()
        self._publisher.wait_for_all_acked(Duration(seconds=_FAREWELL_SECONDS))

    def _subscribe(self, topic: str, add: Callable[[Block], list[Pair]]) -> AdaptiveSubscription:
        receive = partial(self._receive, CloudDecoder(), add)
        return AdaptiveSubscription(self, PointCloud2, topic, receive)

    def _on_filter(self, fir: Filter) -> None:
        if not self.rig.filter_file:
            self._filters.add(fir)

    def _receive(
        self, decoder: CloudDecoder, add: Callable[[Block], list[Pair]], raw: bytes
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
        fir = self._filters.source_of(pressure)
        if fir and fir.loudspeakers:
            self._follow(fir, fir.loudspeakers)
        else:
            # Without its paths the block is of no use, as if its frame were lost.
            frame = None
        if self._controller is None:
            return
        self._controller.enabled = self.rig.control.enabled
        self._controller.limit = self.rig.control.limit
        # The stamp of pressure is ahead by the horizon.
        self._last = frame or pressure
        self._publish(self._controller.process(pressure, frame))

    def _follow(self, fir: Filter, speakers: Loudspeakers) -> None:
        """Give the controller these paths, or make a new one if they do not fit it."""
        settings = self.rig.control
        sizes = speakers.to_output.shape[1:], speakers.to_microphones.shape[1]
        wanted = sizes, fir.sample_rate, fir.band, settings.lead
        if self._controller is None or wanted != self._made_for:
            self._fade_out()
            self._controller = Controller(
                speakers, fir.sample_rate, fir.band, settings.lead, settings.limit
            )
            self._made_for = wanted
        elif speakers is not self._controller.speakers:
            self._controller.use(speakers)

    def _fade_out(self) -> None:
        if self._controller:
            self._publish(self._controller.stop())

    def _publish(self, blocks: list[Block]) -> None:
        for block in blocks:
            assert self._last is not None
            stamp = self._last.time_of(block.first_sample)
            placed = block._replace(stamp=stamp, frame_id=self._last.frame_id)
            self._publisher.publish(self._encoder.encode(placed))


def _state(controller: Controller) -> str:
    if not controller.enabled:
        return "off"
    if controller.guard.reason:
        return "muted"
    return "cancelling" if controller.frequencies else "listening"
