"""An engine as a source uses it: fed with queued drive, and read as if the paths still held."""

import math
from collections.abc import Sequence

import numpy as np

from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import Captured
from sfr_ros.sources.playout import Playout
from sfr_ros.streaming.fractional_delay import REACH, between


class FastLoop:
    """One thread feeds and collects. Another may use ``playout`` and ``advance``.

    Where the round trip has changed since the paths were measured, queued drive goes out early, as
    it does without an engine. A controller's cannot, so it is designed for the changed paths. The
    collected drive is shifted by the change, so that the measured paths hold for it.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.playout = Playout(engine.setup.loudspeakers)
        #: How far the counter of ``playout`` is ahead of the engine's position.
        self.offset = 0
        self._fed = 0
        self._delays = np.zeros(engine.setup.loudspeakers)
        # The latest samples as they came, and how many of those have not been passed on yet.
        self._recent: Captured | None = None
        self._held = 0

    def advance(self, samples: Sequence[float]) -> None:
        """Take each loudspeaker to be this many samples later than measured."""
        self.playout.advance(samples)
        self._delays = np.array(samples, float)

    def feed(self, ahead: int) -> None:
        """Give the engine the queued drive of its next ``ahead`` samples."""
        now = self.engine.status().position
        first = max(self._fed, now)
        self._fed = max(now + ahead, first)
        if first < self._fed:
            _, drive = self.playout.take(first + self.offset, self._fed - first)
            if drive.any():
                self.engine.queue(first, drive)

    def collect(self, count: int) -> Captured | None:
        """Return about ``count`` samples, once there are that many."""
        heard = self.engine.collect(count)
        if heard is None or not (self._held or self._delays.any()):
            self._recent = heard or self._recent
            return heard
        return self._shifted(heard, self._delays)

    def _shifted(self, heard: Captured, delays: np.ndarray) -> Captured | None:
        """Delay the drives. Interpolating them needs a few later samples, so those wait."""
        waiting = max(REACH - math.floor(delays.min()), 0) if delays.any() else 0
        reach_back = max(REACH + math.ceil(delays.max()), 0)
        recent = self._recent
        if recent is None or recent.position + len(recent.audio) != heard.position:
            recent = heard._replace(audio=heard.audio[:0], flagged=False)
            self._held = 0
        flagged = heard.flagged or (recent.flagged and self._held > 0)
        past = recent.audio[max(len(recent.audio) - reach_back - self._held, 0) :]
        silence = np.zeros((reach_back + self._held - len(past), past.shape[1]), np.float32)
        audio = np.concatenate([silence, past, heard.audio])
        early = self._held
        count = max(early + len(heard.audio) - waiting, 0)
        self._held = early + len(heard.audio) - count
        oldest = heard.position - early - reach_back
        self._recent = Captured(audio, oldest, 0, flagged and not count)
        if not count:
            return None
        shifted = audio[reach_back : reach_back + count].copy()
        if delays.any():
            for column, delay in enumerate(delays, self.engine.setup.inputs):
                shifted[:, column] = between(audio[:, column], reach_back - delay, count)
        start = heard.start - round(1e9 * early / self.engine.setup.sample_rate)
        return Captured(shifted, heard.position - early, start, flagged)
