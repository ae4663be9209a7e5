"""One file of a bag, in MCAP or SQLite storage, whole or cut short."""

import contextlib
import io
import shutil
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from sfr_ros.formats.messages.compression import ZSTD_MAGIC, unpacked

_MCAP_MAGIC, _SQLITE_MAGIC = b"\x89MCAP0\r\n", b"SQLite format 3\0"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _STATISTICS = 0x03, 0x04, 0x05, 0x06, 0x0B


class Storage:
    """A file's ``topics`` with their types, its ``seconds``, and whether it is ``cut``."""

    def __init__(self, path: Path) -> None:
        self.path, self.seconds, self.cut = path, 0.0, False
        #: Whether it lacks the count that a recorder adds to its last file when it stops.
        self.unclosed = False
        self.topics: dict[str, str] = {}

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        """Yield (time of recording, serialised message) for one topic."""
        raise NotImplementedError


def open_storage(path: Path, scratch: Path) -> Storage:
    """Open a file by its content. ``scratch`` is a free name for a copy, if one is needed."""
    with open(path, "rb") as file:
        start = file.read(len(_SQLITE_MAGIC))
        if start.startswith(ZSTD_MAGIC):
            file.seek(0)
            copy = scratch.with_suffix(".unpacked")
            with open(copy, "wb") as output:
                output.writelines(unpacked(file, "zstd"))
            return open_storage(copy, scratch.with_name(scratch.name + "_"))
    if start == _SQLITE_MAGIC:
        return _Sqlite(path, scratch)
    if not start.startswith(_MCAP_MAGIC):
        empty = Storage(path)
        empty.cut = True
        return empty
    return _Mcap(path)


class _Mcap(Storage):
    """Reads from the start. MCAP libraries drop a chunk that is cut, with its whole messages."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with open(path, "rb") as file:
            file.seek(-len(_MCAP_MAGIC), io.SEEK_END)
            self.cut, first = file.read() != _MCAP_MAGIC, None
        for topic, kind, time, _ in self._scan():
            self.topics[topic], first = kind, time if first is None else first
            self.seconds = max(self.seconds, (time - first) / 1e9)

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        return ((time, raw) for name, _, time, raw in self._scan() if name == topic)

    def _scan(self) -> Iterator[tuple[str, str, int, bytes]]:
        kinds, channels, count, stated = {0: ""}, {}, 0, None
        with open(self.path, "rb") as file, contextlib.suppress(struct.error, KeyError):
            file.seek(len(_MCAP_MAGIC))
            for code, record in _records(file, self.path.stat().st_size):
                if code == _SCHEMA:
                    kinds[struct.unpack_from("<H", record)[0]] = _text(record, 2)
                elif code == _CHANNEL:
                    channel, schema = struct.unpack_from("<HH", record)
                    channels[channel] = _text(record, 4), kinds[schema]
                elif code == _MESSAGE:
                    channel, _, time = struct.unpack_from("<HIQ", record)
                    count += 1
                    yield *channels[channel], time, record[22:]
                elif code == _STATISTICS:
                    stated = struct.unpack_from("<Q", record)[0]
        self.cut = self.cut or count < (stated or 0)


def _records(stream: IO[bytes], end: int) -> Iterator[tuple[int, bytes]]:
    """Yield (opcode, content) of each whole record, and of those within chunks."""
    head = stream.read(9)
    while len(head) == 9 and head[0]:
        code, size = struct.unpack("<BQ", head)
        record, head = stream.read(min(size, end - stream.tell())), stream.read(9)
        if code == _CHUNK:
            method = _text(record, 28)
            content = record[40 + len(method) :]
            content = b"".join(unpacked(io.BytesIO(content), method)) if method else content
            length, checksum = struct.unpack_from("<QI", record, 16)
            # After a power cut, a file may end in zeros that were never written.
            if len(content) == length and checksum not in (0, zlib.crc32(content)):
                content = content[: len(content.rstrip(b"\0"))] if content[-1] == 0 else b""
            yield from _records(io.BytesIO(content), len(content))
        elif len(record) == size and (any(head) or not head):
            yield code, record


def _text(record: bytes, offset: int) -> str:
    size = struct.unpack_from("<I", record, offset)[0]
    return record[offset + 4 : offset + 4 + size].decode(errors="replace")


class _Sqlite(Storage):
    """Reads the tables themselves, so that no other topic's definition or QoS can fail it."""

    def __init__(self, path: Path, scratch: Path) -> None:
        super().__init__(path)
        self._mend(scratch)
        self._ids: dict[str, list[int]] = {}
        kinds = {row[0]: row[1:] for row in self._rows("id, name, type FROM topics")}
        first = None
        for _, topic, time in self._rows("id, topic_id, timestamp FROM messages"):
            if topic in kinds and topic not in self._ids.setdefault(kinds[topic][0], []):
                self._ids[kinds[topic][0]].append(topic)
                self.topics.update([kinds[topic]])
            first = time if first is None else first
            self.seconds = max(self.seconds, (time - first) / 1e9)
        # The recorder stores its metadata when it starts, and again with a count when it stops.
        cut, notes = self.cut, [text for _, text in self._rows("id, metadata FROM metadata")]
        self.cut = cut
        self.unclosed = bool(notes) and "\nmessage_count: 0\n" in notes[-1]

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        where = f"topic_id IN ({', '.join(map(str, self._ids[topic]))})"
        return (row[1:] for row in self._rows("id, timestamp, data FROM messages", where))

    def _mend(self, copy: Path) -> None:
        """Work on a copy if a journal must be played back, or if the file lacks pages."""
        with open(self.path, "rb") as file:
            head = file.read(32).ljust(32, b"\0")
        page = max(struct.unpack_from(">H", head, 16)[0], 1)
        page = 2**16 if page == 1 else page
        pages, rest = divmod(self.path.stat().st_size, page)
        short = bool(rest) or pages < struct.unpack_from(">I", head, 28)[0]
        journals = [s for s in ("-wal", "-journal") if Path(f"{self.path}{s}").exists()]
        journals = [s for s in journals if Path(f"{self.path}{s}").stat().st_size]
        self._options = "" if journals else "?immutable=1"
        if short or journals:
            for suffix in ("", *journals):
                shutil.copyfile(f"{self.path}{suffix}", f"{copy}{suffix}")
            self.path, self.cut = copy, True
        if short:
            # SQLite refuses a file shorter than its header says, and pads a cut page with zeros.
            with open(copy, "r+b") as file:
                file.truncate(pages * page)
                file.seek(28)
                file.write(struct.pack(">I", pages))

    def _rows(self, what: str, where: str = "1") -> Iterator[Any]:
        """Yield rows in the order of their first column, an id, as far as they can be read."""
        query, last = f"SELECT {what} WHERE id > ? AND {where} ORDER BY id", -1
        address = self.path.absolute().as_uri() + self._options
        with contextlib.closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as db:
            # A cursor reads one row ahead, so an error hides the last good one. Ask for it alone.
            for limit in ("", " LIMIT 1"):
                try:
                    for row in db.execute(query + limit, (last,)):
                        last = row[0]
                        yield row
                    return
                except sqlite3.Error:
                    self.cut = True
