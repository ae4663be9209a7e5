"""``mic_frames`` come in, and controllers and commands go out, or else the drive itself."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray

from sfr_ros.anc.attenuation import Attenuation
from sfr_ros.anc.design.advice import round_trip
from sfr_ros.anc.design.noise_model import DesignedController, Wanted
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.library import library
from sfr_ros.anc.supervision.control_messages import (
    CONTROLLER_TOPIC,
    LEASE_SECONDS,
    Command,
    Status,
    controller_name,
)
from sfr_ros.anc.supervision.design_scheduler import DesignScheduler
from sfr_ros.anc.supervision.holds import HoldKind
from sfr_ros.anc.supervision.home_filter import HomeFilter
from sfr_ros.anc.supervision.lead import Lead
from sfr_ros.estimator.filter import Filter, loudspeaker_count
from sfr_ros.estimator.model.loudspeakers import Paths, same_paths
from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.nodes.control.attenuation_topic import AttenuationTopic
from sfr_ros.nodes.control.drive_topic import DriveTopic
from sfr_ros.nodes.control.selection_watch import SelectionWatch
from sfr_ros.nodes.control.supervision import Supervision
from sfr_ros.nodes.runtime.health import ERROR, OK, WARN
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.stream_monitor import StreamMonitor
from sfr_ros.nodes.runtime.subscriptions import LATCHED, AdaptiveSubscription, publish_bytes
from sfr_ros.util.block import Block
from sfr_ros.util.errors import FrameError, SfrError
from sfr_ros.util.worker import Worker

_REVIEW_SECONDS = 0.2
_JOBS = "sfr_ros.anc.supervision.jobs"
_NO_INPUT = "No mic_frames. Is mic_array running?"
_PAUSED = "The guard or the ceiling has paused the drive."


class _Silence(NamedTuple):
    """Why the drive is silent, and the level of that in diagnostics."""

    reason: str = ""
    level: int = OK


class ControlLoop:
    """Frames come on a thread of their own, which keeps and answers them."""

    def __init__(self, node: RigNode, supervision: Supervision) -> None:
        self.supervision = supervision
        #: The newest filter.
        self.filter: Filter | None = None
        self._node = node
        self._monitor = StreamMonitor(node.health)
        self._decoder = CloudDecoder(upstream=True)
        workers = Worker(node.post, _JOBS), Worker(node.post, _JOBS)
        self._scheduler = DesignScheduler(*workers, self._publish)
        self._frame: Block | None = None
        self._frame_came_at = -math.inf
        self._paths: SecondaryPaths | None = None
        # What keeps a controller from being designed at all, as a sentence.
        self._obstacle = ""
        self._name = ""
        self._home = HomeFilter()
        supervision.on_status = self._note_pose
        self._selection = SelectionWatch(node)
        self._publisher = node.create_publisher(UInt8MultiArray, CONTROLLER_TOPIC, LATCHED)
        self._drive = DriveTopic(node)
        self._lead = Lead()
        self._attenuation = AttenuationTopic(node)
        self._input = AdaptiveSubscription(node, PointCloud2, "mic_frames", self._receive)
        node.every(_REVIEW_SECONDS, self.review)

    def review(self) -> None:
        """Start any design that is due, and bring the command up to date."""
        settings = self._node.rig.control
        try:
            self._paths = self._find_paths()
            self._obstacle = ""
        except SfrError as error:
            self._paths = None
            self._obstacle = str(error)
        self._drive.use(None if self._runs_in_callback else self._paths)
        if self._paths and self._hears_frames:
            movement = self._node.rig.movement
            # Poses reach only the callback of mic_array.
            movement = movement if self._runs_in_callback else movement._replace(followed=None)
            wanted = Wanted(self._paths, settings.window, settings.limit, movement)
            self._scheduler.review(wanted, self._seconds)
        self._command()

    def report(self) -> dict[str, Any]:
        """Describe the controller, and why it is silent if it is."""
        health, designs = self._node.health, self._scheduler
        values = self._monitor.report(_NO_INPUT)
        self._selection.review()
        status = self._drive.describe(self.supervision.status or Status())
        is_live = self._paths is not None and not self._monitor.has_stopped
        if is_live:
            designs.judge(self._seconds, status.sounding, status.paused)
        reason, level = self._why_silent(status)
        health.condition("idle", reason and f"Idle. {reason}", level)
        health.condition("limit", "The drive is at control.limit." if status.limited else None)
        health.condition("failed", designs.caution)
        health.condition("design", designs.trouble if designs.plan else None)
        if self._paths and is_live:
            values["round_trip_ms"] = 1e3 * round_trip(self._paths.with_measured_delay().filter)
        if sender := self._drive.sender:
            values |= {"lead": sender.lead, "guard_trips": sender.trips}
            values["lean_dip_percent"] = sender.lean_dip_percent
        if designs.plan and is_live and not designs.is_outdated:
            values["band_hz"] = designs.plan.paths.filter.band
            values |= self._attenuations(designs.plan)
        if is_live:
            self._publish_attenuation(status)
        state = "listening" if is_live else "waiting"
        return {
            "state": state if reason else "cancelling",
            **values,
            "design": designs.trouble or designs.reason,
            "failed_sensors": sorted(designs.watch.sensors.failed),
            "warming_k": designs.watch.warming,
            "late_periods": status.late_periods,
            "reason": reason,
        }

    def trust_every_sensor(self) -> None:
        """Take the sensors as they are now to be right."""
        self._scheduler.watch.trust_every_sensor()

    def close(self) -> None:
        """Stop listening and designing, and fade any drive out."""
        self._input.close()
        self._drive.close()
        self._scheduler.close()

    @property
    def _runs_in_callback(self) -> bool:
        status = self.supervision.last_status
        return status is not None and status.runs_controllers

    @property
    def _hears_frames(self) -> bool:
        return time.monotonic() < self._frame_came_at + LEASE_SECONDS

    @property
    def _seconds(self) -> float:
        frame = self._frame
        return frame.end / frame.sample_rate if frame else 0.0

    def _attenuations(self, plan: DesignedController) -> dict[str, Any]:
        designs = self._scheduler
        values = _figures("expected_attenuation", plan.forecast)
        values |= _figures("expected_tracked", plan.tracked) if plan.tracked else {}
        if designs.awaits_range:
            # The estimate would be for a still head, and this one is known to move.
            return values | {"range": "being designed"}
        values |= {"range": "in force"} if plan.moving else {}
        values |= {"held_back": plan.held_back} if plan.held_back else {}
        quiet = designs.monitor.quiet
        return values | (_figures("attenuation", quiet) if quiet else {})

    def _publish_attenuation(self, status: Status) -> None:
        """A silent drive attenuates nothing. While the figure is not known, nothing is sent."""
        assert self._paths is not None
        designs, targets = self._scheduler, self._paths.filter.targets
        plan, quiet = designs.plan, designs.monitor.quiet
        nothing = Attenuation(*np.zeros((2, len(targets))))
        is_current = plan and not designs.is_outdated and len(plan.forecast.db) == len(targets)
        forecast = nothing
        if plan and is_current:
            forecast = plan.tracked if plan.tracked and status.pose else plan.forecast
        if not status.sounding:
            quiet = nothing
        elif not is_current or designs.awaits_range:
            quiet = None
        if len(status.pose) == targets.size:
            targets = np.reshape(status.pose, targets.shape)
        if quiet and self._frame:
            self._attenuation.publish(self._frame, targets, quiet, forecast.db)

    def _note_pose(self, status: Status) -> None:
        pose = np.reshape(status.pose, (-1, 3)) if status.pose else None
        self._scheduler.monitor.note_pose(self._seconds, pose)

    def _receive(self, raw: bytes) -> None:
        try:
            frame = self._decoder.decode(raw)
        except FrameError as error:
            self._node.health.event(error.kind, f"Dropped a block. {error}", ERROR)
            return
        if not self._monitor.admit(frame, self._node.now()):
            return
        self._drive.answer(frame)
        self._frame_came_at = time.monotonic()
        self._frame = frame
        self._scheduler.recent.add(frame)

    def _find_paths(self) -> SecondaryPaths | None:
        """Return what is known of the loudspeakers, once the other nodes have told that."""
        fir, frame, status = self.filter, self._frame, self.supervision.last_status
        if not (fir and fir.loudspeakers and frame):
            return None
        rig = self._node.rig
        if status and status.runs_controllers:
            delays = tuple(status.delays)
            if rig.motion and not fir.acoustics.measured:
                fir = self._home.of(fir, rig.targets if rig.geometry.targets else None)
        else:
            library()
            lead = self._lead.samples(rig.control.lead, status, frame)
            delays = (float(lead),) * loudspeaker_count(fir)
        to_upstream = _upstream_paths(fir, frame.upstream, rig.loaded_paths)
        paths = SecondaryPaths(fir, to_upstream, delays)
        if loudspeaker_count(fir) != len(paths.delays) or not paths.fits(frame):
            raise SfrError("mic_frames does not fit the filter. Give all the nodes the same rig.")
        return paths

    def _publish(self, plan: DesignedController) -> None:
        self._name = controller_name(plan.content)
        publish_bytes(self._publisher, plan.content)
        self._node.health.count("controllers")
        self._command()

    def _command(self) -> None:
        is_ready = self._paths is not None and self._hears_frames and not self._selection.silence
        plan, watch, sender = self._scheduler.plan, self._scheduler.watch, self._drive.sender
        if sender:
            self.supervision.permission.hear(sender.verdict)
        wanted = Command(
            doubts=sender.trips if sender else 0,
            wants_to_play=is_ready,
            controller=self._name if is_ready and plan else "",
            left_out=sorted(watch.sensors.failed),
            warming=watch.warming,
        )
        command = self.supervision.command(wanted)
        self._drive.obey(command, plan)
        self.supervision.send(command)

    def _why_silent(self, status: Status) -> _Silence:
        designs = self._scheduler
        held = self.supervision.held_by()
        if fault := self._obstacle or self._selection.silence:
            return _Silence(fault, WARN)
        if held and held.kind in (HoldKind.NO_ANSWER, HoldKind.OTHER_CONTROL):
            return _Silence(held.sentence, WARN)
        if self._paths is None or self._monitor.has_stopped:
            return _Silence("Waiting for the other nodes.")
        if designs.plan is None and designs.trouble:
            return _Silence(designs.trouble, WARN)
        if held or designs.plan is None:
            return _Silence(held.sentence if held else designs.reason)
        if status.sounding:
            return _Silence()
        if status.refusal:
            return _Silence(status.refusal, WARN)
        return _Silence(_PAUSED if status.paused else "Handing the controller over.")


def _figures(name: str, attenuation: Attenuation) -> dict[str, Any]:
    return {
        f"{name}_{unit}": np.round(values, 1).tolist()
        for unit, values in attenuation._asdict().items()
    }


def _upstream_paths(fir: Filter, sensors: int, paths: Paths | None) -> np.ndarray:
    """Return the paths to the upstream sensors, which a filter does not carry."""
    assert fir.loudspeakers is not None
    if not sensors:
        return np.zeros((1, 0, loudspeaker_count(fir)))
    if paths is None or paths.to_upstream is None:
        raise SfrError(
            "The paths do not reach the upstream sensors. Run 'sfr paths' with upstream_channels "
            "set, and set paths under '/**'."
        )
    if not same_paths(paths.responses, fir.loudspeakers.to_microphones, fir.band, fir.sample_rate):
        raise SfrError("The filter was made from other paths than control's. Set the same on both.")
    return paths.to_upstream
