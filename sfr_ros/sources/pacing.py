"""Playing a recording or a simulation in real time."""

import time
from collections.abc import Callable

from sfr_ros.util.block import Block


class Pacer:
    """Holds each frame until its last sample is due, by a steady clock."""

    def __init__(self, now: Callable[[], int]) -> None:
        self._now = now
        self._origin: Block | None = None
        self._started = 0.0
        self._expected = 0

    def restart(self) -> None:
        """Let the next frame begin at the present moment, as after a pause."""
        self._origin = None

    def wait(self, frame: Block) -> int:
        """Sleep until ``frame`` is due, and return the time of its first sample."""
        origin = self._origin
        if (
            origin is None
            or frame.first_sample < self._expected
            or frame.sample_rate != origin.sample_rate
        ):
            origin = self._origin = frame._replace(stamp=self._now())
            self._started = time.monotonic()
        self._expected = frame.end
        due = self._started + (frame.end - origin.first_sample) / frame.sample_rate
        if (remaining := due - time.monotonic()) > 0:
            time.sleep(remaining)
        return origin.time_of(frame.first_sample)
