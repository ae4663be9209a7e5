"""Feeds ``Permission`` with the settings, the state file and the status of ``mic_array``."""

from collections.abc import Callable

from sfr_ros.anc.supervision.control_messages import Command, Status
from sfr_ros.anc.supervision.holds import Hold, find_hold
from sfr_ros.anc.supervision.permission import FAULT, Permission, restrictions
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.runtime.heartbeat import Heartbeat
from sfr_ros.nodes.runtime.rig_node import RigNode

_RESTRICTING = ("control.enabled", "control.limit")
#: This many seconds after its status has gone stale, ``mic_array`` is taken to have been replaced
#: by another driver.
_GONE_SECONDS = 10.0


class Supervision:
    """All of it runs on the executor."""

    def __init__(self, node: RigNode) -> None:
        #: The latest status of ``mic_array``, which may be stale.
        self.last_status: Status | None = None
        #: Is called with each live status.
        self.on_status: Callable[[Status], object] = lambda _: None
        #: Sentences on what the newest filter's paths show to be miswired.
        self.wiring_faults = ""
        self._node = node
        self._kept_fault: str | None = None
        self._heartbeat = Heartbeat(node, Command(), Status, self._on_status)
        self.permission = Permission(self._heartbeat.run)

    @property
    def status(self) -> Status | None:
        """That of ``mic_array``, unless it is stale."""
        return self._heartbeat.current

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Clear a fault if asked, and keep what holds the drive back."""
        values = {name: rig.values[name] for name in names if name in _RESTRICTING}
        if values.get("control.enabled"):
            self.permission.clear()
            values[FAULT] = self._kept_fault = None
        self._node.kept.record(values)

    def review(self) -> None:
        """Exchange restrictions with the state file, and forget a lost driver."""
        if self._heartbeat.seconds_left < -_GONE_SECONDS:
            self.last_status = None
        node, permission = self._node, self.permission
        kept = node.kept.news()
        if kept.get(FAULT):
            permission.latch(kept[FAULT])
            self._kept_fault = permission.fault
            node.health.event("restored_settings", "Restored the latched fault.")
        node.restore_settings(restrictions(kept, node.rig.control.limit, node.rig.control.enabled))
        if permission.fault != self._kept_fault:
            self._kept_fault = permission.fault
            node.kept.record({FAULT: self._kept_fault})

    def command(self, wanted: Command) -> Command:
        """Return as much of a command as is allowed."""
        settings = self._node.rig.control
        limit = float(settings.limit) if settings.enabled else None
        return self.permission.command(wanted, limit, is_held=self.held_by() is not None)

    def send(self, command: Command) -> None:
        """Tell ``mic_array``."""
        self._heartbeat.send(command)

    def leave(self) -> None:
        """Withdraw the command."""
        self._heartbeat.leave()

    def held_by(self) -> Hold | None:
        """Return what the drive waits for, if anything."""
        was_heard, check = self.last_status is not None, self.permission.check
        return find_hold(self.wiring_faults, self.status, was_heard, self._heartbeat.run, check)

    def _on_status(self) -> None:
        status = self.status
        if status is None:
            return
        self.last_status = status
        self.on_status(status)
        self.permission.hear(status)
        self.review()
