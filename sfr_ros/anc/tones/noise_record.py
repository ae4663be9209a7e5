"""The recent noise at the targets and the microphones, with the loudspeakers' sound taken out."""

from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.convolution.history import History
from sfr_ros.estimator.convolution.stream import dense_kernel, join, padded_alike, pieces
from sfr_ros.estimator.model.loudspeakers import Loudspeakers, leading_silence, longest_path
from sfr_ros.util import limits
from sfr_ros.util.block import Block

#: A survey gets this many seconds, in which it tells tones 2 Hz apart, of this many microphones.
_SURVEY_SECONDS = 4.0
_SURVEY_MICROPHONES = 4


class Columns(NamedTuple):
    """Where each kind of channel lies in a row of the record, and in ``responses``."""

    targets: slice
    microphones: slice
    drive: slice


class _Rows:
    """The latest ``length`` rows. There is room for as many again, so they are seldom moved."""

    def __init__(self, length: int, columns: int) -> None:
        self._length = length
        self._values = np.zeros((2 * length, columns))
        self._end = length

    def latest(self) -> np.ndarray:
        return self._values[self._end - self._length : self._end]

    def append(self, rows: np.ndarray) -> None:
        rows = rows[-self._length :]
        if self._end + len(rows) > len(self._values):
            self._values[: self._length] = self.latest()
            self._end = self._length
        self._values[self._end : self._end + len(rows)] = rows
        self._end += len(rows)


class NoiseRecord:
    """Each row is the noise alone at the targets and at the microphones, then the drive."""

    def __init__(self, speakers: Loudspeakers, sample_rate: float, length: int) -> None:
        targets = speakers.to_output.shape[1]
        points = targets + speakers.to_microphones.shape[1]
        loudspeakers = len(speakers.positions)
        self.columns = Columns(slice(targets), slice(targets, points), slice(points, None))
        #: How many of the latest rows follow each other with no break.
        self.unbroken = 0
        #: Each column's DC, as it was last noted.
        self.offsets = np.zeros(points + loudspeakers)
        self._rows = _Rows(length, points + loudspeakers)
        self._surveyed = np.arange(targets, points, -((targets - points) // _SURVEY_MICROPHONES))
        self._survey_rows = _Rows(round(_SURVEY_SECONDS * sample_rate), len(self._surveyed))
        self._played = History(loudspeakers, longest_path(sample_rate), np.float32)
        self.use(speakers)

    def use(self, speakers: Loudspeakers) -> None:
        """Take the loudspeakers' sound out by these paths, from now on."""
        paths = np.hstack(padded_alike(speakers.to_output, speakers.to_microphones))
        self._kernel = dense_kernel(paths, np.float32)
        self._lags = np.arange(leading_silence(paths), len(paths))
        self._paths = paths[self._lags]
        self.round_trip = speakers.round_trip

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
        if rows.shape[1] != len(self.offsets) or not np.abs(rows).max() < limits.PRESSURE:
            return False
        added = []
        for piece in pieces(frame.split()[1].T):
            self._played.push(piece)
            added.append(self._kernel.apply(self._played))
        rows[:, : self.columns.drive.start] -= join(added).T
        self._rows.append(rows)
        self._survey_rows.append(rows[:, self._surveyed])
        self.unbroken += len(rows)
        return pressure.variance is None or bool(pressure.variance.max() < 1)

    def rows(self) -> np.ndarray:
        """Return the whole record, oldest row first."""
        return self._rows.latest()

    def for_survey(self) -> np.ndarray:
        """Return a copy of the last few unbroken seconds at some microphones."""
        rows = self._survey_rows.latest()
        return rows[max(len(rows) - self.unbroken, 0) :].copy()

    def note_offsets(self) -> None:
        """Take the record's mean as its DC."""
        self.offsets = self.rows().mean(axis=0)

    def interrupt(self) -> None:
        """Note that the next row does not follow the last."""
        self.unbroken = 0

    def forget_drive(self) -> None:
        """Take the loudspeakers to have been silent so far, as after a gap."""
        self._played.clear()
