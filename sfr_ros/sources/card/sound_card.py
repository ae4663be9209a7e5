"""A sound card as a source.

PortAudio runs in a child process. It can hang or abort when a device vanishes, and it lists
devices only when it starts, so the sure way to reopen one is a new process.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.card.clock import SampleClock
from sfr_ros.sources.card.devices import Opened, Request
from sfr_ros.sources.card.exchange import Arrival
from sfr_ros.sources.card.timing import Buffering, XrunWatch
from sfr_ros.sources.conditioning import (
    channel_map,
)
from sfr_ros.sources.source import HUSH_SECONDS, Source
from sfr_ros.streaming.resampling import Resampler
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.children import Child
from sfr_ros.util.errors import SfrError, UnavailableError

_OPENING_SECONDS = 15.0
_STALL_SECONDS = 1.0
_CLOSING_SECONDS = 0.5
#: A card loses whole periods. The clock shows one as lost from this share of it.
_LOST_FROM = 0.75


class SoundCard(Source):
    """Records without end. Call ``blocks`` again after an error to reopen the device.

    The sample counter runs on through overflows and outages, so they show as gaps. The
    loudspeakers play through the same stream, so their paths do not depend on when a block comes.
    """

    live = True
    can_play = True
    #: The module that the child process runs, and the setting that lengthens the card's buffer.
    _child_module = "sfr_ros.sources.card.portaudio"
    _buffer_setting = "block_size"

    def __init__(self, rig: Rig, now: Callable[[], int]) -> None:
        super().__init__(rig, rig.source.device)
        self._now = now
        self._wanted = rig.source.device
        # The card's rate and that of the blocks. They are known once it has been opened.
        self._card_rate = self._rate = rig.source.rate
        self.buffering = Buffering()
        self._xruns = XrunWatch()
        self._child: Child | None = None
        self._sending = threading.Lock()
        self._clock: SampleClock | None = None
        self._next = self._late = self._late_before = 0
        self._outputs = len(rig.loudspeakers) * rig.plays
        # This counter less the child's, once that is known.
        self._offset: int | None = None
        self._upsampler: tuple[object, Resampler] | None = None
        try:
            opened = self._open()
            channel_map(rig, self._channels)
        except SfrError:
            self.close()
            raise
        warn = logging.getLogger("sfr_ros").warning
        if opened.trimmed and not rig.channel_map:
            text = "'%s' hides how many channels it has. Taking the first %d: set 'channels'."
            warn(text, opened.name, len(rig.microphones))
        if opened.converted:
            warn("'%s' may resample to source.rate badly. Remove it, or use hw.", opened.name)

    def blocks(self) -> Iterator[Block]:
        """Yield audio as it arrives. Raise ``SfrError`` if the device stalls or is gone."""
        try:
            if self._child is None:
                self._open()
            while True:
                patience = _STALL_SECONDS + self.rig.block_size / self.rig.sample_rate
                yield self._placed(Arrival(*self._receive(patience)))
        finally:
            self.close()

    def play(self, drive: Block) -> None:
        """Send the block to the stream, at the card's rate."""
        if self._child is None or self._offset is None:
            self._late_before += bool(drive.audio.any())
            return
        if not same_rate(self.rig.sample_rate, self._rate):
            rates = self.rig.sample_rate, self._rate, self.rig.band[1]
            if self._upsampler is None or self._upsampler[0] != rates:
                self._upsampler = rates, Resampler(*rates)
            drive = self._upsampler[1].process(drive)
        self._order("put", drive.first_sample, drive.audio)

    def hush(self) -> None:
        """Fade out."""
        self._order("hush", round(HUSH_SECONDS * self._rate))

    def advance(self, seconds: np.ndarray) -> None:
        """Play early."""
        self._order("advance", (seconds * self._rate).tolist())

    def report(self) -> dict[str, Any]:
        """Show the buffering, and count the drive blocks that came too late."""
        late = {"late_drive": self._late + self._late_before} if self._outputs else {}
        return self.buffering.values() | late

    def cautions(self) -> dict[str, str]:
        """Say what keeps the stream from running in time."""
        seconds = self._next / self._rate
        return {"xrun_rate": self._xruns.caution(seconds, self.buffering, self._buffer_setting)}

    def close(self) -> None:
        """Let go of the device."""
        child = self._child
        self._child = None
        if child is None:
            return
        # A stuck child takes no orders, so this one must not be waited for.
        threading.Thread(target=self._send, args=[child, ("stop",)], daemon=True).start()
        child.kill(after=_CLOSING_SECONDS)

    def _order(self, *order: Any) -> None:
        if child := self._child:
            self._send(child, order)

    def _send(self, child: Child, order: tuple[Any, ...]) -> None:
        with self._sending, contextlib.suppress(OSError):
            child.connection.send(order)

    def _placed(self, arrival: Arrival) -> Block:
        """Return the arrival as a block, at its place on the counter."""
        start = arrival.start + self._now() - time.monotonic_ns()
        self._late = arrival.late
        if self._clock is None:
            self._clock = SampleClock(self._rate, start)
        elif self._offset is None:
            self._next = max(self._clock.sample_at(start), self._next + 1)
        else:
            self._next = arrival.position + self._offset
            if arrival.flagged:
                self.breaks += 1
                self._xruns.note(self._next / self._rate)
                behind = self._clock.sample_at(start) - self._next
                self._next += self._lost_samples(behind, len(arrival.audio))
        if self._offset != self._next - arrival.position:
            self._order("offset", self._next - arrival.position)
            self._offset = self._next - arrival.position
        inputs, played = np.hsplit(arrival.audio, [arrival.audio.shape[1] - self._outputs])
        audio = np.hstack([inputs[:, : self._channels], played])
        stamp = self._clock.stamp(self._next, start)
        block = Block(audio, self._rate, self._next, stamp, loudspeakers=self._outputs)
        self._next = block.end
        return block

    def _lost_samples(self, behind: int, period: int) -> int:
        return lost_samples(behind, period)

    def _request(self) -> Request:
        rig = self.rig
        least = len(rig.microphones) + len(rig.loudspeaker_channels) + len(rig.upstream_channels)
        named = 0, *rig.channel_map, *rig.loudspeaker_channels, *rig.upstream_channels
        needed = max(least, max(named) + 1)
        return Request(
            self._wanted, self._card_rate, needed, rig.sample_rate, rig.block_size, self._outputs
        )

    def _take_format(self, request: Request, opened: Opened) -> None:
        self.buffering = opened.buffering
        self._card_rate = self._rate = opened.rate
        self._channels = request.channels if opened.trimmed else opened.channels

    def _open(self) -> Opened:
        child = Child(self._child_module)
        self._offset, self._late, self._late_before = None, 0, self._late + self._late_before
        request = self._request()
        self.openings += 1
        # The request comes before any order from another thread.
        child.connection.send(request)
        self._child = child
        opened: Opened = self._receive(_OPENING_SECONDS)
        self._take_format(request, opened)
        # Indices shift when devices come and go, so an index only serves to learn the name.
        self._wanted = opened.name if self._wanted.isdigit() else self._wanted
        return opened

    def _receive(self, seconds: float) -> Any:
        child = self._child
        try:
            if child is not None and child.connection.poll(seconds):
                message = child.connection.recv()
                if isinstance(message, UnavailableError):
                    raise message
                if isinstance(message, SfrError):
                    raise UnavailableError(str(message))
                return message
        except (EOFError, OSError):
            pass
        raise UnavailableError(
            f"The device '{self._wanted}' stalled or is gone. Check its connection."
        )


def lost_samples(behind: int, period: int) -> int:
    """Return the samples that were lost, where the counter is this far ``behind`` the clock."""
    return period * max(int(behind / period + 1 - _LOST_FROM), 0)
