"""A node's run-time settings in the state file, and taking them back. Imports no ROS."""

from collections.abc import Callable
from typing import Any

from sfr_ros.nodes.runtime.health import ERROR, Health
from sfr_ros.nodes.runtime.launch_state import LaunchState


class KeptSettings:
    """One role's section of the state. Every process with that role shares it."""

    def __init__(self, state: LaunchState, role: str, health: Health) -> None:
        self._state = state
        self._role = role
        self._health = health
        # The section, as far as this process has written or seen it.
        self._known: dict[str, Any] = {}
        self._is_restoring = False

    def record(self, values: dict[str, Any], merge: bool = True) -> None:
        """Keep these for a successor. A full disk must not stop them from taking effect."""
        if self._is_restoring:
            # To write them back could undo what another process has recorded since.
            return
        trouble = None
        try:
            self._state.write(self._role, values, merge)
            self._known |= values
        except OSError as error:
            trouble = f"A respawn would lose the run-time settings: {error}."
        self._health.condition("lost_settings", trouble, ERROR)

    def news(self) -> dict[str, Any]:
        """Return what other processes have recorded since the last call."""
        known, self._known = self._known, self._state.read(self._role)
        return {name: value for name, value in self._known.items() if known.get(name) != value}

    def restore(self, values: dict[str, Any], apply: Callable[[dict[str, Any]], bool]) -> bool:
        """Have ``apply`` set these, report the outcome, and return whether any were set."""
        if not values:
            return False
        self._is_restoring = True
        names, is_restored = ", ".join(values), apply(values)
        self._is_restoring = False
        if is_restored:
            self._health.event("restored_settings", f"Restored the run-time {names}.")
        else:
            text = f"Cannot restore the run-time {names}. Set it again."
            self._health.condition("lost_settings", text, ERROR)
        return is_restored
