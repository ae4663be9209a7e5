"""From any source's blocks to calibrated frames: channel map, scale, rate and block size."""

from collections.abc import Iterable, Iterator

import numpy as np

from sfr_ros.formats.rig.rig import Rig
from sfr_ros.quality.bandwidth import BandwidthMeter
from sfr_ros.quality.channels.findings import Fault, Finding
from sfr_ros.quality.channels.watch import ChannelWatch
from sfr_ros.streaming.offset import DcBlocker
from sfr_ros.streaming.resampling import Resampler
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.errors import SfrError

UNCALIBRATED = (
    "Levels in dB SPL take full scale to be 1 Pa, since the rig has no sensitivity. "
    "Set it from the microphones' data sheet."
)


def channel_map(rig: Rig, available: int) -> list[int]:
    """Return the source channel of each microphone, for a source with ``available`` channels."""
    count, channels = len(rig.microphones), list(rig.channel_map)
    others = {*rig.reference_channels, *rig.loudspeaker_channels, *rig.upstream_channels}
    if not channels and available != count and others:
        rest = [channel for channel in range(available) if channel not in others]
        channels = rest if len(rest) == count else []
    if not channels and available != count:
        fix = "Set 'channels' to the source channel of each microphone, counting from 0"
        if (available, count) == (6, 4):
            fix += (
                ": [1, 2, 3, 4] for a ReSpeaker USB or v2.0 (XVF3000), [2, 3, 4, 5] for an XVF3800"
            )
        raise SfrError(
            f"The source has {available} channels, but the rig has {count} microphones. "
            f"{fix if available > count else 'Check geometry.microphones and the source'}."
        )
    if channels and (len(channels) != count or len(set(channels)) != count):
        raise SfrError(f"channels is {channels}. List {count} different ones, one per microphone.")
    if channels and max(channels) >= available:
        raise SfrError(
            f"channels names {max(channels)}, but the source has channels 0 to {available - 1}. "
            "Count from 0."
        )
    return channels or list(range(count))


def drive_map(rig: Rig, available: int, microphones: list[int]) -> list[int]:
    """Return the source channel that carries each loudspeaker's drive, if the rig has any."""
    channels, count = list(rig.loudspeaker_channels), len(rig.loudspeakers)
    free = set(channels) & set(range(available)) - set(microphones)
    if channels and not len(channels) == len(free) == count:
        raise SfrError(
            f"loudspeaker_channels is {channels}. For each of {count} geometry.loudspeakers, "
            f"list one of the source's {available} channels that is no microphone."
        )
    return channels


def upstream_map(rig: Rig, available: int, microphones: list[int]) -> list[int]:
    """Return the source channel of each upstream sensor."""
    channels = list(rig.upstream_channels)
    free = set(channels) & set(range(available)) - {*microphones, *rig.loudspeaker_channels}
    if len(free) != len(channels):
        raise SfrError(
            f"upstream_channels is {channels}. List different ones of the source's {available} "
            "channels that are no microphone and no loudspeaker."
        )
    return channels


def pascals_per_unit(rig: Rig) -> np.ndarray:
    """Return sensitivity times gain for each microphone."""
    count = len(rig.microphones)
    for name, values in (("sensitivity", rig.sensitivity), ("gains", rig.gain_factors)):
        if len(values) not in (1, count):
            raise SfrError(
                f"{name} has {len(values)} values. Give 1, or {count}: one per microphone."
            )
    return (np.ones(count) * rig.sensitivity * rig.gain_factors).astype(np.float32)


def upstream_pascals(rig: Rig) -> float:
    """Like references, upstream sensors take the array's sensitivity and no gains."""
    return float(np.median(rig.sensitivity))


class Conditioner:
    """Makes frames for ``rig``, which may be replaced between blocks.

    ``watch`` sees each microphone before resampling, which would round off any clipping. A
    frame has the microphones and then the rig's loudspeakers, which are silent unless the source
    says what they played. With ``upstream``, the rig's upstream sensors come last.
    """

    def __init__(self, rig: Rig, upstream: bool = False) -> None:
        self.rig = rig
        self._keeps_upstream = upstream
        self.watch = ChannelWatch(kept_seconds=0)
        self._prepared: tuple[Rig, int, bool, int] | None = None
        self._rates: tuple[float, float, float] | None = None
        self._resampler: Resampler | None = None
        self._bandwidth: BandwidthMeter | None = None
        self._rest: Block | None = None
        self._blocker = DcBlocker() if rig.remove_dc else None

    @property
    def delay(self) -> float:
        """How long the resampler holds each sample, in seconds."""
        return self._resampler.delay if self._resampler else 0.0

    def clipping(self) -> list[Finding]:
        """Return a finding if any microphone has clipped so far."""
        channels = tuple(sorted(self.watch.history[Fault.CLIPPED]))
        return [Finding(Fault.CLIPPED, channels)] if channels else []

    def lost_sound(self) -> str | None:
        """Return a sentence if the source has much sound above what the frames can hold."""
        return self._bandwidth.warning() if self._bandwidth else None

    def sensors(self, block: Block) -> Block:
        """Return the microphones and any upstream sensors, in pascals at the block's own rate."""
        available = block.audio.shape[1] - block.loudspeakers - block.upstream
        raw = block.positions is None or self.rig.source.recalibrate
        if self._prepared != (self.rig, available, raw, block.upstream):
            self._prepare(block, available, raw)
        audio = block.audio[:, self._channels] * self._scale
        return block._replace(audio=audio, loudspeakers=0, upstream=self._upstream)

    def _prepare(self, block: Block, available: int, raw: bool) -> None:
        rig = self.rig
        if not raw and available != len(rig.microphones):
            raise SfrError(
                f"The frames have {available} channels, but the rig has {len(rig.microphones)} "
                "microphones. Use the rig that recorded them, or set source.recalibrate."
            )
        microphones = channel_map(rig, available) if raw else list(range(available))
        scale = pascals_per_unit(rig) if raw else np.ones(available)
        upstream = self._upstream_columns(block, available, microphones)
        sensitivity = upstream_pascals(rig) if raw else 1
        self._upstream = len(upstream)
        self._channels = microphones + upstream
        self._scale = np.r_[scale, np.full(len(upstream), sensitivity)].astype(np.float32)
        self._drives = drive_map(rig, available, microphones) if block.positions is None else []
        self._points = np.vstack([rig.microphones, rig.loudspeakers, np.zeros((len(upstream), 3))])
        self._prepared = rig, available, raw, block.upstream

    def _upstream_columns(self, block: Block, available: int, microphones: list[int]) -> list[int]:
        wanted = len(self.rig.upstream_channels) if self._keeps_upstream else 0
        if not wanted:
            return []
        if block.positions is None:
            return upstream_map(self.rig, available, microphones)
        if block.upstream != wanted:
            raise SfrError(
                f"The source has {block.upstream} upstream sensors, but upstream_channels lists "
                f"{wanted}. Use a source that has them, or remove the setting."
            )
        return list(range(block.audio.shape[1] - wanted, block.audio.shape[1]))

    def _with_drive(self, heard: Block, block: Block) -> Block:
        count = len(self.rig.loudspeakers)
        drive = block.audio[:, self._drives] if self._drives else block.split()[1]
        if block.loudspeakers not in (0, count):
            raise SfrError(
                f"The frames have {block.loudspeakers} loudspeakers, but the rig has {count}. "
                "Give it their geometry.loudspeakers."
            )
        drive = drive if drive.size else np.zeros((len(drive), count), np.float32)
        audio = np.hstack([heard.split()[0], drive, heard.upstream_audio])
        return heard._replace(audio=audio, loudspeakers=count)

    def process(self, block: Block) -> list[Block]:
        """Return the frames that ``block`` completes."""
        rig = self.rig
        given = block
        block = self.sensors(given)
        heard_before = self.watch.heard
        self.watch.add(block.split()[0], block.sample_rate)
        if rig.remove_dc:
            self._blocker = self._blocker or DcBlocker()
            block = self._blocker.process(block)
        if given.loudspeakers or rig.geometry.loudspeakers:
            block = self._with_drive(block, given)
        rates = block.sample_rate, rig.sample_rate, rig.band[1]
        if rates != self._rates:
            same = same_rate(block.sample_rate, rig.sample_rate)
            self._resampler, self._rates = None if same else Resampler(*rates), rates
            is_lowered = not same and block.sample_rate > rig.sample_rate
            self._bandwidth = BandwidthMeter(*rates[:2]) if is_lowered else None
        if self._bandwidth and self.watch.heard is not heard_before:
            for interval in self.watch.heard.intervals[-1:]:
                self._bandwidth.add(interval)
        return self._cut(self._resampler.process(block) if self._resampler else block)

    def flush(self) -> list[Block]:
        """Return the last frames of a stream that has ended. The very last may be short."""
        tail = self._resampler.flush() if self._resampler else []
        frames = [frame for block in tail for frame in self._cut(block)]
        rest, self._rest = self._rest, None
        return frames + ([rest] if rest else [])

    def frames(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Yield the frames of a whole stream."""
        for block in blocks:
            yield from self.process(block)
        yield from self.flush()

    def _cut(self, block: Block) -> list[Block]:
        rig, rest, frames = self.rig, self._rest, []
        block = block._replace(positions=self._points, frame_id=block.frame_id or rig.frame_id)
        if rest and rest.end == block.first_sample and rest.audio.shape[1] == block.audio.shape[1]:
            audio, first = np.concatenate([rest.audio, block.audio]), rest.first_sample
            block = block._replace(audio=audio, first_sample=first, stamp=block.time_of(first))
        elif rest:
            frames.append(rest)
        size = rig.block_size
        whole = len(block.audio) // size * size
        self._rest = block.part(whole) if whole < len(block.audio) else None
        return frames + [block.part(start, start + size) for start in range(0, whole, size)]
