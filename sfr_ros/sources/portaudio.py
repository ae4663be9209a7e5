"""PortAudio: its devices, and the child process that records from one."""

import queue
import time
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import require
from sfr_ros.io.children import Child

_QUEUED_BLOCKS = 1000


def _sounddevice() -> Any:
    install = "apt install libportaudio2; pip install sounddevice"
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


def _choose_rate(device: dict[str, Any], stated: float, preferred: float) -> float:
    """Take the rig's own rate if the device can, which needs no resampling."""
    sounddevice, own = _sounddevice(), device["default_samplerate"]
    for rate in [stated] if stated else [preferred, own]:
        try:
            sounddevice.check_input_settings(
                device["index"], device["max_input_channels"], samplerate=rate
            )
            return float(rate)
        except sounddevice.PortAudioError as error:
            reason = error
    raise SfrError(
        f"'{device['name']}' cannot record at {rate:g} Hz ({reason}). "
        f"Its own rate is {own:g} Hz: check source.rate."
    )


def record(connection: Connection) -> None:
    """Send (name, channels, rate), then (audio, its start on the steady clock, after a loss)."""
    wanted, stated_rate, sample_rate, block_size = connection.recv()
    device = find_device(wanted)
    rate, channels = _choose_rate(device, stated_rate, sample_rate), device["max_input_channels"]
    arrivals: queue.SimpleQueue[tuple[np.ndarray, int, bool]] = queue.SimpleQueue()
    lost = True

    def receive(audio: np.ndarray, count: int, times: Any, status: Any) -> None:
        nonlocal lost
        age = times.currentTime - times.inputBufferAdcTime
        age = max(age if 0 < age < 1 else 0, count / rate)
        full = arrivals.qsize() > _QUEUED_BLOCKS
        if not full:
            start = time.monotonic_ns() - round(age * 1e9)
            arrivals.put((audio.copy(), start, lost or status.input_overflow))
        lost = full

    size = max(round(block_size * rate / sample_rate), 1)
    try:
        stream = _sounddevice().InputStream(
            rate, size, device["index"], channels, "float32", "low", callback=receive
        )
        stream.start()
    except _sounddevice().PortAudioError as error:
        raise SfrError(f"Cannot open '{device['name']}' ({error}). Is it in use?") from None
    connection.send((device["name"], channels, rate))
    while True:
        connection.send(arrivals.get())


if __name__ == "__main__":
    Child.serve(record)
