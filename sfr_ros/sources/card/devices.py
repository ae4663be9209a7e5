"""PortAudio's devices, and the format in which to open one."""

from typing import Any, NamedTuple

from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import pip_install, require

#: Nearly every card runs at this rate.
_USUAL_RATE = 48_000
#: No card runs at this rate, so a device that takes it converts.
_ODD_RATE = 12_347
#: A converting device that offers this many channels does not know how many there are. ALSA's
#: plug devices offer four times as many.
_ANY_CHANNELS = 32


class Broadband(NamedTuple):
    """What a stream with an engine needs: its sensors, the band's top in Hz, and source.latency."""

    sensors: int
    top: float
    latency: float


class Request(NamedTuple):
    """What to record: ``rate`` is source.rate, and ``channels`` the least that the rig needs."""

    device: str
    rate: float
    channels: int
    sample_rate: float
    block_size: int
    outputs: int = 0
    broadband: Broadband | None = None


class Opened(NamedTuple):
    """How a device was opened, and whether ALSA may be leaving out channels or resampling."""

    name: str
    channels: int
    rate: float
    trimmed: bool
    converted: bool
    outputs: int


def sounddevice() -> Any:
    """Return the module, or say what to install."""
    install = f"apt install libportaudio2; {pip_install('sounddevice')}"
    return require("sounddevice", "A sound card", install)


def input_devices() -> list[dict[str, Any]]:
    """Return PortAudio's description of each device that can record."""
    devices = enumerate(sounddevice().query_devices())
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
        sounddevice().check_input_settings(device["index"], channels, samplerate=rate)
    except sounddevice().PortAudioError:
        return False
    return True


def choose_format(device: dict[str, Any], request: Request) -> Opened:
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
    if request.broadband:
        rates = _multiples(request, own, converts)
    for rate in rates:
        if _accepts(device, channels, rate):
            outputs = _outputs_to_open(device, request.outputs)
            converted = converts and rate != own
            return Opened(name, channels, float(rate), channels < most, converted, outputs)
    raise SfrError(
        f"'{name}' cannot record at {rates[-1]:g} Hz, but can at {own:g} Hz. "
        f"Check source.rate{' and sample_rate' if request.broadband else ''}."
    )


def _multiples(request: Request, own: float, converts: bool) -> list[float]:
    """Return the rates to try for an engine. A converter is slow at a low one, so that is last."""
    rates = [request.rate or own]
    if not request.rate and not converts:
        rates += [_USUAL_RATE, request.sample_rate]
    multiples = [rate for rate in rates if rate % request.sample_rate == 0]
    if not multiples:
        raise SfrError(
            f"Broadband control needs the card at a multiple of sample_rate, and {rates[0]:g} Hz "
            f"is none of {request.sample_rate:g} Hz. Change source.rate or sample_rate."
        )
    return multiples


def _outputs_to_open(device: dict[str, Any], loudspeakers: int) -> int:
    """Return an even number, since ALSA and PortAudio copy an odd last channel to the next."""
    most = device["max_output_channels"]
    if loudspeakers > most:
        raise SfrError(
            f"'{device['name']}' has {most} outputs, and the rig {loudspeakers} loudspeakers. "
            "One device must both record and play."
        )
    return int(min(loudspeakers + loudspeakers % 2, most))
