"""Blocks from the serialised messages of a topic, live or in a bag."""

from sfr_ros.formats.messages.audio_messages import CATCH_UP, JITTER, PcmFormat, decode_packet
from sfr_ros.formats.messages.clouds import CLOUD_TYPE, CloudDecoder
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.recorded.packets import PacketStream
from sfr_ros.streaming.continuity import Continuity
from sfr_ros.util.block import Block

AUDIO_TYPES = (CLOUD_TYPE, *JITTER)


class MessageStream:
    """Decodes messages of one of ``AUDIO_TYPES``. Set ``pcm`` when an AudioInfo arrives."""

    def __init__(self, kind: str, rig: Rig) -> None:
        stated = PcmFormat(rig.source.channel_count, rig.source.rate, rig.source.sample_format)
        self.pcm = stated if stated.channels and stated.sample_rate else None
        self._kind = kind
        self._packets = PacketStream(JITTER.get(kind, 0), CATCH_UP.get(kind, 0))
        self._clouds, self._continuity = CloudDecoder(upstream=True), Continuity()

    def push(self, raw: bytes, received: int) -> list[Block]:
        """Return the blocks that a message completes, or raise ``FrameError``."""
        if self._kind != CLOUD_TYPE:
            return self._packets.push(decode_packet(self._kind, raw, received, self.pcm))
        block = self._clouds.decode(raw)._replace(variance=None, expected_error=None)
        return [] if self._continuity.place(block).stale else [block]

    def rate_conflict(self) -> str | None:
        """Return a message if the stamps contradict the rate that the stream is read at."""
        if (implied := self._packets.implied_rate()) is None:
            return None
        return (
            f"The stamps imply {float(f'{implied:.3g}'):g} Hz, which is not the stated rate. Check "
            "source.rate, source.channel_count and source.sample_format, or the driver's settings."
        )

    def flush(self) -> list[Block]:
        """Return what is held when the stream ends."""
        return self._packets.flush()
