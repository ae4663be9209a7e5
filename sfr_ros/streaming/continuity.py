"""Judging each block's place in a stream from its sample counter."""

from collections import deque
from enum import Enum

from sfr_ros.util.block import Block

#: A block from further back than either of these is a jump back, not a straggler.
_STRAGGLER_SECONDS = 0.5
_STRAGGLER_BLOCKS = 16
#: A block that begins where a gap ended is a repeat, unless it is this many blocks old.
_RESUMED_BLOCKS = 3
_KEPT_GAPS = 64


class Place(Enum):
    """Where a block stands relative to those before it."""

    FIRST = "first"
    NEXT = "next"
    GAP = "gap"
    RESTART = "restart"
    REPEATED = "repeated"
    OUT_OF_ORDER = "out_of_order"

    @property
    def stale(self) -> bool:
        """Whether the stream has already moved past this block."""
        return self is Place.REPEATED or self is Place.OUT_OF_ORDER


class Continuity:
    """Follows a stream's counter. After a GAP, ``missing`` is its length in samples."""

    def __init__(self) -> None:
        self.missing = 0
        # The first sample of the stream, of its latest block, and of the next. None has come yet.
        self._start = self._latest = self._expected = -1
        self._gaps: deque[range] = deque(maxlen=_KEPT_GAPS)

    def place(self, block: Block) -> Place:
        """Classify ``block`` and, unless it is stale, move on past it."""
        first = block.first_sample
        if first == self._expected:
            place = Place.NEXT
        elif self._expected < 0:
            place = Place.FIRST
            self._start = first
        elif first > self._expected:
            place = Place.GAP
            self.missing = first - self._expected
            self._gaps.append(range(self._expected, first))
        elif first == self._latest:
            return Place.REPEATED
        elif self._jumped_back(block):
            place = Place.RESTART
            self._start = first
            self._gaps.clear()
        else:
            awaited = any(first in gap for gap in self._gaps)
            return Place.OUT_OF_ORDER if awaited else Place.REPEATED
        self._latest = first
        self._expected = first + len(block.audio)
        return place

    def _jumped_back(self, block: Block) -> bool:
        """Whether an earlier ``block`` starts the stream again, as a looped bag does."""
        first = block.first_sample
        size = len(block.audio)
        distance = self._latest - first
        # A bag that follows other frames begins where the latest gap ended.
        after_gap = bool(self._gaps) and first == self._gaps[-1].stop
        resumed = after_gap and distance >= _RESUMED_BLOCKS * size
        furthest = min(_STRAGGLER_SECONDS * block.sample_rate, _STRAGGLER_BLOCKS * size)
        return first <= self._start or resumed or distance > furthest
