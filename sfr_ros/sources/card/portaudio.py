"""PortAudio: its devices, and the child process that records from one and plays to it."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import pip_install, require
from sfr_ros.io.children import Child, switch_threads_often
from sfr_ros.sources.playout import Playout

_QUEUED_BLOCKS = 1000
#: No card runs at this rate, so a device that takes it converts.
_ODD_RATE = 12_347
#: A converting device that offers this many channels does not know how many there are. ALSA's
#: plug devices offer four times as many.
_ANY_CHANNELS = 32


class Request(NamedTuple):
    """What to record: ``rate`` is source.rate, and ``channels`` the least that the rig needs."""

    device: str
    rate: float
    channels: int
    sample_rate: float
    block_size: int
    outputs: int = 0


class Opened(NamedTuple):
    """How a device was opened, and whether ALSA may be leaving out channels or resampling."""

    name: str
    channels: int
    rate: float
    trimmed: bool
    converted: bool


class Arrival(NamedTuple):
    """The inputs and then the outputs of one callback.

    Attributes:
        start: of the audio, on the steady clock.
        flagged: whether the device may have lost or inserted samples before it.
        position: the samples that the stream has handled before it.
        late: how many blocks have come too late to be played.
    """

    audio: np.ndarray
    start: int
    flagged: bool
    position: int
    late: int


def _sounddevice() -> Any:
    install = f"apt install libportaudio2; {pip_install('sounddevice')}"
    return require("sounddevice", "A sound card", install)


def input_devices() -> list[dict[str, Any]]:
    """Return PortAudio's description of each device that can record."""
    devices = enumerate(_sounddevice().query_devices())
    return [{**device, "index": index} for index, device in devices if device["max_input_channels"]]


def list_devices(devices: list[dict[str, Any]]) -> str:
    """Return one line a device."""
    lines = [
        f"{d['index']:3d}  {d['name']}  ({d['max_input_channels']} channels, "
        f"{d['default_samplerate']:g} Hz)"
        for d in devices
    ]
    return "\n".join(lines) or "No device can record. Plug one in, and join the 'audio' group."


def find_device(wanted: str) -> dict[str, Any]:
    """Return the one device with this index, this name, or this text in its name."""
    devices = input_devices()
    found = [d for d in devices if wanted in (str(d["index"]), d["name"])]
    if not found and wanted and not wanted.isdigit():
        found = [d for d in devices if wanted.lower() in d["name"].lower()]
    if len(found) != 1:
        raise SfrError(
            f"source.device '{wanted}' matches {len(found) or 'no'} devices. "
            f"Give an index or a name from this list:\n{list_devices(devices)}"
        )
    return found[0]


def _accepts(device: dict[str, Any], channels: int, rate: float) -> bool:
    try:
        _sounddevice().check_input_settings(device["index"], channels, samplerate=rate)
    except _sounddevice().PortAudioError:
        return False
    return True


def _choose_format(device: dict[str, Any], request: Request) -> Opened:
    """Take the rig's rate if the hardware itself runs at it, which needs no resampling.

    ALSA's plug devices and the sound servers take any format, and may convert it with no
    anti-aliasing filter. Of those, ask for their own rate and only the channels that are needed.
    """
    name, own, most = device["name"], device["default_samplerate"], device["max_input_channels"]
    # For one channel, ALSA would mix all that the card has.
    needed = min(max(request.channels, 2), most)
    converts = most >= 4 * _ANY_CHANNELS or _accepts(device, needed, _ODD_RATE)
    channels = needed if converts and most >= _ANY_CHANNELS else most
    rates = [request.rate] if request.rate else [own] if converts else [request.sample_rate, own]
    for rate in rates:
        if _accepts(device, channels, rate):
            return Opened(name, channels, float(rate), channels < most, converts and rate != own)
    raise SfrError(
        f"'{name}' cannot record at {rates[-1]:g} Hz, but can at {own:g} Hz. Check source.rate."
    )


class _Exchange:
    """PortAudio's callback. It queues what was heard and played, and plays from ``playout``."""

    def __init__(self, rate: float, loudspeakers: int) -> None:
        self.arrivals: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self.playout = Playout(loudspeakers)
        self._rate = rate
        self._position = 0
        self._offset = 0
        self._dropped = False

    def record(self, audio: np.ndarray, count: int, times: Any, status: Any) -> None:
        age = times.currentTime - times.inputBufferAdcTime
        age = max(age if 0 < age < 1 else 0, count / self._rate)
        full = self.arrivals.qsize() > _QUEUED_BLOCKS
        if not full:
            start = time.monotonic_ns() - round(age * 1e9)
            flagged = self._dropped or is_flagged(status)
            arrival = Arrival(audio.copy(), start, flagged, self._position, self.playout.late)
            self.arrivals.put(tuple(arrival))
        self._dropped = full
        self._position += count

    def play_and_record(
        self, heard: np.ndarray, outputs: np.ndarray, count: int, *rest: Any
    ) -> None:
        loudspeakers = self.playout.channels
        drive, outputs[:, :loudspeakers] = self.playout.take(self._position + self._offset, count)
        outputs[:, loudspeakers:] = 0
        self.record(np.hstack([heard, drive]), count, *rest)

    def obey(self, connection: Connection) -> None:
        """Run each (order, arguments...) that the parent sends."""
        actions: dict[str, Callable[..., None]] = {
            "put": self.playout.put,
            "hush": self.playout.hush,
            "advance": self.playout.advance,
            "offset": self._set_offset,
        }
        with contextlib.suppress(EOFError, OSError):
            while True:
                order, *arguments = connection.recv()
                actions[order](*arguments)

    def _set_offset(self, offset: int) -> None:
        """Take the parent's counter to be this far ahead of the samples handled here."""
        self._offset = offset


def is_flagged(status: Any) -> bool:
    """Whether PortAudio says that either direction lost or inserted samples."""
    inputs = status.input_overflow or status.input_underflow
    return bool(inputs or status.output_overflow or status.output_underflow)


def _outputs_to_open(device: dict[str, Any], loudspeakers: int) -> int:
    """Return an even number, since ALSA and PortAudio copy an odd last channel to the next."""
    most = device["max_output_channels"]
    if loudspeakers > most:
        raise SfrError(
            f"'{device['name']}' has {most} outputs, and the rig {loudspeakers} loudspeakers. "
            "One device must both record and play."
        )
    return int(min(loudspeakers + loudspeakers % 2, most))


def record(connection: Connection) -> None:
    """Answer a ``Request`` with ``Opened``, and then send each ``Arrival``."""
    request = connection.recv()
    device = find_device(request.device)
    opened = _choose_format(device, request)
    outputs = _outputs_to_open(device, request.outputs)
    exchange = _Exchange(opened.rate, request.outputs)
    sounddevice = _sounddevice()
    form = {
        "samplerate": opened.rate,
        "blocksize": max(round(request.block_size * opened.rate / request.sample_rate), 1),
        "device": device["index"],
        "dtype": "float32",
        "latency": "low",
    }
    try:
        if outputs:
            channels = opened.channels, outputs
            stream = sounddevice.Stream(
                channels=channels, callback=exchange.play_and_record, **form
            )
        else:
            stream = sounddevice.InputStream(
                channels=opened.channels, callback=exchange.record, **form
            )
        stream.start()
    except sounddevice.PortAudioError as error:
        raise SfrError(f"Cannot open '{device['name']}' ({error}). Is it in use?") from None
    switch_threads_often()
    connection.send(tuple(opened))
    threading.Thread(target=exchange.obey, args=[connection], daemon=True).start()
    while True:
        connection.send(exchange.arrivals.get())


if __name__ == "__main__":
    Child.serve(record)
