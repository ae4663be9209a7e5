"""Scoring a stream of estimates against a stream of the truth."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sfr_ros.util.block import Block
from sfr_ros.util.levels import decibels

_KEPT_BLOCKS = 256


@dataclass
class _Energies:
    """Sums of squares: of the true pressure, of the error, and of the error that was expected."""

    pressure: float = 0.0
    error: float = 0.0
    expected: float = 0.0
    #: The true pressure in the blocks that had an expected error. The first of a stream have none.
    judged: float = 0.0

    def add(self, estimate: Block, truth: np.ndarray) -> None:
        power = np.sum(truth**2, axis=0)
        self.pressure += float(power.sum())
        self.error += float(np.sum((estimate.audio - truth) ** 2))
        if estimate.expected_error is not None and (estimate.expected_error != 1).any():
            self.expected += float(power @ estimate.expected_error)
            self.judged += float(power.sum())

    @property
    def error_db(self) -> float:
        return float(decibels(self.error / self.pressure))

    @property
    def expected_db(self) -> float:
        return float(decibels(self.expected / self.judged)) if self.judged else 0.0


class Score:
    """Pairs blocks by their counters, ``horizon`` samples apart. Both streams run forward.

    While targets move, the two streams briefly differ in them, and those blocks are left out.
    If they ``always_move``, the estimate is scored wherever it was for.
    """

    def __init__(self, horizon: int = 0, always_move: bool = False) -> None:
        self.estimates: deque[Block] = deque()
        self.truths: deque[Block] = deque()
        #: The latest scored (estimate, true audio) pairs.
        self.recent: deque[tuple[Block, np.ndarray]] = deque(maxlen=_KEPT_BLOCKS)
        self.blocks = 0
        self._horizon = horizon
        self._always_move = always_move
        self._total = _Energies()

    @property
    def nmse_db(self) -> float | None:
        """The error over everything scored so far."""
        return self._total.error_db if self._total.pressure else None

    @property
    def expected_db(self) -> float | None:
        """What the estimates' ``expected_error`` said of that."""
        return self._total.expected_db if self._total.pressure else None

    def update(self) -> tuple[float, float] | None:
        """Score the estimates whose truth has come, and return their true and expected NMSE."""
        new = _Energies()
        while self.estimates and self.truths:
            estimate = self.estimates[0]
            start = estimate.first_sample + self._horizon
            stop = estimate.end + self._horizon
            if self.truths[-1].end < stop:
                break
            self.estimates.popleft()
            while self.truths[0].end <= start:
                self.truths.popleft()
            truth = self._truth(estimate, start, stop)
            if truth is not None:
                new.add(estimate, truth)
                self._total.add(estimate, truth)
                self.recent.append((estimate, truth))
                self.blocks += 1
        if not new.pressure:
            return None
        return new.error_db, new.expected_db

    def _truth(self, estimate: Block, start: int, stop: int) -> np.ndarray | None:
        """Return the truth for these samples, unless some is missing or for other points."""
        parts = []
        blocks = iter(self.truths)
        while start < stop:
            block = next(blocks)
            if block.first_sample > start or not (self._always_move or block.same_points(estimate)):
                return None
            parts.append(block.audio[start - block.first_sample : stop - block.first_sample])
            start = block.end
        return np.concatenate(parts)
