"""Watching real nodes, cheaply enough not to disturb them."""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import Probe

from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.util.block import Block

_NUMBERS = itertools.count()


class Bench(Probe):
    """A probe that decodes each cloud as it comes."""

    def __init__(self, folder: str) -> None:
        super().__init__(f"/bench{next(_NUMBERS)}", folder)

    def tap(self, topic: str, take: Callable[[Block, int], object]) -> None:
        """Call ``take`` with each block and the time of its arrival in nanoseconds."""
        decoder = CloudDecoder()

        def receive(raw: bytes) -> None:
            now = time.time_ns()
            take(decoder.decode(raw), now)

        self.tap_raw(topic, receive)

    def record(self, topic: str) -> list[tuple[Block, int]]:
        """Return a list that fills with (block, time of arrival)."""
        blocks: list[tuple[Block, int]] = []
        self.tap(topic, lambda *pair: blocks.append(pair))
        return blocks


@contextlib.contextmanager
def bench() -> Iterator[Bench]:
    """Yield a fresh bench, and end what it started."""
    with tempfile.TemporaryDirectory() as folder, Bench(folder) as ros:
        yield ros


def latency(block: Block, arrival: int) -> float:
    """Return the seconds from a block's last sample to its arrival."""
    return (arrival - block.time_of(block.end)) / 1e9


def lost(pairs: list[tuple[Block, int]]) -> int:
    """Return the number of blocks missing among ``pairs``."""
    first, last = pairs[0][0], pairs[-1][0]
    return (last.end - first.first_sample) // len(first.audio) - len(pairs)


def cpu_seconds(pid: int) -> float:
    """Return the time that all threads of a process have run."""
    files = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9
