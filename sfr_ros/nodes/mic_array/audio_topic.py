"""Another driver's audio topic as a source."""

import queue
from collections.abc import Iterator
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from sfr_ros.formats.messages.audio_messages import (
    BARE_DATA,
    INFO,
    STAMPED_DATA,
    decode_info,
    nearest_info,
)
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.message_classes import message_class
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import LATCHED, STREAM_DEPTH, AdaptiveSubscription
from sfr_ros.sources.recorded.messages import AUDIO_TYPES, MessageStream
from sfr_ros.sources.source import Source
from sfr_ros.util.block import Block
from sfr_ros.util.errors import FrameError, SfrError

_SEARCH_SECONDS = 0.2
_INSTALL = "Source the audio driver's workspace."


class AudioTopic(Source):
    """Waits for ``source.topic`` to appear, and subscribes with whatever type it has."""

    live = True

    def __init__(self, node: RigNode) -> None:
        super().__init__(node.rig, node.rig.source.topic)
        if not node.rig.source.topic:
            raise SfrError("source.type is 'topic', so set source.topic, such as /audio.")
        self._node = node
        try:
            self._resolved = node.resolve_topic_name(self.name)
        except RuntimeError:
            raise SfrError(f"source.topic '{self.name}' is not a topic name.") from None
        if self._resolved == node.resolve_topic_name("mic_frames"):
            raise SfrError("source.topic is this node's own output. Name the driver's topic.")
        self._blocks: queue.SimpleQueue[Block] = queue.SimpleQueue()
        self._subscription: AdaptiveSubscription | None = None
        self._refusal: FrameError | None = None
        self._timer = node.every(_SEARCH_SECONDS, self._search)

    def report(self) -> dict[str, Any]:
        """Give the format from ``audio_info`` or the rig, for the types that need one."""
        pcm = None
        if self._subscription:
            pcm = self._stream.pcm
            self._node.health.condition("stamps", self._stream.rate_conflict(), ERROR)
        if self._refusal:
            return {"source_format": self._refusal.kind}
        return {"source_format": " ".join(map(str, pcm)) if pcm else "unknown"}

    def blocks(self) -> Iterator[Block]:
        """Yield audio as it arrives."""
        while True:
            yield self._blocks.get()

    def close(self) -> None:
        """Stop listening."""
        if self._subscription:
            self._subscription.close()

    def _search(self) -> None:
        topics = {name: kinds[0] for name, kinds in self._node.get_topic_names_and_types()}
        kind = topics.get(self._resolved)
        try:
            if kind is not None and self._subscription is None:
                self._subscribe(kind)
            if kind in (STAMPED_DATA, BARE_DATA):
                self._follow_info(topics)
            elif kind is not None:
                self._timer.cancel()
        except SfrError as error:
            self._node.health.condition("topic", str(error), ERROR)
        else:
            self._node.health.condition("topic", None)

    def _subscribe(self, kind: str) -> None:
        if kind not in AUDIO_TYPES:
            raise SfrError(f"{self._resolved} is {kind}. Use one of {', '.join(AUDIO_TYPES)}.")
        self._stream = MessageStream(kind, self._node.rig)
        self._subscription = AdaptiveSubscription(
            self._node, message_class(kind, _INSTALL), self.name, self._receive
        )

    def _follow_info(self, topics: dict[str, str]) -> None:
        if topic := nearest_info(self._resolved, topics):
            self._timer.cancel()
            # Newer drivers latch it. Older ones repeat it, which a latched reader cannot hear.
            for qos in (LATCHED, QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)):
                self._node.create_subscription(
                    message_class(INFO, _INSTALL), topic, self._on_info, qos, raw=True
                )

    def _on_info(self, raw: bytes) -> None:
        try:
            self._stream.pcm = decode_info(raw)
            self._refusal = None
        except FrameError as error:
            self._refusal = error

    def _receive(self, raw: bytes) -> None:
        if self._refusal:
            self._drop(self._refusal)
            return
        try:
            blocks = self._stream.push(raw, self._node.now())
        except FrameError as error:
            self._drop(error)
            return
        for block in blocks:
            if self._blocks.qsize() < STREAM_DEPTH:
                self._blocks.put(block)

    def _drop(self, fault: FrameError) -> None:
        self._node.health.event(fault.kind, f"Dropped audio. {fault}", ERROR)
