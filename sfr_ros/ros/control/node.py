"""The ``control`` node: cancels tones at the targets."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.duration import Duration
from sensor_msgs.msg import PointCloud2

from sfr_ros.core.block import Block
from sfr_ros.core.control.latch import Latch
from sfr_ros.core.control.tones.controller import Controller
from sfr_ros.core.errors import FrameError
from sfr_ros.core.stream.filter import Filter, loudspeaker_count
from sfr_ros.io.messages.clouds import CloudDecoder, CloudEncoder
from sfr_ros.io.rig.rig import Rig
from sfr_ros.io.stored.filter_file import read_filter
from sfr_ros.ros.control.lead import Lead
from sfr_ros.ros.control.pairing import Pair, Pairing
from sfr_ros.ros.control.reasons import report_latch, report_tones
from sfr_ros.ros.control.recent_filters import RecentFilters
from sfr_ros.ros.control.standing import Remembering
from sfr_ros.ros.runtime.control_notes import Answer, Kept, Passage, Standing, Wish
from sfr_ros.ros.runtime.filter_topic import FilterFollower
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.liveness import node_of
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.notes import NOTES_TOPIC, Notes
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
        self._latch = Latch()
        self._remembering = Remembering(self._latch)
        self._lead = Lead()
        self._answer: Answer | None = None
        self._controller: Controller | None = None
        self._made_for: object = None
        #: The latest input, which ties the sample counter to a time and a frame.
        self._last: Block | None = None
        self._encoder = CloudEncoder()
        self._publisher = self.create_publisher(PointCloud2, "drive", STREAM_DEPTH)
        self.reconfigure(self.rig, ["filter_file"])
        self._notes = Notes(self, [Standing, Wish], {Kept: self._on_kept, Answer: self._on_answer})
        FilterFollower(self, self._on_filter)
        self._inputs = (
            self._subscribe("pressure", self._pairing.add_pressure),
            self._subscribe("mic_frames", self._pairing.add_frame),
        )

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Load a filter file, or clear a fault. The next block takes the other settings."""
        if "filter_file" in names and rig.filter_file:
            self._filters = RecentFilters(read_filter(rig.filter_file))
        if not any(name.startswith("control.") for name in names):
            return
        with self._lock:
            if "control.enabled" in names and rig.control.enabled:
                self._latch.clear()
            self._remembering.record(rig, names)
            self._notes.send(self._remembering.standing)

    def report(self) -> dict[str, Any]:
        """Describe the tones, and why the drive is silent if it is."""
        values = self._monitor.report(_NO_INPUT)
        newest = self._filters.newest
        self.health.waiting("filter", None if newest else "No filter yet. Start selection.")
        lacks_paths = newest is not None and not newest.loudspeakers
        self.health.condition("paths", _NO_PATHS if lacks_paths else None, ERROR)
        if not self._notes.sender_is_present(Answer):
            self._answer = None
        report_latch(self.health, self._latch)
        with self._lock:
            controller = self._controller
            surveyor = controller.surveyor() if controller else None
        if controller and surveyor:
            values |= report_tones(self.health, controller, surveyor(), self._why_held())
        state = self._state()
        if state in ("off", "muted"):
            self.health.condition("idle", None)
            values["reason"] = self._latch.reason or "control.enabled is false."
        return {"state": state, **values}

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

    def _state(self) -> str:
        if not self.rig.control.enabled:
            return "off"
        if self._latch.reason:
            return "muted"
        if self._controller is None:
            return "waiting"
        return "cancelling" if self._controller.frequencies else "listening"

    def _on_filter(self, fir: Filter) -> None:
        if not self.rig.filter_file:
            self._filters.add(fir)

    def _on_kept(self, kept: Kept) -> None:
        with self._lock:
            settings = self._remembering.inherit(kept, self.rig)
        if settings:
            self.set_settings(settings)
            text = f"Restored the run-time {', '.join(settings)} from before the restart."
            self.health.event("restored_settings", text)
        with self._lock:
            self._remembering.informed = True
            self._notes.send(self._remembering.standing)

    def _on_answer(self, answer: Answer) -> None:
        with self._lock:
            self._answer = answer
            failed = answer.passage == Passage.FAILED.value and answer.check == self._check
            if failed and not self._latch.fault:
                self._latch.hold(answer.cause)
                self._notes.send(self._remembering.standing)

    @property
    def _check(self) -> str:
        """The name of the check of the paths that the drive must have passed."""
        return f"{self._remembering.standing.run} {self._latch.suspicions}"

    def _why_held(self) -> str:
        """Say which other node the drive waits for, if any."""
        if not self._remembering.informed and self._others_keep_notes():
            return "Waiting to hear whether an earlier control had a fault."
        answer = self._answer
        if answer is None or answer.rival:
            return answer.rival if answer else ""
        is_open = answer.passage in (Passage.NO_PATHS.value, Passage.PASSED.value)
        if is_open and answer.check == self._check:
            return ""
        return answer.cause or "mic_array is checking the loudspeakers."

    def _others_keep_notes(self) -> bool:
        own = self.get_namespace(), self.get_name()
        publishers = self.get_publishers_info_by_topic(self.resolve_topic_name(NOTES_TOPIC))
        return any(node_of(publisher) != own for publisher in publishers)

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
            self._follow(fir)
        else:
            # Without its paths the block is of no use, as if its frame were lost.
            frame = None
        controller = self._controller
        if controller is None:
            return
        settings = self.rig.control
        controller.allowed = settings.enabled and not self._why_held()
        controller.limit = settings.limit
        lead = self._lead.samples(settings.lead, self._answer, pressure)
        if lead != controller.lead:
            self._publish(controller.change_lead(lead))
        # The stamp of pressure is ahead by the horizon.
        self._last = frame or pressure
        blocks = controller.process(pressure, frame)
        self._send_notes(controller)
        self._publish(blocks)

    def _send_notes(self, controller: Controller) -> None:
        may_play = self.rig.control.enabled and not self._latch.fault
        limit = float(controller.limit) if may_play else 0.0
        wants_to_play = may_play and controller.wants_to_play
        self._notes.send(Wish(self._check, controller.guard.doubts, wants_to_play, limit))
        self._notes.send(self._remembering.standing)

    def _follow(self, fir: Filter) -> None:
        """Give the controller this filter, or make a new one if it does not fit."""
        settings = self.rig.control
        sizes = len(fir.targets), len(fir.microphones), loudspeaker_count(fir)
        wanted = sizes, fir.sample_rate, fir.band
        if self._controller is None or wanted != self._made_for:
            self._fade_out()
            self._controller = Controller(fir, settings.lead, settings.limit, self._latch)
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
