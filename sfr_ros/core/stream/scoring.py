"""Scoring a stream of estimates against a stream of the truth."""

from collections import deque

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.levels import decibels


class Score:
    """Pairs blocks by their counters, ``horizon`` samples apart. Both streams run forward.

    While targets move, the two streams briefly differ in them, and those blocks are left out.
    """

    def __init__(self, horizon: int = 0) -> None:
        self.estimates: deque[Block] = deque()
        self.truths: deque[Block] = deque()
        #: The latest scored (estimate, true audio) pairs.
        self.recent: deque[tuple[Block, np.ndarray]] = deque(maxlen=256)
        self.blocks = 0
        self._horizon = horizon
        self._total = np.zeros(3)

    @property
    def nmse_db(self) -> float | None:
        """The error over everything scored so far."""
        return _ratio(self._total)

    @property
    def expected_db(self) -> float | None:
        """What the estimates' ``expected_error`` said of that."""
        return _ratio(self._total[::-1])

    def update(self) -> tuple[float, float] | None:
        """Score the estimates whose truth has come, and return their true and expected NMSE."""
        sums = np.zeros(3)
        while self.estimates and self.truths:
            estimate = self.estimates[0]
            start, stop = estimate.first_sample + self._horizon, estimate.end + self._horizon
            if self.truths[-1].end < stop:
                break
            self.estimates.popleft()
            while self.truths[0].end <= start:
                self.truths.popleft()
            truth = self._truth(estimate, start, stop)
            if truth is not None:
                power = np.sum(truth**2, axis=0)
                expected = 0 if estimate.expected_error is None else power @ estimate.expected_error
                sums += np.sum((estimate.audio - truth) ** 2), power.sum(), expected
                self.recent.append((estimate, truth))
                self.blocks += 1
        self._total += sums
        true, said = _ratio(sums), _ratio(sums[::-1])
        return None if true is None or said is None else (true, said)

    def _truth(self, estimate: Block, start: int, stop: int) -> np.ndarray | None:
        parts, index = [], 0
        while start < stop:
            block = self.truths[index]
            if block.first_sample > start or not block.same_points(estimate):
                return None
            parts.append(block.audio[start - block.first_sample : stop - block.first_sample])
            start, index = block.end, index + 1
        return np.concatenate(parts)


def _ratio(sums: np.ndarray) -> float | None:
    return float(decibels(sums[0] / sums[1])) if sums[1] else None
