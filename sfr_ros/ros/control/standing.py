"""What must outlive this ``control``: a latched fault, and what the user has restricted."""

import uuid
from typing import Any

from sfr_ros.core.control.latch import Latch
from sfr_ros.io.rig.rig import Rig
from sfr_ros.ros.runtime.control_notes import Kept, Standing


class Remembering:
    """Makes this run's ``Standing``, and takes over that of earlier runs.

    Only what holds the drive back is taken over, so a respawn never makes it louder.
    """

    def __init__(self, latch: Latch) -> None:
        #: Whether some other node has said what it keeps.
        self.informed = False
        self._latch = latch
        self._standing = Standing(run=uuid.uuid4().hex)

    @property
    def standing(self) -> Standing:
        """The note for the other nodes to keep."""
        return self._standing._replace(fault=self._latch.fault or "")

    def record(self, rig: Rig, names: list[str]) -> None:
        """Note that ``names`` were set to their values in ``rig``."""
        if "control.enabled" in names:
            self._standing = self._standing._replace(switched_off=not rig.control.enabled)
        if "control.limit" in names:
            self._standing = self._standing._replace(limit=float(rig.control.limit))

    def inherit(self, kept: Kept, rig: Rig) -> dict[str, Any]:
        """Take over a fault, and return the settings that must be restored."""
        earlier = Standing(*kept)
        if self._standing.replaces(earlier):
            return {}
        inherited = f"{self._standing.inherited} {earlier.run}".strip()
        self._standing = self._standing._replace(inherited=inherited)
        if earlier.fault:
            self._latch.hold(earlier.fault)
        settings: dict[str, Any] = {}
        if earlier.switched_off:
            settings["control.enabled"] = False
        if 0 <= earlier.limit < rig.control.limit:
            settings["control.limit"] = earlier.limit
        return settings
