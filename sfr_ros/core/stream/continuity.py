"""Judging each block's place in a stream from its sample counter."""

from collections import deque
from enum import Enum

from sfr_ros.core.block import Block

#: A block from further back than either of these is a jump back, not a straggler.
_STRAGGLER_SECONDS, _STRAGGLER_BLOCKS = 0.5, 16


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
        self._start = self._latest = self._expected = -1
        self._gaps: deque[range] = deque(maxlen=64)

    def place(self, block: Block) -> Place:
        """Classify ``block`` and, unless it is stale, move on past it."""
        first = block.first_sample
        if first == self._expected:
            self._latest, self._expected = first, first + len(block.audio)
            return Place.NEXT
        if self._expected < 0:
            place, self._start = Place.FIRST, first
        elif first > self._expected:
            place, self.missing = Place.GAP, first - self._expected
            self._gaps.append(range(self._expected, first))
        elif first == self._latest:
            return Place.REPEATED
        elif self._jumped_back(block):
            place, self._start = Place.RESTART, first
            self._gaps.clear()
        else:
            awaited = any(first in gap for gap in self._gaps)
            return Place.OUT_OF_ORDER if awaited else Place.REPEATED
        self._latest, self._expected = first, block.end
        return place

    def _jumped_back(self, block: Block) -> bool:
        """Whether an earlier ``block`` starts the stream again, as a looped bag does."""
        first, size = block.first_sample, len(block.audio)
        distance = self._latest - first
        # A bag that follows other frames begins where the latest gap ended.
        resumed = bool(self._gaps) and first == self._gaps[-1].stop and distance >= 3 * size
        furthest = min(_STRAGGLER_SECONDS * block.sample_rate, _STRAGGLER_BLOCKS * size)
        return first <= self._start or resumed or distance > furthest
