"""The recent noise at the targets and the microphones, with the loudspeakers' sound taken out."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.model.loudspeakers import Loudspeakers, leading_silence, longest_path
from sfr_ros.core.stream.history import History
from sfr_ros.core.stream.streaming import dense_kernel, join, padded_alike, pieces


class Columns(NamedTuple):
    """Where each kind of channel lies in a row of the record, and in ``responses``."""

    targets: slice
    microphones: slice
    drive: slice


class NoiseRecord:
    """Each row is the noise alone at the targets and at the microphones, then the drive."""

    def __init__(self, speakers: Loudspeakers, sample_rate: float, length: int) -> None:
        targets = speakers.to_output.shape[1]
        points = targets + speakers.to_microphones.shape[1]
        loudspeakers = len(speakers.positions)
        self.columns = Columns(slice(targets), slice(targets, points), slice(points, None))
        #: How many of the latest rows follow each other with no break.
        self.unbroken = 0
        self._rows = np.zeros((2 * length, points + loudspeakers))
        self._end = length
        self._length = length
        self._played = History(loudspeakers, longest_path(sample_rate), np.float32)
        self.use(speakers)

    def use(self, speakers: Loudspeakers) -> None:
        """Take the loudspeakers' sound out by these paths, from now on."""
        paths = np.hstack(padded_alike(speakers.to_output, speakers.to_microphones))
        self._kernel = dense_kernel(paths, np.float32)
        self._lags = np.arange(leading_silence(paths), len(paths))
        self._paths = paths[self._lags]

    def responses(self, turns: np.ndarray) -> np.ndarray:
        """Return G_e above G_m at these radians a sample, shape (turns, P + M, L)."""
        phases = (np.outer(turns, self._lags) % (2 * np.pi)).astype(np.float32)
        real, imaginary = np.tensordot([np.cos(phases), -np.sin(phases)], self._paths, 1)
        return real + 1j * imaginary.astype(float)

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
