"""What decides whether ``control`` may drive at all, whether it cancels tones or all the noise."""

import threading
from collections.abc import Callable
from typing import Any

from sfr_ros.core.control.latch import Latch
from sfr_ros.io.rig.rig import Rig
from sfr_ros.ros.runtime.control_messages import Command, PathCheckState, Status
from sfr_ros.ros.runtime.heartbeat import Heartbeat
from sfr_ros.ros.runtime.keeper import Keeper, Kept
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.overrides import Restoring

#: A latched fault is kept among the overrides, under this name.
_FAULT = "fault"
_RESTRICTING = ("control.enabled", "control.limit")
#: This many seconds after its status has gone stale, ``mic_array`` is taken to have been replaced
#: by another driver.
_GONE_SECONDS = 10.0
NO_ANSWER = "mic_array does not answer."
OTHER_CONTROL = "mic_array obeys another control. Keep one."
_GAVE_UP = "The guard tripped again and again, though the loudspeakers passed their check."


class Supervision:
    """The latch, what outlives this process, and the exchange with ``mic_array``.

    Other threads than the executor use it only under ``lock``.
    """

    def __init__(self, node: RigNode, keeper: Keeper) -> None:
        self.lock = threading.Lock()
        self.latch = Latch()
        #: The latest status of ``mic_array``, which may be stale.
        self.last_status: Status | None = None
        #: Is called with each live status.
        self.on_status: Callable[[Status], object] = lambda _: None
        self._node = node
        self._keeper = keeper
        # What holds the drive back outlives a respawn, whatever the rig file says by then.
        self._restoring = Restoring("control", node.health, self._restore)
        self._is_informed = False
        self._shared: dict[str, Any] = {}
        self._heartbeat = Heartbeat(node, Command(), Status, self._on_status)
        keeper.on_live = self._on_kept

    @property
    def status(self) -> Status | None:
        """That of ``mic_array``, unless it is stale."""
        return self._heartbeat.current

    @property
    def check(self) -> str:
        """The name of the check of the paths that the drive must have passed."""
        return f"{self._heartbeat.run} {self.latch.suspicions}"

    @property
    def may_play(self) -> bool:
        """Whether control is on, and no fault is latched."""
        return bool(self._node.rig.control.enabled and not self.latch.fault)

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Clear a fault if asked, and have the other nodes keep what holds the drive back."""
        values = {name: rig.values[name] for name in names if name in _RESTRICTING}
        if values.get("control.enabled"):
            with self.lock:
                self.latch.clear()
            values[_FAULT] = ""
        self._restoring.record(values)
        self.review()

    def review(self) -> None:
        """On the executor: share a new fault, and forget a ``mic_array`` that is long gone."""
        if self._heartbeat.seconds_left < -_GONE_SECONDS:
            self.last_status = None
        if self.latch.fault:
            self._restoring.record({_FAULT: self.latch.fault})
        overrides = self._restoring.overrides
        # Until it has heard what they keep, it would overwrite that.
        if self._is_informed and overrides.changes != self._shared:
            self._shared = overrides.changes
            serial = self._keeper.kept.control.serial + 1
            self._keeper.keep(control=overrides._replace(serial=serial))

    def command(self, wanted: Command) -> None:
        """Tell ``mic_array`` what is wanted of it, as far as that is allowed."""
        command = Command(self.check, wanted.doubts)
        if self.may_play:
            command = wanted._replace(
                check=self.check,
                limit=float(self._node.rig.control.limit),
                controller="" if self.why_held() else wanted.controller,
            )
        self._heartbeat.send(command)
        if self.latch.fault and self.latch.fault != self._shared.get(_FAULT) and self._is_informed:
            self._node.post(self.review)

    def leave(self) -> None:
        """Withdraw the command."""
        self._heartbeat.leave()

    def why_held(self) -> str:
        """Say which other node the drive waits for, if any."""
        if not self._is_informed and self._keeper.has_company():
            return "Waiting to hear whether an earlier control had a fault."
        status = self.status
        if status is None:
            return NO_ANSWER if self.last_status else ""
        if status.rival:
            return status.rival
        if status.obeys not in ("", self._heartbeat.run):
            return OTHER_CONTROL
        is_open = status.state in (PathCheckState.NO_PATHS.value, PathCheckState.PASSED.value)
        if is_open and status.check == self.check:
            return ""
        return status.cause or "mic_array is checking the loudspeakers."

    def _hold(self, fault: str) -> None:
        """Latch a fault, unless one is latched already."""
        with self.lock:
            if not self.latch.fault:
                self.latch.hold(fault)
        self.review()

    def _on_status(self) -> None:
        status = self.status
        if status is None:
            return
        self.last_status = status
        self.on_status(status)
        if status.check == self.check and status.state == PathCheckState.FAILED.value:
            self._hold(status.cause)
        elif status.check == self.check and status.latched:
            self._hold(_GAVE_UP)

    def _on_kept(self, kept: Kept) -> None:
        self._restoring.offer(kept.control, self._restricts)
        self._is_informed = True
        self.review()

    def _restricts(self, name: str, value: Any) -> bool:
        """Only what holds the drive back is restored, so a respawn never makes it louder."""
        if name == "control.limit":
            return isinstance(value, (int, float)) and value < self._node.rig.control.limit
        return bool(value) if name == _FAULT else (name, value) == ("control.enabled", False)

    def _restore(self, changes: dict[str, Any]) -> bool:
        settings = {name: value for name, value in changes.items() if name != _FAULT}
        restored = not settings or self._node.set_settings(settings).successful
        if _FAULT in changes:
            self._hold(str(changes[_FAULT]))
        return restored
