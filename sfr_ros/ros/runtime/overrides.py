"""What was changed while a node ran, and restoring that after a respawn. Imports no ROS."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sfr_ros.ros.runtime.health import ERROR, Health


class ParameterOverrides(NamedTuple):
    """The values that were changed since a start from ``origin``, such as the digest of a rig.

    ``senders`` are DDS ids, among them that of the publisher that first sent this, and
    ``serial`` rises with its messages. Together they tell a live message from a recorded one.
    """

    origin: str
    changes: dict[str, Any]
    senders: tuple[str, ...] = ()
    serial: int = 0

    @classmethod
    def parse(cls, value: Any) -> "ParameterOverrides":
        """Take what a filter or a keeper sent. Anything else overrides nothing."""
        if not isinstance(value, dict) or not isinstance(value.get("changes"), dict):
            return cls("", {})
        senders = value.get("senders")
        serial = value.get("serial")
        return cls(
            origin=str(value.get("origin")),
            changes=value["changes"],
            senders=tuple(map(str, senders)) if isinstance(senders, list) else (),
            serial=serial if isinstance(serial, int) else 0,
        )

    def undone_by(self, other: "ParameterOverrides") -> bool:
        """Whether ``other`` is the same rig, less the changes."""
        return self.origin == other.origin and bool(self.changes) and not other.changes


class Restoring:
    """Records this run's ``overrides``, and gives ``apply`` those that only an earlier run made.

    ``apply`` returns whether the values were taken.
    """

    def __init__(
        self, origin: str, health: Health, apply: Callable[[dict[str, Any]], bool]
    ) -> None:
        self.overrides = ParameterOverrides(origin, {})
        self._health = health
        self._apply = apply

    def record(self, values: dict[str, Any]) -> None:
        """Note that these were set."""
        self.overrides = self.overrides._replace(changes=self.overrides.changes | values)
        self._health.condition("lost_settings", None)

    def offer(self, kept: ParameterOverrides, is_wanted: Callable[[str, Any], bool]) -> None:
        """Restore the changes that another node has kept, where their name and value are wanted."""
        changes = {
            name: value
            for name, value in kept.changes.items()
            if name not in self.overrides.changes and is_wanted(name, value)
        }
        if kept.origin != self.overrides.origin or not changes:
            return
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
