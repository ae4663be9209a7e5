"""How far one run's output is from an earlier one's, with neither held in memory."""

from collections.abc import Iterable

import numpy as np

from sfr_ros.util.levels import decibels


class Comparison:
    """Compares (N, P) parts with the ``earlier`` ones, which may be cut up differently."""

    def __init__(self, earlier: Iterable[np.ndarray], targets: int) -> None:
        self._earlier = iter(earlier)
        self._waiting = np.zeros((0, targets))
        self._difference, self._power = np.zeros((2, targets))
        self._samples = self._earlier_samples = 0

    def add(self, part: np.ndarray) -> None:
        """Take the next part of this run."""
        while len(self._waiting) < len(part) and (more := next(self._earlier, None)) is not None:
            self._waiting = np.vstack([self._waiting, more])
            self._earlier_samples += len(more)
        then, self._waiting = np.split(self._waiting, [len(part)])
        self._difference += np.sum((part[: len(then)] - then) ** 2, axis=0)
        self._power += np.sum(then**2, axis=0)
        self._samples += len(part)

    def lengths(self) -> tuple[int, int]:
        """Return the samples of this run and of the earlier one, once this one has ended."""
        self._earlier_samples += sum(map(len, self._earlier))
        return self._samples, self._earlier_samples

    @property
    def difference_db(self) -> np.ndarray:
        """(P,), the power of the difference over that of the earlier run."""
        return decibels(self._difference / (self._power + 1e-30))
