"""A sound card as a source.

PortAudio runs in a child process. It can hang or abort when a device vanishes, and it lists
devices only when it starts, so the sure way to reopen one is a new process.
"""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError, UnavailableError
from sfr_ros.io.children import Child
from sfr_ros.io.rig.rig import Rig
from sfr_ros.sources.clock import SampleClock
from sfr_ros.sources.conditioning import channel_map
from sfr_ros.sources.portaudio import Opened, Request
from sfr_ros.sources.source import Source

_OPENING_SECONDS, _STALL_SECONDS = 15.0, 1.0


class SoundCard(Source):
    """Records without end. Call ``blocks`` again after an error to reopen the device.

    The sample counter runs on through overflows and outages, so they show as gaps.
    """

    live = True

    def __init__(self, rig: Rig, now: Callable[[], int]) -> None:
        super().__init__(rig, rig.source.device)
        self._now = now
        self._wanted, self._rate = rig.source.device, rig.source.rate
        self._child: Child | None = None
        self._clock: SampleClock | None = None
        self._next = 0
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
                audio, start, after_loss = self._receive(patience)
                start += self._now() - time.monotonic_ns()
                if self._clock is None:
                    self._clock = SampleClock(self._rate, start)
                elif after_loss:
                    self._next = max(self._clock.sample_at(start), self._next + 1)
                block = Block(
                    audio[:, : self._channels],
                    self._rate,
                    self._next,
                    self._clock.stamp(self._next, start),
                )
                self._next = block.end
                yield block
        finally:
            self.close()

    def close(self) -> None:
        """Let go of the device."""
        child, self._child = self._child, None
        if child is not None:
            child.kill()

    def _open(self) -> Opened:
        rig, self._child = self.rig, Child("sfr_ros.sources.portaudio")
        needed = max(rig.channel_map, default=len(rig.microphones) - 1) + 1
        request = Request(self._wanted, self._rate, needed, rig.sample_rate, rig.block_size)
        self._child.connection.send(request)
        opened = Opened(*self._receive(_OPENING_SECONDS))
        self._rate, self._channels = opened.rate, needed if opened.trimmed else opened.channels
        # Indices shift when devices come and go, so an index only serves to learn the name.
        self._wanted = opened.name if self._wanted.isdigit() else self._wanted
        return opened

    def _receive(self, seconds: float) -> Any:
        child = self._child
        try:
            if child is not None and child.connection.poll(seconds):
                message = child.connection.recv()
                if isinstance(message, SfrError):
                    raise UnavailableError(str(message))
                return message
        except (EOFError, OSError):
            pass
        raise UnavailableError(
            f"The device '{self._wanted}' stalled or is gone. Check its connection."
        )
