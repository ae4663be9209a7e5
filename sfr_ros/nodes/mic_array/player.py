"""The topics ``drive`` and ``controller``, passed to the source that plays them."""

import math
import threading
import time
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray

from sfr_ros.anc.design.pose_model import only_moved
from sfr_ros.anc.sources.engine_source import EngineSource
from sfr_ros.anc.supervision.control_messages import CONTROLLER_TOPIC, Command, Status
from sfr_ros.anc.supervision.controller_loader import ControllerLoader
from sfr_ros.anc.supervision.interlock import OutputInterlock
from sfr_ros.estimator.filter import Filter
from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.nodes.mic_array.head_tracking import HeadTracking
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.heartbeat import Heartbeat
from sfr_ros.nodes.runtime.pose_input import LatestFrame
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import LATCHED, AdaptiveSubscription
from sfr_ros.sources.source import Source
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.children import keep_no_large_arrays
from sfr_ros.util.errors import SfrError

_REVIEW_SECONDS = 0.05
#: A stamp is the time of the block's first sample, or of its sending, if within this many seconds.
_STAMP_SECONDS = 1.0
#: A block that is not stamped with its sample's time may be this many seconds ahead at most.
_FURTHEST_SECONDS = 3.0
#: Two publishers are rivals until their blocks have not overlapped for this many seconds.
_RIVALRY_SECONDS = 1.0
_ANOTHER_RUN = (
    "Did not play a drive from another run: its stamp is not the time of its first_sample. "
    "If it is a bag, play only mic_frames."
)
_CLIPPED = "An input of the card is at full scale. Lower its gain."
_RIVALS = "Several nodes publish drive, so it is muted. Keep one."


class Player:
    """Checks each block of drive. One that cannot be played is silence."""

    def __init__(self, node: RigNode, source: Source) -> None:
        keep_no_large_arrays()
        # The capture thread lets it hear, that of the drive lets it play, and the executor reviews.
        self.interlock = OutputInterlock(source, threading.Lock())
        self._node = node
        self._source = source
        self._decoder = CloudDecoder()
        self._late = 0
        # The sample up to which blocks have come, and the time until which they have a rival.
        self._claimed = 0
        self._rival_until = -math.inf
        self._loader: ControllerLoader | None = None
        if isinstance(source, EngineSource):
            self._loader = ControllerLoader(source, self.interlock)
        #: It starts with geometry.motion, or else with the first controller that follows a head.
        self.tracking: HeadTracking | None = None
        self._track()
        if self._loader:
            node.create_subscription(
                UInt8MultiArray, CONTROLLER_TOPIC, self._on_controller, LATCHED
            )
        # A recording has no loudspeakers, so it leaves control to run on the samples alone.
        if source.can_play:
            self._heartbeat = Heartbeat(node, self._status(), Command, self._on_command)
            node.every(_REVIEW_SECONDS, self._review)
        self._subscription = AdaptiveSubscription(node, PointCloud2, "drive", self._receive)

    def is_only_a_pose(self, earlier: Filter | None, fir: Filter) -> bool:
        """Take a new filter's targets, and say whether the paths that were checked still hold.

        Within ``geometry.motion``, the controller has the paths of each pose.
        """
        if self.tracking:
            self.tracking.see_filter(fir.targets)
        return bool(self.tracking and earlier and only_moved(earlier, fir))

    def report(self) -> dict[str, Any]:
        """Show what keeps the drive from being played, and return the values for diagnostics."""
        health = self._node.health
        late = self._source.report().get("late_drive", 0)
        text = "Drive blocks come too late, and are silence. Raise control.lead."
        health.condition("late_drive", text if late > self._late else None)
        self._late = late
        health.condition("drives", _RIVALS if self._has_rival() else None, ERROR)
        cause = self.interlock.cause
        health.condition("paths", cause and f"The drive is muted. {cause}", ERROR)
        delays = 1e3 * self.interlock.delays / self._source.rig.sample_rate
        values = {
            "paths_check": self.interlock.state.value,
            "delay_change_ms": np.round(delays, 3).tolist(),
            "flagged_periods": self._source.breaks,
        }
        if self._loader:
            values |= self._loader.report()
            values |= self.tracking.report(self._loader.poses) if self.tracking else {}
            refusal = self._status().refusal if self.interlock.command.controller else ""
            health.condition("controller", refusal and f"Refused a controller. {refusal}")
            # A simulation gives its engine pascals, and has no full scale.
            has_clipped = self._loader.has_clipped() and not self._source.knows_truth
            health.condition("full_scale", _CLIPPED if has_clipped else None)
        return values

    def close(self) -> None:
        """Stop listening."""
        self._subscription.close()
        if self.tracking:
            self.tracking.close()

    def _track(self) -> None:
        source, loader = self._source, self._loader
        if self.tracking:
            self.tracking.review(loader.poses if loader else None)
        elif (
            isinstance(source, EngineSource) and loader and (self._node.rig.motion or loader.poses)
        ):
            self.tracking = HeadTracking(self._node, source.callback, self._latest_frame)

    def _latest_frame(self) -> LatestFrame:
        frame = self.interlock.latest
        return (
            LatestFrame(frame.frame_id, frame.stamp)
            if frame
            else LatestFrame(self._node.rig.frame_id, 0)
        )

    def _review(self) -> None:
        is_commanded = self._heartbeat.current is not None
        if not is_commanded:
            self.interlock.lapse()
        self._track()
        self.interlock.review()
        if self._loader:
            self._loader.review()
        obeys = self._heartbeat.peer if is_commanded else ""
        self._heartbeat.send(self._status()._replace(obeys=obeys))

    def _status(self) -> Status:
        status = self.interlock.status()._replace(rival=_RIVALS if self._has_rival() else "")
        if self._loader is None:
            return status
        pose = self.tracking.pose if self.tracking and self._loader.poses else None
        values = [] if pose is None else pose.ravel().tolist()
        return self._loader.describe(status)._replace(pose=values)

    def _on_controller(self, message: UInt8MultiArray) -> None:
        if self._loader:
            self._loader.receive(bytes(message.data))

    def _on_command(self) -> None:
        command = self._heartbeat.current
        if command is None:
            self.interlock.lapse()
            return
        self.interlock.obey(command)
        if self._loader:
            self._loader.renew(self._heartbeat.seconds_left)

    def _has_rival(self) -> bool:
        return time.monotonic() < self._rival_until

    def _receive(self, raw: bytes) -> None:
        try:
            drive = self._checked(self._decoder.decode(raw))
            frame = self.interlock.latest
            if frame is None:
                return
            if not _is_of_this_run(drive, frame):
                self._node.health.event("foreign_drive", _ANOTHER_RUN, ERROR)
                return
            self._look_for_rival(drive)
            if not self._has_rival():
                self.interlock.play(drive)
        except SfrError as error:
            self._node.health.event("refused_drive", f"Did not play a drive block. {error}", ERROR)

    def _checked(self, drive: Block) -> Block:
        count = len(self._source.rig.loudspeakers)
        rate = self._source.rig.sample_rate
        if drive.audio.shape[1] != count or not same_rate(drive.sample_rate, rate):
            raise SfrError(f"It must have {count} points at {rate:g} Hz, as the rig has.")
        if not np.isfinite(drive.audio).all():
            raise SfrError("It is not finite.")
        return drive._replace(audio=drive.audio.clip(-1, 1).astype(np.float32), sample_rate=rate)

    def _look_for_rival(self, drive: Block) -> None:
        """DDS lists a killed publisher for some seconds, so a rival is one whose blocks overlap."""
        overlaps = drive.first_sample < self._claimed
        self._claimed = drive.end
        if overlaps and self._node.count_publishers(self._subscription.name) > 1:
            if not self._has_rival():
                self._source.hush()
            self._rival_until = time.monotonic() + _RIVALRY_SECONDS


def _is_of_this_run(drive: Block, frame: Block) -> bool:
    """Whether the block was made for the stream whose newest frame this is."""
    due = frame.time_of(drive.first_sample)
    if abs(drive.stamp - due) < 1e9 * _STAMP_SECONDS:
        return True
    now = frame.time_of(frame.end)
    unstamped_or_just_sent = not drive.stamp or abs(drive.stamp - now) < 1e9 * _STAMP_SECONDS
    return unstamped_or_just_sent and due - now < 1e9 * _FURTHEST_SECONDS
