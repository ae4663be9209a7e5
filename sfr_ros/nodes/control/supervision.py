"""What decides whether ``control`` may drive at all, whether it cancels tones or all the noise."""

import threading
from collections.abc import Callable
from typing import Any

from sfr_ros.anc.runtime.latch import Latch
from sfr_ros.anc.supervision.control_messages import Command, PathCheckState, Status
from sfr_ros.anc.supervision.holds import Hold, find_hold
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.runtime.heartbeat import Heartbeat
from sfr_ros.nodes.runtime.rig_node import RigNode

#: A latched fault is kept among the settings, under this name.
_FAULT = "fault"
_RESTRICTING = ("control.enabled", "control.limit")
#: This many seconds after its status has gone stale, ``mic_array`` is taken to have been replaced
#: by another driver.
_GONE_SECONDS = 10.0
_GAVE_UP = "The guard tripped again and again, though the loudspeakers passed their check."


class Supervision:
    """The latch, what outlives this process, and the exchange with ``mic_array``.

    Other threads than the executor use it only under ``lock``.
    """

    def __init__(self, node: RigNode) -> None:
        self.lock = threading.Lock()
        self.latch = Latch()
        #: The latest status of ``mic_array``, which may be stale.
        self.last_status: Status | None = None
        #: Is called with each live status.
        self.on_status: Callable[[Status], object] = lambda _: None
        #: Sentences on what the newest filter's paths show to be miswired.
        self.wiring_faults = ""
        self._node = node
        # Nothing plays until ``review`` has read what an earlier process kept.
        self._is_informed = False
        self._kept_fault: str | None = None
        self._heartbeat = Heartbeat(node, Command(), Status, self._on_status)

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
        is_on = self._is_informed and self._node.rig.control.enabled
        return bool(is_on and not self.latch.fault)

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Clear a fault if asked, and keep what holds the drive back."""
        values = {name: rig.values[name] for name in names if name in _RESTRICTING}
        if values.get("control.enabled"):
            with self.lock:
                self.latch.clear()
            values[_FAULT] = self._kept_fault = None
        self._node.kept.record(values)

    def review(self) -> None:
        """On the executor: exchange restrictions with the state file, and forget a lost driver."""
        if self._heartbeat.seconds_left < -_GONE_SECONDS:
            self.last_status = None
        self._take_restrictions(self._node.kept.news())
        self._is_informed = True
        if self.latch.fault != self._kept_fault:
            self._kept_fault = self.latch.fault
            self._node.kept.record({_FAULT: self._kept_fault})

    def command(self, wanted: Command) -> None:
        """Tell ``mic_array`` what is wanted of it, as far as that is allowed."""
        command = Command(self.check, wanted.doubts)
        if self.may_play:
            command = wanted._replace(
                check=self.check,
                limit=float(self._node.rig.control.limit),
                controller="" if self.held_by() else wanted.controller,
            )
        self._heartbeat.send(command)
        if self.latch.fault != self._kept_fault:
            self._node.post(self.review)

    def leave(self) -> None:
        """Withdraw the command."""
        self._heartbeat.leave()

    def held_by(self) -> Hold | None:
        """Return what the drive waits for, if anything."""
        last_heard = self.last_status is not None
        return find_hold(
            self.wiring_faults, self.status, last_heard, self._heartbeat.run, self.check
        )

    def _hold(self, fault: str) -> None:
        """Latch a fault, unless one is latched already."""
        with self.lock:
            if not self.latch.fault:
                self.latch.hold(fault)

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
        self.review()

    def _take_restrictions(self, kept: dict[str, Any]) -> None:
        """Only what holds the drive back is taken, so no respawn or takeover makes it louder."""
        own, settings = self._node.rig.control, {}
        if kept.get("control.limit", own.limit) < own.limit:
            settings["control.limit"] = kept["control.limit"]
        if own.enabled and not kept.get("control.enabled", True):
            settings["control.enabled"] = False
        if kept.get(_FAULT):
            self._hold(kept[_FAULT])
            self._kept_fault = self.latch.fault
            self._node.health.event("restored_settings", "Restored the latched fault.")
        self._node.restore_settings(settings)
