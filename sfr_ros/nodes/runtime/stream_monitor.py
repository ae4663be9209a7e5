"""Watching a stream of frames: its rate, its continuity, its latency and its channels."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from sfr_ros.nodes.runtime.health import Health
from sfr_ros.quality.channels.findings import (
    Fault,
    Finding,
    channels_with,
    describe_finding,
    failed_channels,
)
from sfr_ros.streaming.continuity import Continuity, Place
from sfr_ros.util.block import Block

#: A frame is late if it is this many nanoseconds older than the freshest of the last reports.
_LATE = 200e6
_KEPT_REPORTS = 10
#: Stamps that are always older than this many nanoseconds are on another clock, as a bag's are.
_OTHER_CLOCK = 5e9
#: The stream has stopped after this many seconds with no frame, plus the time of two frames.
_SILENT_SECONDS = 1.0
_NEXT = Place.NEXT


class _Latency:
    """In nanoseconds. It is judged against the recent best, so that old or skewed stamps pass."""

    def __init__(self) -> None:
        self.latest = math.nan
        self.forget()

    def forget(self) -> None:
        self._best_of_reports: deque[float] = deque(maxlen=_KEPT_REPORTS)
        self._best_before_report = math.inf
        self._best_since_report = math.inf

    def excess(self, latency: float) -> float:
        """Note a frame's latency, and return how far it is above the recent best."""
        self.latest = latency
        if latency < self._best_since_report:
            self._best_since_report = latency
        if latency <= _LATE:
            return 0.0
        return latency - min(self._best_since_report, self._best_before_report)

    def close_report(self) -> None:
        self._best_of_reports.append(self._best_since_report)
        self._best_since_report = math.inf
        self._best_before_report = min(self._best_of_reports, default=math.inf)

    @property
    def ahead(self) -> bool:
        return self.latest < -_LATE

    @property
    def milliseconds(self) -> float:
        if self.ahead or self._best_before_report > _OTHER_CLOCK:
            return math.nan
        # /clock ticks in steps, so a frame can seem a little early.
        return max(self.latest, 0.0) / 1e6


class StreamMonitor:
    """Reports what happens to a stream. ``admit`` and ``report`` may run on different threads."""

    def __init__(self, health: Health) -> None:
        #: Whether frames had stopped at the last ``report``.
        self.has_stopped = False
        self._health = health
        self._continuity = Continuity()
        self._latency = _Latency()
        self._frames = 0
        self._frames_reported = 0
        self._reported_at = self._heard_at = time.monotonic()
        self._frame_nanoseconds = 0.0
        for kind in ("gaps", "lost_samples"):
            health.count(kind, 0)

    def admit(self, block: Block, now: int) -> bool:
        """Count what is wrong with a frame that came at ``now`` ns. Return whether it is new."""
        place = self._continuity.place(block)
        self._frames += 1
        if place is not _NEXT:
            self._count(place, block)
            if place.stale:
                return False
        duration = 1e9 * len(block.audio) / block.sample_rate
        if duration != self._frame_nanoseconds:
            if self._frame_nanoseconds:
                self._health.count("block_size_changes")
            self._frame_nanoseconds = duration
        if not (block.stamp and now):
            self._latency.latest = math.nan
        elif (excess := self._latency.excess(now - block.stamp - duration)) > _LATE:
            self._health.event("late", f"Frames are late, by {excess / 1e6:.0f} ms.")
        return True

    def report(self, silence: str | None) -> dict[str, Any]:
        """Return the figures since the last call. Show ``silence`` if frames have stopped."""
        now = time.monotonic()
        frames = self._frames
        rate = (frames - self._frames_reported) / max(now - self._reported_at, 1e-3)
        if frames > self._frames_reported:
            self._heard_at = now
            self._latency.close_report()
        self._frames_reported = frames
        self._reported_at = now
        stopped = now - self._heard_at > _SILENT_SECONDS + 2 * self._frame_nanoseconds / 1e9
        self.has_stopped = stopped
        self._health.waiting("silent", silence if stopped else None)
        text = "Stamps are ahead of this node's clock. Check use_sim_time, or synchronise clocks."
        self._health.condition(
            "stamps_ahead", text if self._latency.ahead and not stopped else None
        )
        return {"frames": frames, "frame_rate_hz": rate, "latency_ms": self._latency.milliseconds}

    def _count(self, place: Place, block: Block) -> None:
        health = self._health
        first = block.first_sample
        if place is Place.GAP:
            health.count("lost_samples", self._continuity.missing)
            health.event("gaps", f"A gap: lost {self._continuity.missing} samples before {first}.")
        elif place is Place.RESTART:
            health.event("restarts", f"The stream jumped back to sample {first}. History is reset.")
            self._latency.forget()
        elif place is Place.REPEATED:
            health.event("repeated", f"Dropped a repeated frame at sample {first}.")
        elif place is Place.OUT_OF_ORDER:
            text = f"Dropped a frame that came out of order, at sample {first}."
            health.event("out_of_order", text)


def report_channels(
    health: Health, findings: Sequence[Finding], sources: Sequence[int] = ()
) -> dict[str, Any]:
    """Show what is wrong with the channels, whose map is ``sources``, and return them."""
    for fault in Fault:
        texts = [describe_finding(each, sources) for each in findings if each.fault is fault]
        health.condition(f"channels_{fault.value}", " ".join(texts))
    return {
        "failed_channels": tuple(failed_channels(findings)),
        "noisy_channels": tuple(channels_with(findings, Fault.NOISY)),
        "clipped_channels": tuple(channels_with(findings, Fault.CLIPPED)),
        "offset_channels": tuple(channels_with(findings, Fault.OFFSET)),
    }
