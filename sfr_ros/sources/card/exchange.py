"""What PortAudio calls each period, and how its audio reaches the parent."""

import queue
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sfr_ros.sources.card.devices import Opened, Request, sounddevice
from sfr_ros.sources.playout import Playout

_QUEUED_BLOCKS = 1000

#: What the parent may have called, by name.
Orders = dict[str, Callable[..., object]]


class Arrival(NamedTuple):
    """The inputs and then the outputs of one callback.

    Attributes:
        start: of the audio, on the steady clock.
        flagged: whether the device may have lost or inserted samples before it.
        position: the samples that the stream has handled before it.
        late: how many blocks have come too late to be played.
        status: of the engine, if there is one.
    """

    audio: np.ndarray
    start: int
    flagged: bool
    position: int
    late: int
    status: tuple[int, ...] = ()


class Exchange(Protocol):
    """One stream's callback, and the rest of its side in the child process."""

    def open(self, device: dict[str, Any], opened: Opened) -> Any:
        """Return PortAudio's stream."""

    def period(self) -> int:
        """Return the frames of one call."""

    def next_arrival(self) -> Arrival:
        """Wait for audio."""

    def orders(self) -> Orders:
        """Return what the parent may ask for."""


class PythonExchange:
    """Queues what was heard and played, and plays from a ``Playout``."""

    def __init__(self, request: Request, opened: Opened) -> None:
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        self._playout = Playout(request.outputs)
        self._rate = opened.rate
        self._period = max(round(request.block_size * opened.rate / request.sample_rate), 1)
        self._position = 0
        self._offset = 0
        self._dropped = False

    def open(self, device: dict[str, Any], opened: Opened) -> Any:
        """Return PortAudio's stream."""
        form = stream_format(device, opened) | {"blocksize": self._period, "latency": "low"}
        inputs, outputs = opened.channels, opened.outputs
        if not outputs:
            return sounddevice().InputStream(channels=inputs, callback=self._record, **form)
        channels = inputs, outputs
        return sounddevice().Stream(channels=channels, callback=self._play_and_record, **form)

    def period(self) -> int:
        """Return the frames of one call."""
        return self._period

    def next_arrival(self) -> Arrival:
        """Wait for audio."""
        return self._arrivals.get()

    def orders(self) -> Orders:
        """Return what the parent may ask for."""
        playout = self._playout
        playing: Orders = {"put": playout.put, "hush": playout.hush, "advance": playout.advance}
        return {**playing, "offset": self._set_offset}

    def _record(self, audio: np.ndarray, count: int, times: Any, status: Any) -> None:
        age = times.currentTime - times.inputBufferAdcTime
        age = max(age if 0 < age < 1 else 0, count / self._rate)
        full = self._arrivals.qsize() > _QUEUED_BLOCKS
        if not full:
            start = time.monotonic_ns() - round(age * 1e9)
            flagged = self._dropped or is_flagged(status)
            late = self._playout.late
            self._arrivals.put(Arrival(audio.copy(), start, flagged, self._position, late))
        self._dropped = full
        self._position += count

    def _play_and_record(
        self, heard: np.ndarray, outputs: np.ndarray, count: int, *rest: Any
    ) -> None:
        loudspeakers = self._playout.channels
        drive, outputs[:, :loudspeakers] = self._playout.take(self._position + self._offset, count)
        outputs[:, loudspeakers:] = 0
        self._record(np.hstack([heard, drive]), count, *rest)

    def _set_offset(self, offset: int) -> None:
        """Take the parent's counter to be this far ahead of the samples handled here."""
        self._offset = offset


def stream_format(device: dict[str, Any], opened: Opened) -> dict[str, Any]:
    """Return the arguments that every stream is opened with."""
    return {"samplerate": opened.rate, "device": device["index"], "dtype": "float32"}


def is_flagged(status: Any) -> bool:
    """Whether PortAudio says that either direction lost or inserted samples."""
    inputs = status.input_overflow or status.input_underflow
    return bool(inputs or status.output_overflow or status.output_underflow)
