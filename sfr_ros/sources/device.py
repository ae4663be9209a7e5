"""A sound card, through PortAudio."""

import queue
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import require
from sfr_ros.io.rig import Rig
from sfr_ros.sources.clock import SampleClock
from sfr_ros.sources.conditioning import channel_map

_STALL_SECONDS = 1.0
_QUEUED_BLOCKS = 1000


def _sounddevice() -> Any:
    return require(
        "sounddevice", "A sound card", "apt install libportaudio2; pip install sounddevice"
    )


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


class SoundCard:
    """Records without end. Call ``blocks`` again after an error to reopen the device.

    The sample counter runs on through overflows and outages, so they show as gaps.
    """

    def __init__(self, rig: Rig, now: Callable[[], int]) -> None:
        self._rig, self._now = rig, now
        self._clock: SampleClock | None = None
        self._next = 0
        self._used = False
        device = find_device(rig["source.device"])
        # Indices shift when devices come and go, so an index only serves to learn the name.
        self._name = device["name"] if rig["source.device"].isdigit() else rig["source.device"]
        channel_map(rig, device["max_input_channels"])
        self._device, self._rate = device, self._choose_rate(device)

    def blocks(self) -> Iterator[Block]:
        """Yield audio as it arrives. Raise ``SfrError`` if the device stalls or is gone."""
        sounddevice = _sounddevice()
        arrivals: queue.SimpleQueue[tuple[np.ndarray, int, bool]] = queue.SimpleQueue()
        lost = True

        def receive(audio: np.ndarray, count: int, time: Any, status: Any) -> None:
            nonlocal lost
            age = time.currentTime - time.inputBufferAdcTime
            age = max(age if 0 < age < 1 else 0, count / self._rate)
            full = arrivals.qsize() > _QUEUED_BLOCKS
            if not full:
                start = self._now() - round(age * 1e9)
                arrivals.put((audio.copy(), start, lost or status.input_overflow))
            lost = full

        try:
            stream = self._open(receive)
            try:
                stream.start()
                patience = _STALL_SECONDS + stream.blocksize / self._rate
                while True:
                    yield self._place(*arrivals.get(timeout=patience))
            finally:
                stream.close(ignore_errors=True)
        except queue.Empty:
            raise SfrError(f"The device '{self._name}' stalled. Reopening it.") from None
        except sounddevice.PortAudioError as error:
            raise SfrError(f"Cannot open '{self._name}' ({error}). Is it in use?") from None

    def _open(self, receive: Callable[..., None]) -> Any:
        sounddevice = _sounddevice()
        if self._used:
            # PortAudio lists devices only when it starts, and sounddevice has no public restart.
            if sounddevice._initialized:
                sounddevice._terminate()
            sounddevice._initialize()
            self._device = find_device(self._name)
        self._used = True
        return sounddevice.InputStream(
            device=self._device["index"],
            channels=self._device["max_input_channels"],
            samplerate=self._rate,
            blocksize=max(
                round(self._rig["block_size"] * self._rate / self._rig["sample_rate"]), 1
            ),
            dtype="float32",
            latency="low",
            callback=receive,
        )

    def _choose_rate(self, device: dict[str, Any]) -> float:
        """Take ``sample_rate`` itself if the device can, which needs no resampling."""
        sounddevice, stated = _sounddevice(), self._rig["source.rate"]
        for rate in (
            [stated] if stated else [self._rig["sample_rate"], device["default_samplerate"]]
        ):
            try:
                channels = device["max_input_channels"]
                sounddevice.check_input_settings(device["index"], channels, samplerate=rate)
                return float(rate)
            except sounddevice.PortAudioError as error:
                reason = error
        raise SfrError(
            f"'{device['name']}' cannot record at {rate:g} Hz ({reason}). "
            f"Its own rate is {device['default_samplerate']:g} Hz: check source.rate."
        )

    def _place(self, audio: np.ndarray, start: int, after_loss: bool) -> Block:
        if self._clock is None:
            self._clock = SampleClock(self._rate, start)
        elif after_loss:
            self._next = max(self._clock.sample_at(start), self._next + 1)
        block = Block(audio, self._rate, self._next, self._clock.stamp(self._next, start))
        self._next = block.end
        return block
