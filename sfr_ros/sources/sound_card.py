"""A sound card as a source.

PortAudio runs in a child process. It can hang or abort when a device vanishes, and it lists
devices only when it starts, so the sure way to reopen one is a new process.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.io.children import Child
from sfr_ros.io.rig.rig import Rig
from sfr_ros.sources.clock import SampleClock
from sfr_ros.sources.conditioning import channel_map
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
            channel_map(rig, self._open())
        except SfrError:
            self.close()
            raise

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
                block = Block(audio, self._rate, self._next, self._clock.stamp(self._next, start))
                self._next = block.end
                yield block
        finally:
            self.close()

    def close(self) -> None:
        """Let go of the device."""
        child, self._child = self._child, None
        if child is not None:
            child.kill()

    def _open(self) -> int:
        self._child = Child("sfr_ros.sources.portaudio")
        self._child.connection.send(
            (self._wanted, self._rate, self.rig.sample_rate, self.rig.block_size)
        )
        name, channels, self._rate = self._receive(_OPENING_SECONDS)
        # Indices shift when devices come and go, so an index only serves to learn the name.
        self._wanted = name if self._wanted.isdigit() else self._wanted
        return channels

    def _receive(self, seconds: float) -> Any:
        child = self._child
        try:
            if child is not None and child.connection.poll(seconds):
                message = child.connection.recv()
                if isinstance(message, SfrError):
                    raise message
                return message
        except (EOFError, OSError):
            pass
        raise SfrError(f"The device '{self._wanted}' stalled or is gone. Check its connection.")
