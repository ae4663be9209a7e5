"""The last seconds of a stream."""

import threading
from collections import deque

import numpy as np

from sfr_ros.util import limits
from sfr_ros.util.block import Block


class RecentFrames:
    """Keeps at least ``seconds`` of frames. One thread may add them while another reads.

    They are joined across a gap, so whoever needs unbroken audio calls ``clear`` at one.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._lock = threading.Lock()
        self._frames: deque[Block] = deque()
        self._samples = 0

    @property
    def newest(self) -> Block | None:
        """The frame that came last."""
        with self._lock:
            return self._frames[-1] if self._frames else None

    @property
    def seconds(self) -> float:
        """How much it holds."""
        with self._lock:
            return self._samples / self._frames[-1].sample_rate if self._frames else 0.0

    def add(self, frame: Block) -> None:
        """Take the next frame. One of another kind starts it anew."""
        with self._lock:
            if self._frames and _kind(frame) != _kind(self._frames[-1]):
                self._keep(0)
            self._frames.append(frame)
            self._samples += len(frame.audio)
            self._keep(self._seconds * frame.sample_rate)

    def clear(self) -> None:
        """Forget every frame."""
        self.keep_only(0)

    def keep_only(self, seconds: float) -> None:
        """Forget what is older."""
        with self._lock:
            if self._frames:
                self._keep(seconds * self._frames[-1].sample_rate)

    def last(self, seconds: float) -> Block | None:
        """Return up to this much as one block, as it came."""
        with self._lock:
            frames = list(self._frames)
        if not frames:
            return None
        count = round(seconds * frames[-1].sample_rate)
        newest_first = np.cumsum([len(frame.audio) for frame in reversed(frames)])
        needed = int(np.searchsorted(newest_first, count)) + 1
        audio = np.concatenate([frame.audio for frame in frames[-needed:]])[-count:]
        return frames[-1]._replace(audio=audio, first_sample=frames[-1].end - len(audio))

    def last_sound(self, seconds: float) -> Block | None:
        """Return the same, with what is no sound set to zero."""
        frames = self.last(seconds)
        if frames is None:
            return None
        audio = np.where(np.abs(frames.audio) < limits.PRESSURE, frames.audio, 0)
        return frames._replace(audio=audio.astype(np.float32))

    def _keep(self, samples: float) -> None:
        while self._frames and self._samples - len(self._frames[0].audio) >= samples:
            self._samples -= len(self._frames.popleft().audio)


def _kind(frame: Block) -> tuple[float, int, int, int]:
    return frame.sample_rate, frame.audio.shape[1], frame.loudspeakers, frame.upstream
