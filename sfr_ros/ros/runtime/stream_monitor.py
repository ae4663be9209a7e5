"""Watching a stream of frames: its rate, its continuity, its latency and its channels."""

import math
import time
from collections import deque
from typing import Any

from sfr_ros.core.block import Block
from sfr_ros.core.stream.channels import ChannelWatch, name_channels
from sfr_ros.core.stream.continuity import Continuity, Place
from sfr_ros.ros.runtime.health import Health

#: A frame is late if it is this many nanoseconds older than the freshest of the last seconds.
_LATE = 200e6
_SILENT_SECONDS = 1.0
_NEXT = Place.NEXT


class StreamMonitor:
    """Reports what happens to a stream. ``admit`` and ``report`` may run on different threads."""

    def __init__(self, health: Health) -> None:
        self._health, self._continuity = health, Continuity()
        self._frames = self._reported = 0
        self._reported_at = self._heard_at = time.monotonic()
        self._duration = self._latency = 0.0
        # The least latency since the last report, in each of the last reports, and in them all.
        self._freshest = self._usual = math.inf
        self._recent: deque[float] = deque(maxlen=10)
        for kind in ("gaps", "lost_samples"):
            health.count(kind, 0)

    def admit(self, block: Block, now: int) -> bool:
        """Count what is wrong with a frame that came at ``now`` ns. Return whether it is new."""
        place, duration = self._continuity.place(block), 1e9 * len(block.audio) / block.sample_rate
        self._frames += 1
        if place is not _NEXT:
            self._count(place, block)
            if place.stale:
                return False
        if duration != self._duration:
            if self._duration:
                self._health.count("block_size_changes")
            self._duration = duration
        if block.stamp:
            # Against the best recent latency, so that a bag's old stamps or a skewed clock pass.
            latency = self._latency = now - block.stamp - duration
            if latency < self._freshest:
                self._freshest = latency
            if latency > self._freshest + _LATE or latency > self._usual + _LATE:
                self._health.event("late", f"Frames are late: {latency / 1e6:.0f} ms old.")
        return True

    def report(self, silence: str | None) -> dict[str, Any]:
        """Return the figures since the last call. Show ``silence`` if frames have stopped."""
        now, frames = time.monotonic(), self._frames
        rate = (frames - self._reported) / max(now - self._reported_at, 1e-3)
        if frames > self._reported:
            self._heard_at = now
            self._recent.append(self._freshest)
            self._freshest, self._usual = math.inf, min(self._recent.copy(), default=math.inf)
        self._reported, self._reported_at = frames, now
        silent = now - self._heard_at > _SILENT_SECONDS + 2e-9 * self._duration
        self._health.waiting("silent", silence if silent else None)
        return {"frames": frames, "frame_rate_hz": rate, "latency_ms": self._latency / 1e6}

    def _count(self, place: Place, block: Block) -> None:
        health, first = self._health, block.first_sample
        if place is Place.GAP:
            health.count("lost_samples", self._continuity.missing)
            health.event("gaps", f"A gap: lost {self._continuity.missing} samples before {first}.")
        elif place is Place.RESTART:
            health.event("restarts", f"The stream jumped back to sample {first}. History is reset.")
            self._recent.clear()
            self._freshest = self._usual = math.inf
        elif place is Place.REPEATED:
            health.event("repeated", f"Dropped a repeated frame at sample {first}.")
        elif place is Place.OUT_OF_ORDER:
            health.event(
                "out_of_order", f"Dropped a frame that came out of order, at sample {first}."
            )


def report_channels(health: Health, watch: ChannelWatch) -> dict[str, Any]:
    """Show the failed and the clipped channels, and return them for diagnostics."""
    values = {}
    for kind, text, channels in (
        ("failed_channels", "Dead or non-finite: {}.", watch.failed),
        ("clipped_channels", "Clipped: {}. Lower the input gain.", watch.clipped),
    ):
        health.condition(kind, text.format(name_channels(channels)) if channels else None)
        values[kind] = channels
    return values
