"""Keeping the changes made at run time over a restart of ``selection``."""

import hashlib
from collections.abc import Callable
from typing import Any

from sfr_ros.io.rig.rig import Rig
from sfr_ros.io.rig.settings import NODE_SETTINGS
from sfr_ros.ros.runtime.health import ERROR, Health
from sfr_ros.ros.runtime.lineage import Lineage


class Restoring:
    """Records each change in ``lineage``, and gives ``apply`` those that an earlier run made.

    ``apply`` returns whether the settings were taken.
    """

    def __init__(self, rig: Rig, health: Health, apply: Callable[[dict[str, Any]], bool]) -> None:
        # The files' content counts, so that an edited rig is not mistaken for a restart.
        content = repr(rig.values).encode() + rig.microphones.tobytes()
        if not rig.awaits_targets:
            content += rig.targets.tobytes()
        self.lineage = Lineage(hashlib.sha256(content).hexdigest()[:16], {})
        self._health = health
        self._apply = apply

    def record(self, rig: Rig, names: list[str]) -> None:
        """Note that ``names`` were set to their values in ``rig``."""
        changes = {**self.lineage.changes, **{name: rig.values[name] for name in names}}
        self.lineage = self.lineage._replace(changes=changes)
        self._health.condition("lost_settings", None)

    def offer(self, held: Lineage) -> None:
        """Restore the changes in another node's filter, if this run has made none."""
        if not held.undone_by(self.lineage):
            return
        changes = {k: v for k, v in held.changes.items() if k in NODE_SETTINGS["selection"]}
        names = ", ".join(changes)
        try:
            restored = self._apply(changes)
        except TypeError:
            # The value has no ROS parameter type.
            restored = False
        if restored:
            text = f"Restored the run-time {names} from before the restart."
            self._health.event("restored_settings", text)
        else:
            text = f"Cannot restore the run-time {names}. Set it again."
            self._health.condition("lost_settings", text, ERROR)
