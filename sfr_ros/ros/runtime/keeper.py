"""Keeping a fault, and what the user has restricted, over a respawn of ``control``."""

from sfr_ros.ros.runtime.control_notes import Kept, Standing
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.notes import Notes


class Keeper:
    """Repeats the latest ``Standing``. A new ``control`` replaces it only by inheriting it."""

    def __init__(self, node: RigNode) -> None:
        self._kept = Standing()
        self._notes = Notes(node, [Kept], {Standing: self._take})
        # Even with nothing to keep, since a new control waits to hear that.
        self._notes.send(Kept())

    def _take(self, standing: Standing) -> None:
        if standing.replaces(self._kept):
            self._kept = standing
            self._notes.send(Kept(*standing))
