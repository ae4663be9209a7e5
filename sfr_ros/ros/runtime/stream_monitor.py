"""Watching a stream of frames: its rate, its continuity, its latency and its channels."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from sfr_ros.core.block import Block
from sfr_ros.core.stream.channels import SILENT, ChannelWatch, name_channels
from sfr_ros.core.stream.continuity import Continuity, Place
from sfr_ros.ros.runtime.health import Health

#: A frame is late if it is this many nanoseconds older than the freshest of the last seconds.
_LATE = 200e6
#: Stamps that are always older than this many nanoseconds are on another clock, as a bag's are.
_OTHER_CLOCK = 5e9
_SILENT_SECONDS = 1.0
_NEXT = Place.NEXT


class StreamMonitor:
    """Reports what happens to a stream. ``admit`` and ``report`` may run on different threads."""

    def __init__(self, health: Health) -> None:
        self._health, self._continuity = health, Continuity()
        self._frames = self._reported = 0
        self._reported_at = self._heard_at = time.monotonic()
        self._duration, self._latency = 0.0, math.nan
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
        if block.stamp and now:
            # Against the best recent latency, so that a bag's old stamps or a skewed clock pass.
            latency = self._latency = now - block.stamp - duration
            if latency < self._freshest:
                self._freshest = latency
            if latency > _LATE and (excess := latency - min(self._freshest, self._usual)) > _LATE:
                self._health.event("late", f"Frames are late, by {excess / 1e6:.0f} ms.")
        else:
            self._latency = math.nan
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
        ahead = self._latency < -_LATE
        text = "Stamps are ahead of this node's clock. Check use_sim_time, or synchronise clocks."
        self._health.condition("stamps_ahead", text if ahead and not silent else None)
        # /clock ticks in steps, so a frame can seem a little early.
        latency = math.nan if ahead or self._usual > _OTHER_CLOCK else max(self._latency, 0.0)
        return {"frames": frames, "frame_rate_hz": rate, "latency_ms": latency / 1e6}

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


def report_channels(
    health: Health, watch: ChannelWatch, sources: Sequence[int] = (), offset: bool = True
) -> dict[str, Any]:
    """Show what is wrong with the channels, whose map is ``sources``, and return them."""
    dead = set(watch.failed) - set(watch.noisy)
    offsets = watch.offset if offset else ()
    for kind, text, channels in (
        ("failed_channels", "Dead or non-finite: {}.", dead),
        ("noisy_channels", "Noisy: {}. Check that microphone's cable and power.", watch.noisy),
        ("clipped_channels", "Clipped: {}. Lower the input gain.", watch.clipped),
        ("offset_channels", "A DC offset on {}. Set remove_dc on mic_array.", offsets),
    ):
        health.condition(kind, text.format(name_channels(channels, sources)) if channels else None)
    health.condition("silence", SILENT if watch.silent else None)
    return {
        "failed_channels": watch.failed,
        "noisy_channels": watch.noisy,
        "clipped_channels": watch.clipped,
        "offset_channels": offsets,
    }
