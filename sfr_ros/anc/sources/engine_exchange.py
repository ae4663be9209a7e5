"""The child process of a card under noise control, where PortAudio calls the engine."""

import math
import resource
import time
from functools import partial
from typing import Any

from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import Setup
from sfr_ros.anc.sources.fast_loop import FastLoop
from sfr_ros.sources.card import alsa
from sfr_ros.sources.card.devices import Opened, Request, is_alsa, sounddevice
from sfr_ros.sources.card.exchange import Arrival, Orders, stream_format
from sfr_ros.sources.card.portaudio import record
from sfr_ros.util.children import Child

#: The engine gets queued drive this many seconds ahead, which covers a hiccup of Python.
_FED_SECONDS = 0.06
#: It is asked for audio this often, in seconds. No loop waits for that audio, and fewer wake-ups
#: leave the cores to the callback.
_POLL_SECONDS = 0.016
_FIRST_PERIOD_SECONDS = 1.0
#: Its real-time thread may run for this long with no pause.
_LONGEST_RUN_MICROSECONDS = 2_000_000


class EngineExchange:
    """PortAudio calls the engine with no Python in between. Its audio is at the rig's rate."""

    def __init__(self, request: Request, opened: Opened) -> None:
        assert request.broadband is not None
        self._engine = Engine(engine_setup(request, opened))
        self._loop = FastLoop(self._engine)
        self._latency = request.broadband.latency
        self._period = 0
        self._has_asked = False
        self._least = max(request.block_size, round(_POLL_SECONDS * request.sample_rate))

    def open(self, device: dict[str, Any], opened: Opened) -> Any:
        """Return PortAudio's stream. On ALSA its buffer is two periods, and within the latency."""
        channels = opened.channels, opened.outputs
        if is_alsa(device):
            wanted = math.floor(round(self._latency * opened.rate / 2, 6))
            self._period = alsa.nearest_period(device["name"], opened.rate, *channels, wanted)
        # PortAudio adds a period to this. With no period it would take a power of two.
        latency = (self._period + 0.25) / opened.rate if self._period else self._latency
        # Only this private class takes a C function. The tests on JACK pin how it is used.
        module = sounddevice()
        return module._StreamBase(
            "duplex",
            channels=channels,
            blocksize=self._period,
            latency=latency,
            callback=module._ffi.cast("PaStreamCallback*", self._engine.callback_address),
            userdata=module._ffi.cast("void*", self._engine.address),
            wrap_callback=None,
            **stream_format(device, opened),
        )

    def period(self) -> int:
        """Return the frames of one call. A server shows its own only with the first."""
        deadline = time.monotonic() + _FIRST_PERIOD_SECONDS
        while not self._period and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            self._period = self._engine.status().period_frames
        return self._period

    def next_arrival(self) -> Arrival:
        """Wait for audio, and keep the engine fed."""
        rate = self._engine.setup.sample_rate
        while True:
            self._loop.feed(round(_FED_SECONDS * rate))
            if heard := self._loop.collect(self._least):
                self._ask_once_for_real_time()
                late = self._loop.playout.late
                status = self._engine.status()
                return Arrival(
                    heard.audio, heard.start, heard.flagged, heard.position, late, status
                )
            time.sleep(_POLL_SECONDS)

    def orders(self) -> Orders:
        """Return what the parent may ask for."""
        return {
            "put": self._loop.playout.put,
            "hush": self._loop.playout.hush,
            "advance": self._loop.advance,
            "offset": self._set_offset,
            "offer": self._engine.offer,
            "move": self._engine.move,
            "warm": self._engine.warm,
            "permit": self._permit,
            "restart": self._engine.restart,
        }

    def _ask_once_for_real_time(self) -> None:
        """A device that never blocks would then take a core for good, so Linux ends us in time."""
        if self._has_asked:
            return
        self._has_asked = True
        if resource.getrlimit(resource.RLIMIT_RTTIME)[1] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_RTTIME, (_LONGEST_RUN_MICROSECONDS,) * 2)
        self._engine.ask_for_real_time()

    def _set_offset(self, offset: int) -> None:
        self._loop.offset = offset

    def _permit(self, until: int, limit: float) -> None:
        self._engine.permit(until - self._loop.offset, limit)


def engine_setup(request: Request, opened: Opened) -> Setup:
    """Return the setup of the engine for a device that was opened for noise control."""
    assert request.broadband is not None
    return Setup(
        inputs=opened.channels,
        outputs=opened.outputs,
        sensors=request.broadband.sensors,
        loudspeakers=request.outputs,
        sample_rate=request.sample_rate,
        factor=round(opened.rate / request.sample_rate),
        top=request.broadband.top,
    )


if __name__ == "__main__":
    Child.serve(partial(record, make_exchange=EngineExchange))
