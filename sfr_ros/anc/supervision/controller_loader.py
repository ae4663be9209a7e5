"""Letting a controller play: the commanded one, on checked paths, and not for long."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.anc.formats.controller_file import decode_controller
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.engine_types import EngineStatus, Program, Wiring
from sfr_ros.anc.runtime.pose_map import PoseMap
from sfr_ros.anc.runtime.rules import Mode
from sfr_ros.anc.sources.engine_source import EngineSource
from sfr_ros.anc.supervision.control_messages import PathCheckState, Status, controller_name
from sfr_ros.anc.supervision.interlock import OutputInterlock
from sfr_ros.anc.supervision.policy import POLICY, Policy
from sfr_ros.util.block import same_rate
from sfr_ros.util.errors import SfrError

#: A command may name any of this many controllers that came last.
_KEPT_CONTROLLERS = 8
_NO_PATHS = (
    "mic_array has no filter with the loudspeakers' paths, so it cannot check them. Start "
    "selection again, or set filter_file on mic_array."
)
_OTHER_PATHS = "The controller was made for other paths than mic_array has checked."
_OTHER_RIG = "The controller was made for other sensors, loudspeakers or another rate."
_TOO_LONG = "The controller has more lags than the audio callback keeps. Design it again."
#: The limit is said to bite for this many seconds after it last did.
_LIMITED_SECONDS = 1.0


class _Loaded(NamedTuple):
    """A controller that the engine has been given, as its program number ``serial``."""

    name: str
    controller: Controller
    wiring: Wiring
    serial: int


@dataclass
class _Told:
    """What the engine of one opening of the stream has been told. A new one is silent."""

    opening: int
    check: str
    loaded: list[_Loaded] = field(default_factory=list)
    offers: int = 0
    restarts: int = 0
    until: int = 0
    limit: float = 0.0
    warming: float = 0.0
    #: The position of its latest xrun.
    xrun_at: float = -math.inf
    #: What the loaded controllers were last held against, and whether they all matched.
    held_against: object = None
    all_match: bool = False


class ControllerLoader:
    """Stands between ``control`` and the engine in the source. All of it runs on the executor."""

    def __init__(
        self, source: EngineSource, interlock: OutputInterlock, policy: Policy = POLICY
    ) -> None:
        self._policy = policy
        self._source = source
        self._callback = source.callback
        self._interlock = interlock
        self._received: dict[str, bytes] = {}
        self._read: tuple[str, Controller] | None = None
        # The sample up to which the command holds, and that up to which the limit is said to bite.
        self._until = 0
        self._limited_until = 0.0
        # Why a controller must not play, and the name of one that could not even be loaded.
        self._refusal = ""
        self._refused = ""
        self._told = _Told(source.openings, interlock.command.check)
        # The engine's counts, as far as they have been dealt with.
        self._seen = EngineStatus()

    @property
    def poses(self) -> PoseMap | None:
        """The range of the newest controller that was loaded, if it follows a head."""
        tracking = self._told.loaded[-1].controller.tracking if self._told.loaded else None
        return tracking.poses if tracking else None

    def receive(self, content: bytes) -> None:
        """Keep a controller. It is not even read until a command names it."""
        self._received[controller_name(content)] = content
        self._received = dict(list(self._received.items())[-_KEPT_CONTROLLERS:])
        self.review()

    def renew(self, seconds: float) -> None:
        """Note that the interlock's command holds for this much longer."""
        frame = self._interlock.latest
        self._until = frame.end + round(seconds * frame.sample_rate) if frame else 0
        self._interlock.want(self._until)
        self.review()

    def review(self) -> None:
        """Follow the guard, hand over what is permitted, and tell the engine how long to play."""
        if self._source.openings != self._told.opening:
            self._told = _Told(self._source.openings, self._interlock.command.check)
            self._seen = EngineStatus()
            self._limited_until = 0.0
        told = self._told
        status = self._callback.status()
        self._follow_guard(status)
        told.loaded = [each for each in told.loaded if each.serial >= status.oldest_serial]
        if (name := self._interlock.command.controller) and status.position:
            self._load(name)
        if self._interlock.command.controller and self._interlock.command.warming != told.warming:
            told.warming = self._interlock.command.warming
            self._callback.warm(told.warming)
        # Without permission the limit stays, so that the drive fades out.
        permission = 0, told.limit
        if self._may_play():
            permission = self._until, self._interlock.command.limit
        if permission != (told.until, told.limit):
            told.until, told.limit = permission
            self._callback.permit(*permission)

    def describe(self, status: Status) -> Status:
        """Return the interlock's status with what ``control`` needs to know of the engine."""
        engine, told = self._callback.status(), self._told
        if engine.limited_samples > self._seen.limited_samples:
            self._seen = self._seen._replace(limited_samples=engine.limited_samples)
            self._limited_until = engine.position + _LIMITED_SECONDS * self._source.rig.sample_rate
        has_restarted = engine.restarts == told.restarts and told.check == status.check
        return status._replace(
            runs_controllers=True,
            sounding=bool(engine.sounding),
            paused=bool(not engine.sounding and engine.serial and self._may_play()),
            latched=engine.mode is Mode.LATCHED and has_restarted,
            refusal=self._refusal,
            limited=engine.position < self._limited_until,
            late_periods=engine.late_periods,
        )

    def report(self) -> dict[str, Any]:
        """Return the values for diagnostics."""
        status = self._callback.status()
        values: dict[str, Any] = {
            "controller": self._told.loaded[-1].name
            if status.sounding and self._told.loaded
            else "none",
            "guard_trips": status.trips,
            "lean_dip_percent": status.lean_dip_percent,
            "late_periods": status.late_periods,
        }
        if status.periods:
            seconds = status.position / self._source.rig.sample_rate
            values["callback_load"] = 1e-9 * status.busy_nanoseconds / seconds
            values["real_time"] = bool(status.real_time)
        return values

    def has_clipped(self) -> bool:
        """Whether an input has been at full scale since the last call."""
        clipped = self._callback.status().clipped_frames
        has_clipped = clipped > self._seen.clipped_frames
        self._seen = self._seen._replace(clipped_frames=clipped)
        return has_clipped

    def _follow_guard(self, status: EngineStatus) -> None:
        if self._interlock.command.check != self._told.check and status.position:
            self._told.check = self._interlock.command.check
            self._told.restarts += 1
            self._callback.restart()
        if status.late_periods > self._seen.late_periods:
            self._seen = self._seen._replace(late_periods=status.late_periods)
            self._told.xrun_at = status.position
        if status.trips > self._seen.trips:
            self._seen = self._seen._replace(trips=status.trips)
            seconds = (status.position - self._told.xrun_at) / self._source.rig.sample_rate
            if seconds < self._policy.after_xrun_seconds:
                self._interlock.doubt_after_xrun()
            else:
                self._interlock.doubt(shut=status.strikes >= self._policy.suspicious_strikes)

    def _load(self, name: str) -> None:
        try:
            wiring = self._source.wiring()
            newest = self._told.loaded[-1] if self._told.loaded else None
            if newest and (newest.name, newest.wiring) == (name, wiring):
                self._refused = ""
                return
            if self._read is None or self._read[0] != name:
                if name not in self._received:
                    return
                self._read = name, decode_controller(self._received[name])
            controller = self._read[1]
            self._refusal = self._misfit(controller)
            self._refused = name if self._refusal else ""
            if not self._refusal and self._callback.offer(
                Program(controller.loop, wiring, controller.tracking, controller.paths_warming)
            ):
                self._told.offers += 1
                self._told.loaded.append(_Loaded(name, controller, wiring, self._told.offers))
        except SfrError as error:
            self._refusal, self._refused = str(error), name

    def _misfit(self, controller: Controller) -> str:
        """Say why a controller must not play here, if it must not."""
        setup = self._callback.setup
        loop = controller.loop
        same_sizes = loop.feedback.shape[1:] == (setup.sensors, setup.loudspeakers)
        if not (same_sizes and same_rate(controller.sample_rate, setup.sample_rate)):
            return _OTHER_RIG
        if not loop.fits_callback(setup.sample_rate):
            return _TOO_LONG
        if self._interlock.paths is None:
            return _NO_PATHS
        if controller.tracking:
            # The checked paths are those of one pose.
            loop = controller.tracking.filters_at(loop, self._interlock.targets)
        to_microphones = loop.feedback[:, : loop.microphones]
        is_for_here = self._interlock.suits(to_microphones, controller.paths_warming)
        return "" if is_for_here else _OTHER_PATHS

    def _may_play(self) -> bool:
        interlock = self._interlock
        command = interlock.command
        is_commanded = command.controller and command.limit and command.controller != self._refused
        if interlock.state is not PathCheckState.PASSED or not is_commanded:
            return False
        # The paths or their delays may have changed since a controller was loaded.
        paths = np.asarray(interlock.paths).tobytes()
        against = paths, interlock.delays.tobytes(), [each.serial for each in self._told.loaded]
        if against != self._told.held_against:
            misfits = [self._misfit(each.controller) for each in self._told.loaded]
            self._told.held_against = against
            self._told.all_match = bool(misfits) and not any(misfits)
            self._refusal = next(filter(None, misfits), "")
        return self._told.all_match
