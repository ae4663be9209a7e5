"""Pressure clouds: blocks of audio as serialised sensor_msgs/PointCloud2.

A stream repeats one layout, so both directions work it out once and then only move samples.
"""

import struct
from typing import Any

import numpy as np

from sfr_ros.formats.messages.cdr import Reader, Writer
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import FrameError

CLOUD_TYPE = "sensor_msgs/msg/PointCloud2"
#: The ``struct`` and NumPy code of each PointField datatype, 1 to 8.
_CODES = " bBhHiIfd"
_REQUIRED = ("x", "y", "z", "sample_rate", "first_sample", "pressure")
#: A microphone, a loudspeaker and an upstream sensor.
_ROLES = (0, 1, 2)
#: The encapsulation header and the stamp come before this byte.
_AFTER_STAMP = 12
_LATEST_STAMP = 2**31 * 10**9 - 1


class PointsTemplate:
    """A serialised cloud whose ``points``, a structured array, can be filled in place."""

    def __init__(self, frame_id: str, positions: np.ndarray, fields: list[Any]) -> None:
        layout = np.dtype([(axis, "<f4") for axis in "xyz"] + fields, align=True)
        size = layout.itemsize * len(positions)
        writer = Writer()
        writer.scalars("iI", 0, 0)
        writer.string(frame_id)
        writer.scalars("III", 1, len(positions), 3 + len(fields))
        for name, (dtype, offset, *_) in (layout.fields or {}).items():
            writer.string(name)
            count = dtype.itemsize // dtype.base.itemsize
            writer.scalars("IBI", offset, _CODES.index(dtype.base.char), count)
        writer.scalars("BIII", False, layout.itemsize, size, size)
        self._raw = writer.raw + bytes(size) + b"\1"  # The last byte is is_dense.
        self.points = np.frombuffer(self._raw, layout, len(positions), len(writer.raw))
        for axis, values in zip("xyz", positions.T, strict=True):
            self.points[axis] = values

    def serialise(self, stamp: int) -> bytes:
        """Return the message, stamped with ``stamp`` nanoseconds."""
        struct.pack_into("<iI", self._raw, 4, *divmod(min(max(stamp, 0), _LATEST_STAMP), 10**9))
        return bytes(self._raw)


class CloudEncoder:
    """Turns blocks that have positions into messages."""

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()
        self._positions: np.ndarray | None = None
        self._variance: np.ndarray | None = None
        self._expected: np.ndarray | None = None

    def encode(self, block: Block) -> bytes:
        """Return the serialised pressure cloud."""
        key = (
            len(block.audio),
            block.sample_rate,
            block.frame_id,
            block.variance is None,
            block.expected_error is None,
            block.loudspeakers,
            block.upstream,
        )
        if key != self._key or block.positions is not self._positions:
            self._key, self._positions = key, block.positions
            self._variance = self._expected = None
            self._lay_out(block)
        if block.variance is not self._variance:
            self._template.points["variance"] = self._variance = block.variance
        if block.expected_error is not self._expected:
            self._template.points["expected_error"] = self._expected = block.expected_error
        self._first_sample.fill(block.first_sample)
        self._pressure[...] = block.audio
        return self._template.serialise(block.stamp)

    def _lay_out(self, block: Block) -> None:
        assert block.positions is not None
        fields: list[Any] = [("sample_rate", "<f4"), ("first_sample", "<f8")]
        fields += [("pressure", "<f4", (len(block.audio),))]
        fields += [("variance", "<f4")] * (block.variance is not None)
        fields += [("expected_error", "<f4")] * (block.expected_error is not None)
        fields += [("role", "<f4")] * bool(block.loudspeakers or block.upstream)
        self._template = PointsTemplate(block.frame_id, block.positions, fields)
        points = self._template.points
        points["sample_rate"] = block.sample_rate
        if block.loudspeakers or block.upstream:
            counts = block.split()[0].shape[1], block.loudspeakers, block.upstream
            points["role"] = np.repeat(_ROLES, counts)
        self._first_sample, self._pressure = points["first_sample"], points["pressure"].T


class _Layout:
    """Where each field lies in a message."""

    def __init__(self, raw: bytes) -> None:
        reader = Reader(raw)
        self.frame_id = reader.header()[1]
        height, self.width = reader.scalar("I"), reader.scalar("I")
        fields = {}
        for _ in range(reader.scalar("I")):
            name = reader.string()
            fields[name] = reader.scalar("I"), reader.scalar("B"), reader.scalar("I")
        order = ">" if reader.scalar("B") else "<"
        self.step, _ = reader.scalar("I"), reader.scalar("I")
        size = len(reader.sequence())
        start, self.end = reader.position - size, reader.position
        self.head = raw[_AFTER_STAMP:start]
        self._stamp = struct.Struct(reader.order + "iI")
        self.samples = fields.get("pressure", (0, 0, 1))[2]
        self._check(height, size, fields)
        self.fields, used = {}, 0
        for name in fields.keys() & {*_REQUIRED, "variance", "expected_error", "role"}:
            offset, datatype, count = fields[name]
            code = order + _CODES[datatype if 1 <= datatype <= 8 else 0]
            if code[1] == " " or offset + max(count, 1) * struct.calcsize(code) > self.step:
                raise FrameError("malformed", f"A cloud's field '{name}' does not fit a point.")
            self.fields[name] = start + offset, code
            used += max(count, 1) * struct.calcsize(code)
        # Rounding a point up to 8 bytes is plain alignment.
        padded = self.step >= used + 8 or size > self.width * self.step
        self.oddities = ("big_endian",) * (order == ">") + ("padded",) * padded
        self._prepare()

    def _check(self, height: int, size: int, fields: dict[str, Any]) -> None:
        if not height * self.width * self.samples:
            raise FrameError("empty", "A cloud is empty: it has no points or no samples.")
        if missing := [name for name in _REQUIRED if name not in fields]:
            raise FrameError(
                "missing_field",
                f"A cloud lacks the field '{missing[0]}'. Is this a topic of pressure clouds?",
            )
        if height != 1:
            raise FrameError("malformed", f"A cloud has height {height}, and it must be 1.")
        if size < (needed := self.width * self.step):
            raise FrameError("truncated", f"A cloud is truncated to {size} of {needed} bytes.")
        if self.samples > limits.BLOCK or self.width > limits.TARGETS:
            raise FrameError(
                "too_large",
                f"A cloud has {self.width} points of {self.samples} samples. The limits are "
                f"{limits.TARGETS:,} and {limits.BLOCK:,}.",
            )

    def _prepare(self) -> None:
        """Work out once all that ``decode`` needs, because it runs for every frame."""
        self._rate, self._first = (
            (struct.Struct(self.fields[name][1]), self.fields[name][0])
            for name in ("sample_rate", "first_sample")
        )
        offset, code = self.fields["pressure"]
        self._view = (
            (self.samples, self.width),
            np.dtype(code),
            offset,
            (struct.calcsize(code), self.step),
        )
        # The bytes of each point that hold its position, to notice a change without NumPy.
        low = min(self.fields[axis][0] for axis in "xyz")
        span = (
            max(self.fields[axis][0] + struct.calcsize(self.fields[axis][1]) for axis in "xyz")
            - low
        )
        self._where = struct.Struct(
            f"{low}x" + f"{self.step - span}x".join([f"{span}s"] * self.width)
        )
        self._seen: tuple[bytes, ...] = ()

    def decode(self, raw: bytes) -> Block:
        """Read a message that has this layout."""
        rate = self._rate[0].unpack_from(raw, self._rate[1])[0]
        first = self._first[0].unpack_from(raw, self._first[1])[0]
        if not (1 <= rate <= 1e6 and 0 <= first < 2**53 and first % 1 == 0):
            raise FrameError(
                "malformed", f"A cloud has sample_rate {rate:g} and first_sample {first:g}."
            )
        if (where := self._where.unpack_from(raw)) != self._seen:
            self._loudspeakers, self._upstream = self._count_roles(raw)
            self._seen = where
            self._positions = np.column_stack([self._column(raw, axis) for axis in "xyz"]).astype(
                float
            )
        seconds, nanoseconds = self._stamp.unpack_from(raw, 4)
        shape, dtype, offset, strides = self._view
        audio = np.ndarray(shape, dtype, raw, offset, strides)
        variance = self._column(raw, "variance") if "variance" in self.fields else None
        expected = self._column(raw, "expected_error") if "expected_error" in self.fields else None
        stamp = seconds * 10**9 + nanoseconds
        return Block(
            audio,
            rate,
            int(first),
            stamp,
            self.frame_id,
            self._positions,
            variance,
            expected,
            self._loudspeakers,
            self._upstream,
        )

    def _count_roles(self, raw: bytes) -> tuple[int, int]:
        """Return the number of loudspeakers, and of upstream sensors."""
        if "role" not in self.fields:
            return 0, 0
        roles = self._column(raw, "role")
        microphones, loudspeakers, upstream = (int(np.sum(roles == role)) for role in _ROLES)
        in_order = np.array_equal(roles, np.repeat(_ROLES, (microphones, loudspeakers, upstream)))
        if not (microphones and in_order):
            raise FrameError(
                "malformed", "A cloud's roles must be some 0s, then any 1s, then any 2s."
            )
        return loudspeakers, upstream

    def _column(self, raw: bytes, name: str) -> np.ndarray:
        offset, code = self.fields[name]
        return np.ndarray(self.width, code, raw, offset, self.step)


class CloudDecoder:
    """Turns messages into blocks, whatever their byte order, field order and padding.

    Upstream sensors are left out, unless ``upstream`` asks for them.
    """

    def __init__(self, upstream: bool = False) -> None:
        self._keeps_upstream = upstream
        #: What was unusual, though harmless, in the layout of the latest cloud.
        self.oddities: tuple[str, ...] = ()
        self._layout: _Layout | None = None

    def decode(self, raw: bytes) -> Block:
        """Return the block in a serialised cloud, or raise ``FrameError``."""
        layout = self._layout
        if layout is None or len(raw) < layout.end or not raw.startswith(layout.head, _AFTER_STAMP):
            layout = self._layout = _Layout(raw)
            self.oddities = layout.oddities
        block = layout.decode(raw)
        return block.without_upstream() if block.upstream and not self._keeps_upstream else block
