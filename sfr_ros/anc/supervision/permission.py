"""Whether ``control`` may drive at all: its switch, its latched fault, and the probe."""

from typing import Any

from sfr_ros.anc.supervision.control_messages import Command, PathCheckState, Status

#: A latched fault is kept among the settings, under this name.
FAULT = "fault"
_GAVE_UP = (
    "The guard tripped again and again. A loudspeaker may be inverted, swapped, unplugged, late or "
    "too loud."
)


class Permission:
    """It outlives any one controller, so no new design or setting clears a fault."""

    def __init__(self, run: str) -> None:
        #: A sentence on the latched fault.
        self.fault: str | None = None
        self._run = run
        self._clearings = 0

    @property
    def check(self) -> str:
        """The name of the check of the paths that the drive must have passed."""
        return f"{self._run} {self._clearings}"

    @property
    def reason(self) -> str:
        """Why the drive must be silent, if it must."""
        fix = "Mend it or measure the paths again, then set control.enabled to true."
        return f"{self.fault} {fix}" if self.fault else ""

    def latch(self, fault: str) -> None:
        """Mute until ``clear``. The first fault is the one that is named."""
        self.fault = self.fault or fault

    def clear(self) -> None:
        """Allow the drive again, once the paths have been checked anew."""
        self._clearings += self.fault is not None
        self.fault = None

    def hear(self, status: Status) -> None:
        """Latch what the probe or the guard has found since the present check was asked for."""
        if status.check != self.check:
            return
        if status.state == PathCheckState.FAILED.value:
            self.latch(status.cause)
        elif status.latched:
            self.latch(_GAVE_UP)

    def command(self, wanted: Command, limit: float | None, is_held: bool) -> Command:
        """Return as much of the command as is allowed. With no ``limit``, control is off."""
        if limit is None or self.fault:
            return Command(self.check, wanted.doubts)
        controller = "" if is_held else wanted.controller
        return wanted._replace(check=self.check, limit=limit, controller=controller)


def restrictions(kept: dict[str, Any], limit: float, is_enabled: bool) -> dict[str, Any]:
    """Return the kept settings that hold the drive back, so that no respawn makes it louder."""
    settings: dict[str, Any] = {}
    if kept.get("control.limit", limit) < limit:
        settings["control.limit"] = kept["control.limit"]
    if is_enabled and not kept.get("control.enabled", True):
        settings["control.enabled"] = False
    return settings
