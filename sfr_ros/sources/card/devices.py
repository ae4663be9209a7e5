"""PortAudio's devices, and the format in which to open one."""

from typing import Any, NamedTuple

from sfr_ros.sources.card import alsa
from sfr_ros.sources.card.timing import Buffering
from sfr_ros.util.errors import SfrError, UnavailableError
from sfr_ros.util.optional import pip_install, require

#: Nearly every card runs at this rate.
_USUAL_RATE = 48_000
_OTHER_RATES = (96_000, 88_200, 32_000, 16_000)
#: A sample_rate is suggested down to this part of the card's.
_LARGEST_FACTOR = 100
#: No card runs at this rate, so a device that takes it takes any.
_ODD_RATE = 12_347
#: If it also offers this many channels, it does not know how many there are. ALSA's plug devices
#: offer four times as many.
_ANY_CHANNELS = 32


class NoMultipleError(UnavailableError):
    """The card's rate is no multiple of the rig's, which an engine in its callback needs."""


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
    buffering: Buffering = Buffering()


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


def is_alsa(device: dict[str, Any]) -> bool:
    """Whether PortAudio reaches it through ALSA."""
    return bool(sounddevice().query_hostapis(device["hostapi"])["name"] == "ALSA")


def find_device(wanted: str) -> dict[str, Any]:
    """Return the one device with this index, this name, or this text in its name."""
    devices = input_devices()
    found = [d for d in devices if wanted in (str(d["index"]), d["name"])]
    is_text = bool(wanted) and not wanted.isdigit()
    if not found and is_text:
        found = [d for d in devices if wanted.lower() in d["name"].lower()]
    if not found and is_text:
        # PortAudio leaves out a device whose capture is busy.
        listed = [d["name"] for d in sounddevice().query_devices()]
        names = [name for name in listed if wanted.lower() in name.lower()]
        for name in (*names, *alsa.hardware_names(wanted), wanted):
            if cause := alsa.obstacle(name, alsa.CAPTURE):
                raise SfrError(cause)
    if len(found) != 1:
        raise SfrError(
            f"source.device '{wanted}' matches {len(found) or 'no'} devices. "
            f"Give an index or a name from this list:\n{list_devices(devices)}"
        )
    return found[0]


def _accepts(device: dict[str, Any], channels: int, rate: float, plays: bool = False) -> bool:
    module = sounddevice()
    check = module.check_output_settings if plays else module.check_input_settings
    try:
        check(device["index"], channels, samplerate=rate)
    except module.PortAudioError:
        return False
    return True


def _is_native(device: dict[str, Any], rate: float) -> bool:
    """Whether no conversion by ALSA lies between. Its converter has no anti-aliasing filter."""
    is_own = rate == device["default_samplerate"]
    return is_own or not is_alsa(device) or alsa.is_native_rate(device["name"], rate)


def choose_format(device: dict[str, Any], request: Request) -> Opened:
    """Take a rate at which the hardware itself runs, and of a plug device only what is needed."""
    name, most = device["name"], device["max_input_channels"]
    for direction in [alsa.CAPTURE] + [alsa.PLAYBACK] * bool(request.outputs):
        if is_alsa(device) and (cause := alsa.obstacle(name, direction)):
            raise SfrError(cause)
    # For one channel, ALSA would mix all that the card has.
    needed = min(max(request.channels, 2), most)
    takes_any_rate = most >= 4 * _ANY_CHANNELS or _accepts(device, needed, _ODD_RATE)
    channels = needed if takes_any_rate and most >= _ANY_CHANNELS else most
    for rate in _rates(device, request, takes_any_rate):
        is_native = _is_native(device, rate)
        if (is_native or request.rate) and _accepts(device, channels, rate):
            outputs = _outputs_to_open(device, request.outputs, rate)
            return Opened(name, channels, float(rate), channels < most, not is_native, outputs)
    own = device["default_samplerate"]
    if request.broadband and not request.rate:
        raise NoMultipleError(_no_multiple(name, own, request.sample_rate))
    raise SfrError(
        f"'{name}' cannot record at {request.rate or own:g} Hz, and its own rate is {own:g} Hz. "
        "Check source.rate."
    )


def _rates(device: dict[str, Any], request: Request, takes_any_rate: bool) -> list[float]:
    """Return the rates to try, in order. PortAudio's default is only the nearest to 44,100 Hz."""
    own, rig_rate = device["default_samplerate"], request.sample_rate
    if request.rate:
        if request.broadband and request.rate % rig_rate:
            raise NoMultipleError(_no_multiple(device["name"], request.rate, rig_rate))
        return [request.rate]
    # A sound server takes any rate, and runs at the usual one.
    rates = [_USUAL_RATE, own] if takes_any_rate else [own, _USUAL_RATE]
    if not request.broadband:
        return rates if takes_any_rate else [rig_rate, own]
    # A converter is slow at a low rate, so the rig's own comes last.
    return [rate for rate in (*rates, *_OTHER_RATES, rig_rate) if rate % rig_rate == 0]


def _no_multiple(name: str, card_rate: float, rig_rate: float) -> str:
    whole = [card_rate / n for n in range(1, _LARGEST_FACTOR) if card_rate % n == 0]
    below = max((rate for rate in whole if rate < rig_rate), default=0)
    above = min((rate for rate in whole if rate > rig_rate), default=0)
    choices = " or ".join(f"{rate:g}" for rate in (below, above) if rate)
    return (
        f"A controller in the callback needs '{name}' at a multiple of sample_rate, and "
        f"{card_rate:g} Hz is none of {rig_rate:g} Hz. "
        f"Set sample_rate to {choices or 'a whole part of it'}."
    )


def _outputs_to_open(device: dict[str, Any], loudspeakers: int, rate: float) -> int:
    """Return the fewest that it opens. ALSA and PortAudio copy an odd last channel to the next."""
    most = device["max_output_channels"]
    if loudspeakers > most:
        raise SfrError(
            f"'{device['name']}' has {most} outputs, and the rig {loudspeakers} loudspeakers. "
            "One device must both record and play."
        )
    least = min(loudspeakers + loudspeakers % 2, most)
    counts = (count for count in range(least, most + 1) if _accepts(device, count, rate, True))
    return next(counts, least) if loudspeakers else 0
