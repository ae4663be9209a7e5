"""Where a filter comes from: the rig that ``selection`` started with, and the changes since."""

import json
from typing import Any, NamedTuple


class Lineage(NamedTuple):
    """The digest of a start-up rig, and the settings changed since.

    ``senders`` are DDS ids, among them that of the publisher that first sent this, and
    ``serial`` counts its messages. Together they tell a live message from a recorded one.
    """

    origin: str
    changes: dict[str, Any]
    senders: tuple[str, ...] = ()
    serial: int = 0

    @classmethod
    def parse(cls, value: Any) -> "Lineage":
        """Take what a filter or a follower sent. Anything else has no lineage."""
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

    @classmethod
    def from_json(cls, text: str) -> "Lineage":
        """Read a ``filter_lineage`` message."""
        try:
            return cls.parse(json.loads(text))
        except (ValueError, RecursionError):
            return cls.parse(None)

    def undone_by(self, other: "Lineage") -> bool:
        """Whether ``other`` is the same rig, less the changes."""
        return self.origin == other.origin and bool(self.changes) and not other.changes
