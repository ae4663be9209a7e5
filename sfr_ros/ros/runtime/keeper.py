"""What each other node does for ``control``: it keeps its standing, and shows that it lives."""

from sfr_ros.ros.runtime.control_notes import Alive, Kept, Permit, Standing
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.notes import Notes


class Keeper:
    """Repeats the latest ``Standing``. A new ``control`` replaces it only by inheriting it."""

    def __init__(self, node: RigNode) -> None:
        self._kept = Standing()
        self._alive = Alive(node.full_name)
        self._notes = Notes(node, [Kept, Alive], {Standing: self._take, Permit: self._answer})
        # Even with nothing to keep, since a new control waits to hear that.
        self._notes.send(Kept())

    def _take(self, standing: Standing) -> None:
        if standing.replaces(self._kept):
            self._kept = standing
            self._notes.send(Kept(*standing))

    def _answer(self, permit: Permit) -> None:
        self._notes.send(self._alive._replace(renewal=permit.renewal))
