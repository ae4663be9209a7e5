"""What tells a live filter from a recorded one. Imports no ROS."""

from typing import Any, NamedTuple


class Lineage(NamedTuple):
    """DDS ids, among them that of a filter's first publisher, and a number that rises with each."""

    senders: tuple[str, ...] = ()
    serial: int = 0

    @classmethod
    def parse(cls, value: dict[str, Any]) -> "Lineage":
        """Take what the header of a filter says."""
        senders, serial = value.get("senders"), value.get("serial")
        return cls(
            tuple(map(str, senders)) if isinstance(senders, list) else (),
            serial if isinstance(serial, int) else 0,
        )
