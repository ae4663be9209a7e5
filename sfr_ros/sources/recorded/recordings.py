"""Recordings: audio files, tables of samples and bags, behind one interface."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from itertools import islice

from sfr_ros.formats.audio import AudioFiles
from sfr_ros.formats.messages.audio_messages import (
    BARE_DATA,
    STAMPED_DATA,
    decode_info,
    nearest_info,
)
from sfr_ros.formats.messages.bags import Bag, is_bag
from sfr_ros.formats.messages.clouds import CLOUD_TYPE, CloudDecoder
from sfr_ros.formats.messages.poses import RecordedPose, read_poses
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.samples.reading import TableFiles, check_sensitivity, open_samples
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.recorded.messages import AUDIO_TYPES, MessageStream
from sfr_ros.sources.recorded.packets import RATE_MESSAGES
from sfr_ros.sources.source import Source
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.block import Block
from sfr_ros.util.errors import FrameError, SfrError

_OWN_OUTPUTS = ("/true_pressure", "/drive")


class BagAudio:
    """The audio on one topic of a bag."""

    def __init__(self, path: PathLike, rig: Rig) -> None:
        self._bag, self._rig = Bag(path), rig
        self.paths, self.seconds = [str(self._bag.path)], self._bag.seconds
        self._topic = self._choose_topic(rig.source.topic)
        self._check_rate()

    def blocks(self) -> Iterator[Block]:
        """Yield the audio from its start. A message that cannot be read becomes a gap."""
        bag, stream = self._bag, self._stream()
        good, bad, fault = 0, 0, None
        for time, raw in bag.messages(self._topic):
            try:
                yield from stream.push(raw, time)
                good += 1
                bag.warn_if_cut()
            except FrameError as error:
                bad, fault = bad + 1, fault or error
        yield from stream.flush()
        if bad > good or not good:
            raise SfrError(
                f"{bag.path}, topic {self._topic}: {fault or 'It has no whole message.'}"
            )
        bag.warn_if_cut()
        if bad:
            logging.getLogger("sfr_ros").warning("Skipped %d messages. The first: %s", bad, fault)

    def poses(self, until: int) -> list[RecordedPose]:
        """Return the poses on the topic ``targets`` beside it, up to this time."""
        return read_poses(self._bag, self._topic.rpartition("/")[0] + "/targets", until)

    def _stream(self) -> MessageStream:
        topics = self._bag.topics
        stream = MessageStream(topics[self._topic], self._rig)
        info = nearest_info(self._topic, topics)
        if info and topics[self._topic] in (STAMPED_DATA, BARE_DATA):
            for _, raw in islice(self._bag.messages(info), 1):
                stream.pcm = decode_info(raw)
        return stream

    def _check_rate(self) -> None:
        """Refuse a rate from the rig that the stamps contradict, and warn of a driver's."""
        stream = self._stream()
        for time, raw in islice(self._bag.messages(self._topic), RATE_MESSAGES + 1):
            with contextlib.suppress(FrameError):
                stream.push(raw, time)
        if conflict := stream.rate_conflict():
            if self._rig.source.rate:
                raise SfrError(f"{self._bag.path}: {conflict}")
            logging.getLogger("sfr_ros").warning("%s", conflict)

    def _choose_topic(self, wanted: str) -> str:
        topics = self._bag.topics
        fitting = [name for name in topics if self._fits(name, bool(wanted))]
        if wanted:
            exact = [name for name in fitting if name == "/" + wanted.lstrip("/")]
            chosen = exact or [name for name in fitting if name.endswith("/" + wanted)]
        else:
            # The ros-drivers node sends the same audio twice, with and without stamps.
            twins = {name for name in fitting if topics.get(name + "_stamped") == STAMPED_DATA}
            chosen = [name for name in fitting if name not in twins]
            # Audio beside the frames is their source, or else made from them.
            chosen = [name for name in chosen if name.endswith("/mic_frames")] or chosen
        if len(chosen) == 1:
            return chosen[0]
        if not fitting:
            listing = ", ".join(f"{name} ({kind})" for name, kind in topics.items()) or "nothing"
            raise SfrError(
                f"{self._bag.path} has no topic of a type that can be read. It has {listing}. "
                f"These types are read: {', '.join(AUDIO_TYPES)}."
            )
        problem = "several audio topics" if chosen else f"no audio topic '{wanted}'"
        if not chosen and (kind := topics.get("/" + wanted.lstrip("/"))):
            problem = f"'{wanted}' of type {kind}, and only {', '.join(AUDIO_TYPES)} are read"
        raise SfrError(
            f"{self._bag.path} has {problem}. Choose one of {', '.join(fitting)} "
            "with --topic or source.topic."
        )

    def _fits(self, topic: str, named: bool) -> bool:
        """Other point clouds never fit, and the nodes' own output fits only when named."""
        if self._bag.topics[topic] != CLOUD_TYPE:
            return self._bag.topics[topic] in AUDIO_TYPES
        try:
            block = CloudDecoder().decode(next(self._bag.messages(topic), (0, b""))[1])
        except FrameError as error:
            return error.kind != "missing_field" and named
        return named or (block.variance is None and not topic.endswith(_OWN_OUTPUTS))


Recording = AudioFiles | TableFiles | BagAudio


def open_recording(paths: Sequence[PathLike], rig: Rig) -> Recording:
    """Open a bag, an audio file or a table of samples, or one mono file per microphone."""
    if len(paths) == 1 and is_bag(paths[0]):
        return BagAudio(paths[0], rig)
    files = open_samples(paths, rig.source.rate)
    if isinstance(files, TableFiles):
        check_sensitivity(files.paths[0], files.in_pascals, rig.sensitivity)
    return files


class Playback(Source):
    """The recording at ``source.path``. A bag keeps its stamps, as with ``ros2 bag play``."""

    paced = finite = True

    def __init__(self, rig: Rig) -> None:
        if not rig.source.path:
            raise SfrError(f"source.type is '{rig.source.type}', so set source.path.")
        super().__init__(rig, rig.source.path)
        self.stamped = rig.source.type == "bag"
        self._recording = open_recording([rig.source.path], rig)
        # Find out now, not after the wait for a subscriber, whether it fits the rig.
        next(Conditioner(rig, upstream=True).frames(self.blocks()), None)

    def blocks(self) -> Iterator[Block]:
        """Yield the recording from its start."""
        return self._recording.blocks()
