"""Where a filter comes from: the rig that ``selection`` started with, and the changes since."""

import json
from typing import Any, NamedTuple


class Lineage(NamedTuple):
    """The digest of a start-up rig, and the settings changed since."""

    origin: str
    changes: dict[str, Any]

    @classmethod
    def parse(cls, value: Any) -> "Lineage":
        """Take what a filter or a follower sent. Anything else has no lineage."""
        if isinstance(value, dict) and isinstance(value.get("changes"), dict):
            return cls(str(value.get("origin")), value["changes"])
        return cls("", {})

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
