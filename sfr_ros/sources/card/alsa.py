"""Asking ALSA what PortAudio does not tell: why a device is unusable, and what it does natively."""

import contextlib
import ctypes
import errno
import re
from collections.abc import Iterator
from pathlib import Path

PLAYBACK, CAPTURE = 0, 1
_NONBLOCK = 1
_MMAP_ACCESSES = (0, 1)
#: ALSA numbers its sample formats below this.
_FORMAT_COUNT = 64
_PORTAUDIO_FORMATS = {"FLOAT_LE", "S32_LE", "S24_3LE", "S16_LE", "S8", "U8"}
#: No period is looked for beyond this many frames.
_LONGEST_PERIOD = 2**14
_CARDS = Path("/proc/asound")
_PROCESSES = Path("/proc")
_FREE_IT = (
    "Stop that, or have PipeWire release the card: 'pactl set-card-profile CARD off', with a name "
    "from 'pactl list short cards'."
)


class Pcm:
    """One direction of an open device, and the hardware parameters that are still possible."""

    def __init__(self, library: ctypes.CDLL, handle: ctypes.c_void_p) -> None:
        self._library = library
        self._handle = handle
        self._parameters = ctypes.create_string_buffer(library.snd_pcm_hw_params_sizeof())
        self._succeeds("any")

    @property
    def formats(self) -> list[str]:
        """The names of its sample formats."""
        name = self._library.snd_pcm_format_name
        name.restype = ctypes.c_char_p
        numbers = (each for each in range(_FORMAT_COUNT) if self._succeeds("test_format", each))
        return [(name(number) or b"?").decode() for number in numbers]

    @property
    def can_map(self) -> bool:
        """Whether its buffer can be mapped. PortAudio keeps to a period only then."""
        return any(self._succeeds("test_access", access) for access in _MMAP_ACCESSES)

    def has_rate(self, rate: float) -> bool:
        """Whether it runs at this rate with no conversion by ALSA."""
        self._succeeds("set_rate_resample", 0)
        return self._succeeds("test_rate", round(rate), 0)

    def restrict(self, rate: float, channels: int) -> None:
        """Keep to these, and to the format that PortAudio would take."""
        self._succeeds("set_rate", round(rate), 0)
        self._succeeds("set_channels", channels)
        for name in (b"FLOAT_LE", b"S32_LE", b"S24_3LE", b"S16_LE"):
            if self._succeeds("set_format", self._library.snd_pcm_format_value(name)):
                return

    def has_period(self, frames: int) -> bool:
        """Whether a period may have this many frames."""
        return self._succeeds("test_period_size", ctypes.c_ulong(frames), 0)

    def _succeeds(self, name: str, *arguments: object) -> bool:
        function = getattr(self._library, f"snd_pcm_hw_params_{name}")
        return bool(function(self._handle, self._parameters, *arguments) >= 0)


@contextlib.contextmanager
def opened(device: str, direction: int) -> Iterator[Pcm]:
    """Yield a device by its name in PortAudio or in ALSA. Raise ``OSError`` if it will not open."""
    library, handle = ctypes.CDLL("libasound.so.2"), ctypes.c_void_p()
    name = _alsa_name(device).encode()
    if error := library.snd_pcm_open(ctypes.byref(handle), name, direction, _NONBLOCK):
        raise OSError(-error, device)
    try:
        yield Pcm(library, handle)
    finally:
        library.snd_pcm_close(handle)


def obstacle(device: str, direction: int) -> str:
    """Return a sentence, if this direction is busy or has no format that PortAudio knows."""
    verb, side = (("play", "playback"), ("record", "capture"))[direction]
    try:
        with opened(device, direction) as pcm:
            formats = pcm.formats
    except OSError as error:
        if error.errno != errno.EBUSY:
            return ""
        holder = _holder(device, direction) or "another program, which on a desktop is PipeWire"
        return f"The {side} of '{device}' is busy: it is held by {holder}. {_FREE_IT}"
    if _PORTAUDIO_FORMATS & set(formats):
        return ""
    return (
        f"'{device}' can {verb} only in the format {', '.join(formats)}, which PortAudio lacks. "
        "Set the environment variable PA_ALSA_PLUGHW=1, so that ALSA converts it."
    )


def hardware_names(wanted: str) -> list[str]:
    """Return the capture devices that Linux lists with this text, whether or not they are busy."""
    try:
        cards = re.findall(r"^ *(\d+) \[(.*)", (_CARDS / "cards").read_text(), re.M)
    except OSError:
        return []
    names = []
    for card, title in cards:
        for folder in sorted(_CARDS.glob(f"card{card}/pcm*c")):
            names.append(f"{title.partition(' - ')[2]} (hw:{card},{folder.name[3:-1]})")
    return [name for name in names if wanted.lower() in name.lower()]


def is_native_rate(device: str, rate: float) -> bool:
    """Whether it records at this rate with no conversion by ALSA."""
    with contextlib.suppress(OSError), opened(device, CAPTURE) as pcm:
        return pcm.has_rate(rate)
    return False


def nearest_period(device: str, rate: float, inputs: int, outputs: int, wanted: int) -> int:
    """Return the longest period up to ``wanted`` frames, or else the shortest. 0 is unknown."""
    with (
        contextlib.suppress(OSError),
        opened(device, CAPTURE) as capture,
        opened(device, PLAYBACK) as playback,
    ):
        capture.restrict(rate, inputs)
        playback.restrict(rate, outputs)
        periods = *range(wanted, 0, -1), *range(wanted + 1, _LONGEST_PERIOD)
        if playback.can_map:
            return next((n for n in periods if capture.has_period(n) and playback.has_period(n)), 0)
    return 0


def _alsa_name(device: str) -> str:
    """PortAudio calls a card 'Name: USB Audio (hw:1,0)', and any other device as ALSA does."""
    found = re.search(r"\(((?:plug)?hw:\d+,\d+)\)$", device)
    return found[1] if found else device


def _holder(device: str, direction: int) -> str:
    """Return the program that holds a card, where Linux tells."""
    numbers = re.search(r"hw:(\d+),(\d+)", device)
    if not numbers:
        return ""
    folder = _CARDS / f"card{numbers[1]}" / f"pcm{numbers[2]}{'pc'[direction]}"
    with contextlib.suppress(OSError):
        if owner := re.search(r"owner_pid *: (\d+)", (folder / "sub0" / "status").read_text()):
            program = (_PROCESSES / owner[1] / "comm").read_text().strip()
            is_pipewire = program.startswith(("pipewire", "wireplumber", "data-loop"))
            return f"{'PipeWire' if is_pipewire else program} (process {owner[1]})"
    return ""
