"""Watching a stream of frames: its rate, its continuity and its latency."""

import math
import time
from collections import deque
from typing import Any

from sfr_ros.core.block import Block
from sfr_ros.core.continuity import Continuity, Place
from sfr_ros.ros.health import Health

#: A frame is late if it is this many nanoseconds older than the freshest of the last seconds.
_LATE = 200e6
_SILENT_SECONDS = 1.0


class Flow:
    """Reports what happens to a stream. ``place`` and ``report`` may run on different threads."""

    def __init__(self, health: Health) -> None:
        self._health, self._continuity = health, Continuity()
        self._frames = self._reported = 0
        self._reported_at = self._heard_at = time.monotonic()
        self._duration = self._latency = 0.0
        self._freshest = deque([math.inf], maxlen=10)
        for kind in ("gaps", "lost_samples"):
            health.count(kind, 0)

    def place(self, block: Block, now: int) -> Place:
        """Classify a frame that arrived at ``now`` nanoseconds, and count what is wrong with it."""
        place, duration = self._continuity.place(block), len(block.audio) / block.sample_rate
        self._frames += 1
        if place is not Place.NEXT:
            self._count(place, block)
        if place.stale:
            return place
        if duration != self._duration:
            if self._duration:
                self._health.count("block_size_changes")
            self._duration = duration
        if block.stamp:
            # Against the best recent latency, so that a bag's old stamps or a skewed clock pass.
            self._latency = now - block.stamp - duration * 1e9
            if self._latency < self._freshest[-1]:
                self._freshest[-1] = self._latency
            if self._latency > min(self._freshest) + _LATE:
                self._health.event("late", f"Frames are late: {self._latency / 1e6:.0f} ms old.")
        return place

    def report(self, silence: str | None) -> dict[str, Any]:
        """Return the figures since the last call. Show ``silence`` if frames have stopped."""
        now, frames = time.monotonic(), self._frames
        rate = (frames - self._reported) / max(now - self._reported_at, 1e-3)
        if frames > self._reported:
            self._heard_at = now
            self._freshest.append(math.inf)
        self._reported, self._reported_at = frames, now
        silent = now - self._heard_at > _SILENT_SECONDS + 2 * self._duration
        self._health.waiting("silent", silence if silent else None)
        return {"frames": frames, "frame_rate_hz": rate, "latency_ms": self._latency / 1e6}

    def _count(self, place: Place, block: Block) -> None:
        health, first = self._health, block.first_sample
        if place is Place.GAP:
            health.count("lost_samples", self._continuity.missing)
            health.event("gaps", f"A gap: lost {self._continuity.missing} samples before {first}.")
        elif place is Place.RESTART:
            health.event("restarts", f"The stream jumped back to sample {first}. History is reset.")
            self._freshest.extend([math.inf] * 10)
        elif place is Place.REPEATED:
            health.event("repeated", f"Dropped a repeated frame at sample {first}.")
        elif place is Place.OUT_OF_ORDER:
            health.event(
                "out_of_order", f"Dropped a frame that came out of order, at sample {first}."
            )
