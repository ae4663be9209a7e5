"""The serialised messages of the three common ROS 2 audio drivers."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sfr_ros.formats.messages.cdr import Reader, Writer
from sfr_ros.util.block import Block
from sfr_ros.util.errors import FrameError, SfrError

#: ros-drivers/audio_common.
STAMPED_DATA = "audio_common_msgs/msg/AudioDataStamped"
BARE_DATA = "audio_common_msgs/msg/AudioData"
_OWN_AUDIO = {"audio", "audio_stamped"}
INFO = "audio_common_msgs/msg/AudioInfo"
#: mgonzs13/audio_common.
AUDIO_STAMPED = "audio_common_msgs/msg/AudioStamped"
#: introlab/audio_utils.
AUDIO_FRAME = "audio_utils_msgs/msg/AudioFrame"

#: How late a stamp of each type may be, in seconds, before it can mean lost audio. Bare data
#: has only its time of arrival.
JITTER = {STAMPED_DATA: 0.002, BARE_DATA: 0.1, AUDIO_STAMPED: 0.01, AUDIO_FRAME: 0.002}

#: introlab's stamps count samples, and jump to the clock once they are this many seconds off it.
CATCH_UP = {AUDIO_FRAME: 0.5}

#: mgonzs13's format codes, in the order of its arrays.
_PORTAUDIO_FORMATS = {1: "F32", 2: "S32", 8: "S16", 16: "S8", 32: "U8"}
_INTROLAB_WORDS = {"unsigned_": "U", "signed_": "S", "padded_24": "24_32", "float": "F32"}


class PcmFormat(NamedTuple):
    """Interleaved samples, with GStreamer's names for their format, such as S16LE."""

    channels: int
    sample_rate: float
    sample_format: str


class Packet(NamedTuple):
    """The audio of one message. ``stamp`` is its start in nanoseconds, as the driver saw it.

    ``transit`` is how long after its own stamp it arrived, or 0 if that is not known.
    """

    audio: np.ndarray
    sample_rate: float
    stamp: int
    transit: int = 0


def decode_info(raw: bytes) -> PcmFormat:
    """Read a ros-drivers AudioInfo, and refuse compressed audio."""
    reader = Reader(raw)
    pcm = PcmFormat(reader.scalar("B"), reader.scalar("I"), reader.string())
    reader.scalar("I")
    coding = reader.string()
    if coding.lower() not in ("wave", "wav"):
        raise _compressed(coding or "mp3")
    return pcm


def encode_info(channels: int, sample_rate: int) -> bytes:
    """Return the AudioInfo of 16-bit PCM. Its bit rate is in kbit/s."""
    writer = Writer()
    writer.scalars("BI", channels, sample_rate)
    writer.string("S16LE")
    writer.scalars("I", 16 * channels * sample_rate // 1000)
    writer.string("wave")
    return bytes(writer.raw)


def encode_data(pcm: np.ndarray, block: Block | None = None) -> bytes:
    """Return (samples, channels) as AudioData, or as AudioDataStamped with a block's header."""
    writer = Writer()
    if block:
        writer.scalars("iI", *divmod(max(block.stamp, 0), 10**9))
        writer.string(block.frame_id)
    writer.scalars("I", pcm.nbytes)
    return bytes(writer.raw) + pcm.tobytes()


def nearest_info(topic: str, topics: Mapping[str, str]) -> str | None:
    """Return the one AudioInfo topic beside ``topic``, among these names with their types."""
    space, _, name = topic.rpartition("/")
    beside = {each.rpartition("/")[2] for each in topics if each.rpartition("/")[0] == space}
    if "pressure" in beside and beside & _OWN_AUDIO and name not in _OWN_AUDIO:
        # That one describes what reconstruction sends.
        beside.discard("audio_info")
    found = [f"{space}/{each}" for each in beside if topics.get(f"{space}/{each}") == INFO]
    return found[0] if len(found) == 1 else None


def decode_packet(kind: str, raw: bytes, received: int, pcm: PcmFormat | None) -> Packet:
    """Read one message of type ``kind``. The ros-drivers types need their format in ``pcm``."""
    reader = Reader(raw)
    stamp = 0 if kind == BARE_DATA else reader.header()[0]
    if kind == AUDIO_STAMPED:
        arrays = {k: reader.sequence(int(v[1:]) // 8) for k, v in _PORTAUDIO_FORMATS.items()}
        code, channels, rate = (reader.scalar("i") for _ in range(3))
        name = _PORTAUDIO_FORMATS.get(code, str(code)) + ("LE" if reader.order == "<" else "BE")
        data, pcm = arrays.get(code, memoryview(b"")), PcmFormat(channels, rate, name)
    elif kind == AUDIO_FRAME:
        name = reader.string().replace("double", "F64")
        for word, short in _INTROLAB_WORDS.items():
            name = name.replace(word, short)
        channels, rate, _ = (reader.scalar("I") for _ in range(3))
        data, pcm = reader.sequence(), PcmFormat(channels, rate, name)
    else:
        data = reader.sequence()
        if pcm is None:
            if re.match(rb"ID3|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", data) and len(data) % 2:
                raise _compressed("mp3")
            raise FrameError(
                "no_format",
                "The audio has no audio_info to give its format. Set source.rate, "
                "source.channel_count and source.sample_format. It must be raw PCM "
                "(format:=wave), not mp3.",
            )
    audio = decode_pcm(data, pcm)
    # introlab stamps a block's end, and a message arrives after its end too.
    at_end = kind == AUDIO_FRAME or not stamp
    start = (stamp or received) - at_end * round(len(audio) * 1e9 / pcm.sample_rate)
    return Packet(audio, pcm.sample_rate, start, received - stamp if stamp and received else 0)


def decode_pcm(data: memoryview, pcm: PcmFormat) -> np.ndarray:
    """Return (samples, channels) with full scale at 1."""
    name = pcm.sample_format.upper()
    match = re.fullmatch(r"([SU](?:8|16|24|24_32|32)|F32|F64)_?(LE|BE)?", name)
    if not match or pcm.channels < 1 or not 1 <= pcm.sample_rate <= 1e6:
        raise FrameError(
            "malformed",
            f"Cannot read {pcm.channels} channels of '{pcm.sample_format}' at {pcm.sample_rate:g} "
            "Hz. Have the driver send S16LE, S24LE, S32LE or F32LE.",
        )
    kind, sizes, big = name[0], [int(size) for size in match[1][1:].split("_")], match[2] == "BE"
    bits, width = sizes[0], sizes[-1] // 8
    if not len(data) or len(data) % (width * pcm.channels):
        raise FrameError(
            "truncated",
            f"A message's {len(data)} bytes are not whole samples of {pcm.channels} channels of "
            f"{name}. Check the format, which must be raw PCM (format:=wave), not mp3.",
        )
    if kind == "F":
        values = np.frombuffer(data, f"{'>' if big else '<'}f{width}").astype(np.float32)
        return values.reshape(-1, pcm.channels)
    # Put each sample's significant bytes at the top of an int32.
    octets = np.frombuffer(data, np.uint8).reshape(-1, width)[:, :: -1 if big else 1]
    wide = np.zeros((len(octets), 4), np.uint8)
    wide[:, 4 - bits // 8 :] = octets[:, : bits // 8]
    wide[:, 3] ^= 0x80 * (kind == "U")
    return (wide.view("<i4") / 2**31).astype(np.float32).reshape(-1, pcm.channels)


def _compressed(coding: str) -> SfrError:
    return FrameError(
        "compressed",
        f"The audio is coded as {coding}, which loses the phase between channels. "
        "Start audio_capture with format:=wave to get raw PCM.",
    )
