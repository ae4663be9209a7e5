"""What ``selection`` learns from ``mic_frames``: failed channels and the latest sound."""

import threading
from typing import NamedTuple

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.errors import FrameError
from sfr_ros.core.model.scene import LEARN_SECONDS, TEST_SECONDS
from sfr_ros.core.stream.channel_watch import ChannelWatch
from sfr_ros.core.stream.continuity import Continuity, Place
from sfr_ros.core.stream.driven import NoiseAlone
from sfr_ros.core.stream.recent_frames import RecentFrames
from sfr_ros.io.messages.clouds import CloudDecoder

#: Audio is fresh once this many seconds of it are new.
_FRESH_SECONDS = 2 * TEST_SECONDS
_NEEDED_SECONDS = LEARN_SECONDS + TEST_SECONDS


class _Layout(NamedTuple):
    microphones: int
    sample_rate: float


class InputMonitor:
    """Takes frames on one thread and answers on another."""

    def __init__(self) -> None:
        self.frame_id = ""
        self.stamp = 0
        self._watch = ChannelWatch()
        self._decoder = CloudDecoder()
        self._continuity = Continuity()
        self._lock = threading.Lock()
        self._recent = RecentFrames(_NEEDED_SECONDS)
        self._layout = _Layout(0, 0.0)
        #: The sample at which ``fresh_audio`` last ended.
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
        heard, _ = block.split()
        noise = self._noise.process(block)
        layout = _Layout(heard.shape[1], block.sample_rate)
        knows_paths = self._noise.paths is not None
        with self._lock:
            self._watch.add(heard, block.sample_rate, noise if knows_paths else None)
            if place is not Place.NEXT or layout != self._layout:
                self._recent.clear()
                self._layout = layout
                self._taken = 0
            self.frame_id, self.stamp = block.frame_id, block.stamp
            self._recent.add(Block(noise, block.sample_rate, block.first_sample))

    def failed(self, microphones: int) -> tuple[int, ...]:
        """Return the dead or non-finite channels, if the frames have this many."""
        with self._lock:
            return self._watch.verdict.failed if self._layout.microphones == microphones else ()

    def fresh_audio(self, microphones: int, sample_rate: float) -> np.ndarray | None:
        """Return enough unbroken audio to learn and test on, once a good part of it is new."""
        with self._lock:
            if self._layout != (microphones, np.float32(sample_rate)):
                return None
            newest = self._recent.newest
            if newest is None or self._recent.seconds < _NEEDED_SECONDS:
                return None
            if newest.end - self._taken < _FRESH_SECONDS * sample_rate:
                return None
            self._taken = newest.end
            audio = self._recent.last(_NEEDED_SECONDS)
        return audio.audio.astype(float) if audio else None
