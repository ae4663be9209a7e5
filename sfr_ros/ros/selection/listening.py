"""What ``selection`` learns from ``mic_frames``: failed channels and the latest sound."""

import threading
from collections import deque

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.errors import FrameError
from sfr_ros.core.model.scene import LEARN_SECONDS, TEST_SECONDS
from sfr_ros.core.stream.channels import ChannelWatch
from sfr_ros.core.stream.continuity import Continuity, Place
from sfr_ros.core.stream.driven import NoiseAlone
from sfr_ros.io.messages.clouds import CloudDecoder


class Listening:
    """Takes frames on one thread and answers on another."""

    def __init__(self) -> None:
        self.frame_id = ""
        self._watch, self._decoder, self._continuity = ChannelWatch(), CloudDecoder(), Continuity()
        self._lock = threading.Lock()
        self._recent: deque[Block] = deque()
        self._shape = (0, 0.0)
        self._taken = 0
        self._noise = NoiseAlone(None)

    def use_paths(self, paths: np.ndarray | None) -> None:
        """Take the loudspeakers' sound out by these (T, M, L) responses, from now on."""
        if not np.array_equal(paths, self._noise.paths):  # type: ignore[arg-type]
            self._noise = NoiseAlone(paths)

    def hear(self, raw: bytes) -> None:
        """Take one serialised frame. Reporting bad ones is left to ``reconstruction``."""
        try:
            block = self._decoder.decode(raw)
        except FrameError:
            return
        if (place := self._continuity.place(block)).stale:
            return
        heard, noise = block.split()[0], self._noise.process(block)
        block, shape = block._replace(audio=noise), (heard.shape[1], block.sample_rate)
        with self._lock:
            self._watch.add(
                heard, block.sample_rate, noise if self._noise.paths is not None else None
            )
            if place is not Place.NEXT or shape != self._shape:
                self._recent.clear()
                self._shape, self._taken = shape, 0
            self.frame_id = block.frame_id
            self._recent.append(block)
            while block.end - self._recent[0].end >= self._needed():
                self._recent.popleft()

    def failed(self, microphones: int) -> tuple[int, ...]:
        """Return the dead or non-finite channels, if the frames have this many."""
        with self._lock:
            return self._watch.failed if self._shape[0] == microphones else ()

    def fresh_audio(self, microphones: int, sample_rate: float) -> np.ndarray | None:
        """Return enough unbroken audio to learn and test on, once a good part of it is new."""
        with self._lock:
            if self._shape != (microphones, np.float32(sample_rate)):
                return None
            start, end = self._recent[0].first_sample, self._recent[-1].end
            if end - start < self._needed() or end - self._taken < 2 * TEST_SECONDS * sample_rate:
                return None
            self._taken, blocks = end, list(self._recent)
        return np.concatenate([block.audio for block in blocks])[-self._needed() :].astype(float)

    def _needed(self) -> int:
        return int((LEARN_SECONDS + TEST_SECONDS) * self._shape[1])
