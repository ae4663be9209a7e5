"""Broadband control: ``mic_frames`` come in, and controllers and their permits go out."""

import array
import math
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray

from sfr_ros.core.block import Block
from sfr_ros.core.control.broadband.advice import round_trip
from sfr_ros.core.control.broadband.noise_model import DesignedController
from sfr_ros.core.control.broadband.secondary_paths import SecondaryPaths
from sfr_ros.core.errors import SfrError
from sfr_ros.core.model.loudspeakers import Paths, same_paths
from sfr_ros.core.stream.filter import Filter, loudspeaker_count
from sfr_ros.io.messages.clouds import CloudDecoder
from sfr_ros.ros.control.reasons import decoded
from sfr_ros.ros.control.recent_filters import RecentFilters
from sfr_ros.ros.control.redesigning import Redesigning, Wanted
from sfr_ros.ros.control.supervision import FAREWELL_SECONDS, Supervision
from sfr_ros.ros.runtime.control_notes import (
    CONTROLLER_TOPIC,
    LEASE_SECONDS,
    Alive,
    Permit,
    Running,
    controller_name,
)
from sfr_ros.ros.runtime.health import OK, WARN
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.stream_monitor import StreamMonitor
from sfr_ros.ros.runtime.subscriptions import LATCHED, AdaptiveSubscription
from sfr_ros.ros.runtime.worker import Worker

_RENEWAL_SECONDS = 0.2
_JOBS = "sfr_ros.ros.control.jobs"
_NO_INPUT = "No mic_frames. Is mic_array running?"
_NO_RUNNER = (
    "No mic_array runs broadband controllers. Set control.broadband under '/**', with a sound card "
    "or the simulation as the source."
)
_GAVE_UP = "The guard tripped again and again, though the loudspeakers passed their check."


class BroadbandControl:
    """Frames come on a thread of their own, and are only kept there. The executor does the rest."""

    def __init__(self, node: RigNode, filters: RecentFilters) -> None:
        self.supervision = Supervision(node, {Alive: self._on_alive, Running: self._on_running})
        self._node = node
        self._filters = filters
        self._monitor = StreamMonitor(node.health)
        self._decoder = CloudDecoder(upstream=True)
        workers = Worker(node.post, _JOBS), Worker(node.post, _JOBS)
        self._redesigning = Redesigning(*workers, self._publish)
        self._frame: Block | None = None
        self._running: Running | None = None
        self._paths: SecondaryPaths | None = None
        # What keeps a controller from being designed at all, as a sentence.
        self._obstacle = ""
        self._permit = Permit()
        self._name = ""
        # The sample at which each other node last showed that it lives.
        self._last_heard: dict[str, float] = {}
        self._publisher = node.create_publisher(UInt8MultiArray, CONTROLLER_TOPIC, LATCHED)
        self._input = AdaptiveSubscription(node, PointCloud2, "mic_frames", self._receive)
        node.every(_RENEWAL_SECONDS, self.review)

    def review(self) -> None:
        """Start any design that is due, and renew the permit."""
        settings = self._node.rig.control
        try:
            self._paths = self._find_paths()
            self._obstacle = ""
        except SfrError as error:
            self._paths = None
            self._obstacle = str(error)
        if self._paths:
            wanted = Wanted(self._paths, settings.window, settings.limit)
            self._redesigning.review(wanted, self._seconds)
        self._renew()

    def report(self) -> dict[str, Any]:
        """Describe the controller, and why it is silent if it is."""
        health = self._node.health
        values = self._monitor.report(_NO_INPUT)
        if not self.supervision.notes.sender_is_present(Running):
            self._running = None
        running = self._running or Running()
        designs = self._redesigning
        designs.judge(self._seconds, running.sounding)
        reason = self._why_silent()
        faulty = bool(self._obstacle or self._missing())
        health.condition("idle", reason and f"Idle. {reason}", WARN if faulty else OK)
        health.waiting("runner", _NO_RUNNER if self._frame and not self._running else None)
        health.condition("limit", "The drive is at control.limit." if running.limited else None)
        health.condition("failed", designs.caution if designs.plan else None)
        if self._paths:
            values["round_trip_ms"] = 1e3 * round_trip(self._paths.with_measured_delay().filter)
        if designs.plan:
            values["expected_attenuation_db"] = np.round(designs.plan.forecast, 1).tolist()
        if designs.quiet is not None:
            values["attenuation_db"] = np.round(designs.quiet, 1).tolist()
        state = "listening" if self._paths else "waiting"
        return {
            "state": state if reason else "cancelling",
            **values,
            "late_periods": running.late_periods,
            "reason": reason,
        }

    def close(self) -> None:
        """Stop listening, and withdraw the permit."""
        self._input.close()
        self._redesigning.close()
        self.supervision.notes.send(Permit())
        self.supervision.notes.flush(Permit, FAREWELL_SECONDS)

    @property
    def _seconds(self) -> float:
        frame = self._frame
        return frame.end / frame.sample_rate if frame else 0.0

    def _receive(self, raw: bytes) -> None:
        frame = decoded(self._decoder, raw, self._node.health)
        if frame is None or not self._monitor.admit(frame, self._node.now()):
            return
        if self._frame and frame.first_sample < self._frame.first_sample:
            # The counter has started again, so what was heard at its old values is of no use.
            self._last_heard = dict.fromkeys(list(self._last_heard), -math.inf)
        self._frame = frame
        self._redesigning.recent.add(frame)

    def _on_alive(self, alive: Alive) -> None:
        self._last_heard[alive.node] = self._frame.end if self._frame else -math.inf

    def _on_running(self, running: Running) -> None:
        self._running = running
        if running.latched and running.check == self.supervision.check:
            self.supervision.hold(_GAVE_UP)

    def _find_paths(self) -> SecondaryPaths | None:
        """Return what is known of the loudspeakers, once the other nodes have told that."""
        fir, frame, running = self._filters.newest, self._frame, self._running
        if not (fir and fir.loudspeakers and frame and running):
            return None
        to_upstream = _upstream_paths(fir, frame.upstream, self._node.rig.loaded_paths)
        paths = SecondaryPaths(fir, to_upstream, tuple(running.delays))
        if loudspeaker_count(fir) != len(paths.delays) or not paths.fits(frame):
            raise SfrError("mic_frames does not fit the filter. Give all the nodes the same rig.")
        return paths

    def _publish(self, plan: DesignedController) -> None:
        self._name = controller_name(plan.content)
        self._publisher.publish(UInt8MultiArray(data=array.array("B", plan.content)))
        self._node.health.count("controllers")
        self._renew()

    def _renew(self) -> None:
        supervision = self.supervision
        supervision.wish(wants_to_play=self._paths is not None)
        now = self._frame.end if self._frame else 0
        last_sign = max(min([now, *self._last_heard.values()]), -self._lease)
        permit = Permit(until=int(last_sign + self._lease), renewal=self._permit.renewal + 1)
        allowed = supervision.may_play and not supervision.why_held()
        if allowed and self._paths and self._redesigning.plan:
            permit = permit._replace(controller=self._name)
        self._permit = permit
        supervision.notes.send(permit)

    @property
    def _lease(self) -> float:
        return LEASE_SECONDS * self._frame.sample_rate if self._frame else 0.0

    def _missing(self) -> list[str]:
        """Return the nodes that have not answered for a whole lease."""
        oldest = self._frame.end - self._lease if self._frame else -math.inf
        return [name for name, sample in list(self._last_heard.items()) if sample < oldest]

    def _why_silent(self) -> str:
        running = self._running
        if self._obstacle or self._paths is None or running is None:
            return self._obstacle or "Waiting for the other nodes."
        if missing := self._missing():
            return f"{missing[0]} does not answer. Start it again, or restart control without it."
        if held := self.supervision.why_held():
            return held
        if self._redesigning.plan is None:
            return self._redesigning.reason
        return "" if running.sounding else running.silence or "Handing the controller over."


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
