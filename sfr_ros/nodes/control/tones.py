"""Tone control: ``pressure`` and ``mic_frames`` come in, and ``drive`` goes out."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from sfr_ros.anc.supervision.control_messages import Command
from sfr_ros.anc.supervision.frame_pairer import FramePairer, Pair
from sfr_ros.anc.supervision.lead import Lead
from sfr_ros.anc.supervision.recent_filters import RecentFilters
from sfr_ros.anc.tones.controller import ToneController
from sfr_ros.estimator.filter import Filter, loudspeaker_count
from sfr_ros.formats.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.nodes.control.reasons import decoded, report_tones
from sfr_ros.nodes.control.supervision import Supervision
from sfr_ros.nodes.runtime.heartbeat import FAREWELL_SECONDS
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.stream_monitor import StreamMonitor
from sfr_ros.nodes.runtime.subscriptions import STREAM_DEPTH, AdaptiveSubscription
from sfr_ros.util.block import Block

_NO_INPUT = "No pressure with its mic_frames. Are the other nodes running?"


class ToneControl:
    """Each topic has a thread. Whichever completes a pair runs the controller, under one lock."""

    def __init__(self, node: RigNode, filters: RecentFilters, supervision: Supervision) -> None:
        self.supervision = supervision
        self._node = node
        self._filters = filters
        self._pairer = FramePairer()
        self._monitor = StreamMonitor(node.health)
        self._lead = Lead()
        self._controller: ToneController | None = None
        self._made_for: object = None
        #: The latest input, which ties the sample counter to a time and a frame.
        self._last: Block | None = None
        self._encoder = CloudEncoder()
        self._publisher = node.create_publisher(PointCloud2, "drive", STREAM_DEPTH)
        self._inputs = (
            self._subscribe("pressure", self._pairer.add_pressure),
            self._subscribe("mic_frames", self._pairer.add_frame),
        )

    def review(self) -> None:
        """Nothing to do, since the next block takes a new filter or a new setting."""

    def report(self) -> dict[str, Any]:
        """Describe the tones, and why the drive is silent if it is."""
        values = self._monitor.report(_NO_INPUT)
        with self.supervision.lock:
            controller = self._controller
            surveyor = controller.surveyor() if controller else None
        if controller is None or self._monitor.has_stopped:
            for kind in ("idle", "limit"):
                self._node.health.condition(kind, None)
            return {"state": "waiting", **values}
        if surveyor:
            hold = self.supervision.held_by()
            held = hold.sentence if hold else ""
            values |= report_tones(self._node.health, controller, surveyor(), held)
        return {"state": "cancelling" if controller.frequencies else "listening", **values}

    def close(self) -> None:
        """Stop listening, and fade the drive out."""
        for subscription in self._inputs:
            subscription.close()
        with self.supervision.lock:
            self._fade_out()
        self._publisher.wait_for_all_acked(Duration(seconds=FAREWELL_SECONDS))

    def _subscribe(self, topic: str, add: Callable[[Block], list[Pair]]) -> AdaptiveSubscription:
        receive = partial(self._receive, CloudDecoder(), add)
        return AdaptiveSubscription(self._node, PointCloud2, topic, receive)

    def _receive(
        self, decoder: CloudDecoder, add: Callable[[Block], list[Pair]], raw: bytes
    ) -> None:
        block = decoded(decoder, raw, self._node.health)
        if block is None:
            return
        with self.supervision.lock:
            for pressure, frame in add(block):
                if self._monitor.admit(pressure, self._node.now()):
                    self._control(pressure, frame)

    def _control(self, pressure: Block, frame: Block | None) -> None:
        fir = self._filters.source_of(pressure)
        if fir and fir.loudspeakers:
            self._follow(fir)
        else:
            # Without its paths the block is of no use, as if its frame were lost.
            frame = None
        controller = self._controller
        if controller is None:
            return
        supervision = self.supervision
        settings = self._node.rig.control
        controller.allowed = settings.enabled and not supervision.held_by()
        controller.limit = settings.limit
        lead = self._lead.samples(settings.lead, supervision.last_status, pressure)
        if lead != controller.lead:
            self._publish(controller.change_lead(lead))
        # The stamp of pressure is ahead by the horizon.
        self._last = frame or pressure
        blocks = controller.process(pressure, frame)
        wants_to_play = bool(controller.wants_to_play)
        supervision.command(Command(doubts=controller.guard.doubts, wants_to_play=wants_to_play))
        self._publish(blocks)

    def _follow(self, fir: Filter) -> None:
        """Give the controller this filter, or make a new one if it does not fit."""
        settings = self._node.rig.control
        sizes = len(fir.targets), len(fir.microphones), loudspeaker_count(fir)
        wanted = sizes, fir.sample_rate, fir.band
        if self._controller is None or wanted != self._made_for:
            self._fade_out()
            latch = self.supervision.latch
            self._controller = ToneController(fir, settings.lead, settings.limit, latch)
            self._made_for = wanted
        elif fir is not self._controller.filter:
            self._controller.use(fir)

    def _fade_out(self) -> None:
        if self._controller:
            self._publish(self._controller.stop())

    def _publish(self, blocks: list[Block]) -> None:
        for block in blocks:
            assert self._last is not None
            stamp = self._last.time_of(block.first_sample)
            placed = block._replace(stamp=stamp, frame_id=self._last.frame_id)
            self._publisher.publish(self._encoder.encode(placed))
