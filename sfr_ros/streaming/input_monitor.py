"""What a design must follow in a stream of frames: failed channels and the latest sound."""

import threading
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.convolution.driven import NoiseAlone
from sfr_ros.estimator.model.scene import LEARN_SECONDS, TEST_SECONDS
from sfr_ros.estimator.problem import Problem
from sfr_ros.quality.channels.watch import ChannelWatch
from sfr_ros.streaming.continuity import Continuity, Place
from sfr_ros.streaming.recent_frames import RecentFrames
from sfr_ros.util.block import Block

#: Audio is fresh once this many seconds of it are new.
_FRESH_SECONDS = 2 * TEST_SECONDS
_NEEDED_SECONDS = LEARN_SECONDS + TEST_SECONDS


class Layout(NamedTuple):
    """What the frames hold."""

    microphones: int
    sample_rate: float


class InputMonitor:
    """Takes frames on one thread and answers on another."""

    def __init__(self) -> None:
        self.frame_id = ""
        self.stamp = 0
        self._watch = ChannelWatch(kept_seconds=0)
        self._continuity = Continuity()
        self._lock = threading.Lock()
        self._recent = RecentFrames(_NEEDED_SECONDS)
        self.layout = Layout(0, 0.0)
        #: The sample at which ``fresh_audio`` last ended.
        self._taken = 0
        self._noise = NoiseAlone(None)

    def follow(self, problem: Problem) -> None:
        """Take the frames to be of this problem's array and loudspeakers, from now on."""
        self._watch.array = problem.array
        paths = problem.paths.responses if problem.paths else None
        if not np.array_equal(paths, self._noise.paths):  # type: ignore[arg-type]
            self._noise = NoiseAlone(paths)

    def hear(self, block: Block) -> None:
        """Take the next frame."""
        if (place := self._continuity.place(block)).stale:
            return
        heard, _ = block.split()
        noise = self._noise.process(block)
        layout = Layout(heard.shape[1], block.sample_rate)
        knows_paths = self._noise.paths is not None
        with self._lock:
            self._watch.add(heard, block.sample_rate, noise if knows_paths else None)
            if place is not Place.NEXT or layout != self.layout:
                self._recent.clear()
                self.layout = layout
                self._taken = 0
            self.frame_id, self.stamp = block.frame_id, block.stamp
            self._recent.add(Block(noise, block.sample_rate, block.first_sample))

    def failed(self, microphones: int) -> tuple[int, ...]:
        """Return the failed channels, if the frames have this many."""
        with self._lock:
            failed = self._watch.verdict.failed
            fits = self.layout.microphones == microphones and len(failed) < microphones
        return failed if fits else ()

    def fresh_audio(self, microphones: int, sample_rate: float) -> np.ndarray | None:
        """Return enough unbroken audio to learn and test on, once a good part of it is new."""
        with self._lock:
            if self.layout != (microphones, np.float32(sample_rate)):
                return None
            newest = self._recent.newest
            if newest is None or self._recent.seconds < _NEEDED_SECONDS:
                return None
            if newest.end - self._taken < _FRESH_SECONDS * sample_rate:
                return None
            self._taken = newest.end
            audio = self._recent.last(_NEEDED_SECONDS)
        return audio.audio.astype(float) if audio else None
