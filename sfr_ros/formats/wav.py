"""WAV files whose header does not fit their content, which libsndfile would misread."""

import io
import os
import re
import struct
from typing import IO, NamedTuple

import numpy as np

_SUBTYPES = {(1, 1): "PCM_U8", (1, 2): "PCM_16", (1, 3): "PCM_24", (1, 4): "PCM_32"}
_SUBTYPES |= {(3, 4): "FLOAT", (3, 8): "DOUBLE"}


class RawLayout(NamedTuple):
    """How to read such a file as raw samples.

    Attributes:
        start: of the samples, in bytes.
        frames: how many whole ones there are.
        shift: bits to move each sample up by: 8 for 24 bits in the low end of 4 bytes.
        unfinished: whether the header gives another length.
    """

    start: int
    frames: int
    sample_rate: int
    channels: int
    subtype: str
    shift: int
    unfinished: bool


class Tail(io.FileIO):
    """A file from ``start`` on."""

    def __init__(self, path: str, start: int) -> None:
        super().__init__(path)
        self._start = start
        self.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move, counting from ``start``."""
        return super().seek(offset + self._start * (whence == os.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        """Return the position, counting from ``start``."""
        return super().tell() - self._start


def raw_layout(path: str) -> RawLayout | None:
    """Return the layout of a WAV file that is unfinished or oddly packed, or else None."""
    with open(path, "rb") as file:
        if not re.match(rb"(RIFF|RF64)....WAVE", file.read(12), re.DOTALL):
            return None
        chunks = {}
        while len(head := file.read(8)) == 8 and head[:4] != b"data":
            size = int.from_bytes(head[4:], "little")
            chunks[head[:4]] = content = file.read(min(size, 64))
            file.seek(size + size % 2 - len(content), os.SEEK_CUR)
        form, start, end = chunks.get(b"fmt ", b""), file.tell(), os.path.getsize(path)
        if len(head) < 8 or len(form) < 16:
            return None
        tag, channels, rate, _, frame, bits = struct.unpack_from("<HHIIHH", form)
        tag = int.from_bytes(form[24:26], "little") if tag == 0xFFFE else tag
        width = frame // max(channels, 1)
        if (tag, width) not in _SUBTYPES or frame != width * channels or not rate:
            return None
        stated = int.from_bytes(chunks.get(b"ds64", b"")[8:16] or head[4:], "little")
        unfinished = start + stated > end or not _only_chunks(
            file, start + stated + stated % 2, end
        )
        padded = (bits, width) == (24, 4)
        if not (unfinished or padded):
            return None
        frames = (end - start if unfinished else stated) // frame
        shift = 8 * (padded and _low_aligned(file, start, frames * channels))
    return RawLayout(start, frames, rate, channels, _SUBTYPES[tag, width], shift, unfinished)


def _only_chunks(file: IO[bytes], position: int, end: int) -> bool:
    """Whether what follows the stated samples is other chunks and tags, and not more samples."""
    while position + 8 <= end:
        file.seek(position)
        name, size = struct.unpack("<4sI", file.read(8))
        if name[:3] in (b"ID3", b"TAG"):
            return True
        if not re.fullmatch(rb"[\w ]{4}", name) or position + 8 + size > end:
            return False
        position += 8 + size + size % 2
    return True


def _low_aligned(file: IO[bytes], start: int, samples: int) -> bool:
    """Whether 24-bit samples lie in the low three of their four bytes, as ALSA has them."""
    file.seek(start)
    for first in range(0, samples, 2**18):
        octets = np.frombuffer(file.read(4 * min(samples - first, 2**18)), np.uint8).reshape(-1, 4)
        if octets[:, 0].any():
            return True
        if not np.isin(octets[:, 3], (0, 255)).all():
            return False
    return True
