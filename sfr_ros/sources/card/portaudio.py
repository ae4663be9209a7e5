"""PortAudio: its devices, and the child process that records from one and plays to it."""

import contextlib
import queue
import threading
import time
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
        after_loss: whether the device lost or inserted samples before it.
        position: the samples that the stream has handled before it.
        late: how many blocks have come too late to be played.
    """

    audio: np.ndarray
    start: int
    after_loss: bool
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


def record(connection: Connection) -> None:
    """Answer a ``Request`` with ``Opened``, and then send each ``Arrival``.

    With outputs, it also takes (first sample, audio) to play, counting the samples that it records.
    """
    request = connection.recv()
    device = find_device(request.device)
    opened = _choose_format(device, request)
    rate, channels = opened.rate, opened.channels
    if request.outputs > device["max_output_channels"]:
        raise SfrError(
            f"'{device['name']}' has {device['max_output_channels']} outputs, and the rig "
            f"{request.outputs} loudspeakers. One device must both record and play."
        )
    arrivals: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
    playout, lost, position = Playout(request.outputs), True, 0

    def receive(audio: np.ndarray, count: int, times: Any, status: Any) -> None:
        nonlocal lost, position
        age = times.currentTime - times.inputBufferAdcTime
        age = max(age if 0 < age < 1 else 0, count / rate)
        full = arrivals.qsize() > _QUEUED_BLOCKS
        if not full:
            start = time.monotonic_ns() - round(age * 1e9)
            lost = lost or status.input_overflow or status.output_underflow
            arrivals.put(tuple(Arrival(audio.copy(), start, lost, position, playout.late)))
        lost, position = full, position + count

    def exchange(heard: np.ndarray, played: np.ndarray, count: int, *rest: Any) -> None:
        played[:] = playout.take(position, count)
        receive(np.hstack([heard, played]), count, *rest)

    def take_drive() -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                playout.put(*connection.recv())

    size, sounddevice = (
        max(round(request.block_size * rate / request.sample_rate), 1),
        _sounddevice(),
    )
    try:
        if request.outputs:
            form = rate, size, device["index"], (channels, request.outputs), "float32", "low"
            stream = sounddevice.Stream(*form, callback=exchange)
        else:
            stream = sounddevice.InputStream(
                rate, size, device["index"], channels, "float32", "low", callback=receive
            )
        stream.start()
    except sounddevice.PortAudioError as error:
        raise SfrError(f"Cannot open '{device['name']}' ({error}). Is it in use?") from None
    switch_threads_often()
    connection.send(tuple(opened))
    threading.Thread(target=take_drive, daemon=True).start()
    while True:
        connection.send(arrivals.get())


if __name__ == "__main__":
    Child.serve(record)
