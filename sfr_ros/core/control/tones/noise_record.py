"""The recent noise at the targets and the microphones, with the loudspeakers' sound taken out."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.model.loudspeakers import Loudspeakers
from sfr_ros.core.stream.history import History
from sfr_ros.core.stream.streaming import dense_kernel, join, padded_alike, pieces


class Columns(NamedTuple):
    """Where each kind of channel lies in a row of the record, and in ``responses``."""

    targets: slice
    microphones: slice
    drive: slice


class NoiseRecord:
    """Each row is the noise alone at the targets and at the microphones, then the drive."""

    def __init__(self, speakers: Loudspeakers, length: int) -> None:
        targets = speakers.to_output.shape[1]
        points = targets + speakers.to_microphones.shape[1]
        loudspeakers = len(speakers.positions)
        self.columns = Columns(slice(targets), slice(targets, points), slice(points, None))
        #: How many of the latest rows follow each other with no break.
        self.unbroken = 0
        self._rows = np.zeros((2 * length, points + loudspeakers))
        self._end = length
        self._length = length
        self._played = History(loudspeakers, limits.WINDOW - 1, np.float32)
        self.use(speakers)

    def use(self, speakers: Loudspeakers) -> None:
        """Take the loudspeakers' sound out by these paths, from now on."""
        self._paths = np.hstack(padded_alike(speakers.to_output, speakers.to_microphones))
        self._kernel = dense_kernel(self._paths, np.float32)

    def responses(self, turns: np.ndarray) -> np.ndarray:
        """Return G_e above G_m at these radians a sample, shape (turns, P + M, L)."""
        delays = np.exp(-1j * np.outer(turns, np.arange(len(self._paths))))
        return np.tensordot(delays, self._paths, 1)

    def add(self, pressure: Block, frame: Block | None) -> bool:
        """Store a block and the frame that it was made from. Return whether they can be trusted."""
        if frame is None or len(frame.audio) != len(pressure.audio):
            return False
        rows = np.concatenate([pressure.audio, frame.audio], axis=1, dtype=float)
        if rows.shape[1] != self._rows.shape[1] or not np.abs(rows).max() < limits.PRESSURE:
            return False
        added = []
        for piece in pieces(frame.split()[1].T):
            self._played.push(piece)
            added.append(self._kernel.apply(self._played))
        rows[:, : self.columns.drive.start] -= join(added).T
        self._append(rows[-self._length :])
        self.unbroken += len(rows)
        return pressure.variance is None or bool(pressure.variance.max() < 1)

    def rows(self) -> np.ndarray:
        """Return the whole record, oldest row first."""
        return self._rows[self._end - self._length : self._end]

    def interrupt(self) -> None:
        """Note that the next row does not follow the last."""
        self.unbroken = 0

    def forget_drive(self) -> None:
        """Take the loudspeakers to have been silent so far, as after a gap."""
        self._played.clear()

    def _append(self, rows: np.ndarray) -> None:
        if self._end + len(rows) > len(self._rows):
            self._rows[: self._length] = self.rows()
            self._end = self._length
        self._rows[self._end : self._end + len(rows)] = rows
        self._end += len(rows)
