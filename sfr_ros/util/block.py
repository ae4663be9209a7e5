"""The one contract between sources, nodes and files."""

from typing import NamedTuple

import numpy as np

#: Rates that differ by less than this share are the same, since a cloud holds one as float32.
_RATE_TOLERANCE = 1e-6


def same_rate(rate: float, other: float) -> bool:
    """Whether two sample rates are the same."""
    return abs(rate - other) <= _RATE_TOLERANCE * other


class Block(NamedTuple):
    """A stretch of audio and its place in a stream.

    Attributes:
        audio: (samples, channels).
        sample_rate: in Hz.
        first_sample: index of the first sample since the stream began.
        stamp: time of the first sample, in nanoseconds.
        frame_id: the frame of ``positions``.
        positions: (channels, 3) for a pressure cloud, which is in pascals. None for raw audio.
        variance: (channels,) for an estimate.
        expected_error: (channels,) for an estimate, on the sound of the moment.
        loudspeakers: how many channels after the microphones hold what was played, in full scale.
        upstream: how many channels after those are sensors near the noise.
    """

    audio: np.ndarray
    sample_rate: float
    first_sample: int
    stamp: int = 0
    frame_id: str = ""
    positions: np.ndarray | None = None
    variance: np.ndarray | None = None
    expected_error: np.ndarray | None = None
    loudspeakers: int = 0
    upstream: int = 0

    @property
    def end(self) -> int:
        """The index of the sample after the last."""
        return self.first_sample + len(self.audio)

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the microphones' audio, and the loudspeakers' drive."""
        stop = self.audio.shape[1] - self.upstream
        count = stop - self.loudspeakers
        return self.audio[:, :count], self.audio[:, count:stop]

    @property
    def upstream_audio(self) -> np.ndarray:
        """The upstream sensors' audio."""
        return self.audio[:, self.audio.shape[1] - self.upstream :]

    def without_upstream(self) -> "Block":
        """Return the block as a rig with no upstream sensors would give it."""
        if not self.upstream:
            return self
        positions = None if self.positions is None else self.positions[: -self.upstream]
        return self._replace(audio=self.audio[:, : -self.upstream], positions=positions, upstream=0)

    def same_points(self, other: "Block") -> bool:
        """Whether both blocks are pressure clouds at the same positions."""
        if self.positions is None or other.positions is None:
            return False
        return self.positions is other.positions or np.array_equal(self.positions, other.positions)

    def time_of(self, sample: float) -> int:
        """Return the time of a sample of this stream, in nanoseconds."""
        return self.stamp + round((sample - self.first_sample) * 1e9 / self.sample_rate)

    def part(self, start: int, stop: int | None = None) -> "Block":
        """Return rows ``start`` to ``stop`` as a block of their own."""
        first = self.first_sample + start
        audio = self.audio[start:stop]
        return self._replace(audio=audio, first_sample=first, stamp=self.time_of(first))
