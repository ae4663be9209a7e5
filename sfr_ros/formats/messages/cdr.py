"""Just enough CDR, ROS 2's wire format, to handle audio without building message objects.

The same bytes come from a raw subscription and from a bag, so one decoder serves both.
"""

import struct
from typing import Any

from sfr_ros.util.errors import FrameError

#: The encapsulation header. Alignment counts from its end.
_HEADER = 4


class Reader:
    """Reads the fields of a message in order."""

    def __init__(self, raw: bytes) -> None:
        self._raw, self.position = memoryview(raw), _HEADER
        self.order = ">" if raw[:2] == b"\0\0" else "<"

    def scalar(self, code: str) -> Any:
        """Read one value with this ``struct`` code."""
        return struct.unpack(self.order + code, self._take(struct.calcsize(code), 1))[0]

    def sequence(self, item_size: int = 1) -> memoryview:
        """Read the bytes of a sequence."""
        return self._take(item_size, self.scalar("I"))

    def string(self) -> str:
        """Read a string."""
        return bytes(self.sequence()).rstrip(b"\0").decode(errors="replace")

    def header(self) -> tuple[int, str]:
        """Read a std_msgs/Header as (nanoseconds, frame_id)."""
        return self.scalar("i") * 10**9 + self.scalar("I"), self.string()

    def _take(self, size: int, count: int) -> memoryview:
        start = self.position + (-(self.position - _HEADER) % size if count else 0)
        self.position = start + size * count
        if self.position > len(self._raw):
            raise FrameError("truncated", "A message is truncated, or of another type.")
        return self._raw[start : self.position]


class Writer:
    """Builds a little-endian message in ``raw``."""

    def __init__(self) -> None:
        self.raw = bytearray(b"\0\1\0\0")

    def scalars(self, codes: str, *values: int) -> None:
        """Append values with these ``struct`` codes."""
        for code, value in zip(codes, values, strict=True):
            self.raw += bytes(-(len(self.raw) - _HEADER) % struct.calcsize(code))
            self.raw += struct.pack("<" + code, value)

    def string(self, text: str) -> None:
        """Append a string."""
        content = text.encode() + b"\0"
        self.scalars("I", len(content))
        self.raw += content
