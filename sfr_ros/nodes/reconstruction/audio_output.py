"""Some of the targets as ordinary audio, on the topics of ros-drivers/audio_common."""

from typing import Any, NamedTuple

from sfr_ros.formats.messages.audio_messages import (
    BARE_DATA,
    INFO,
    STAMPED_DATA,
    encode_data,
    encode_info,
)
from sfr_ros.formats.pcm import to_pcm
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.runtime.message_classes import message_class
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import LATCHED, STREAM_DEPTH
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError

_INSTALL = "audio.targets needs it: apt install ros-$ROS_DISTRO-audio-common-msgs"
#: AudioInfo counts the channels in one byte.
_MOST_CHANNELS = 255


class _Wanted(NamedTuple):
    """The columns of this node's estimate, the pascals at full scale, and the rate in Hz."""

    columns: list[int]
    full_scale: float
    sample_rate: float


class AudioOutput:
    """The frames' thread calls ``add``, and the executor the rest. It is in the graph once used."""

    def __init__(self, node: RigNode) -> None:
        self._node = node
        self._wanted: _Wanted | None = None
        self._publishers: dict[str, Any] = {}
        self._obstacle = ""

    def check(self, rig: Rig) -> None:
        """Refuse ``audio.targets`` if the messages are not installed."""
        if len(rig.audio.targets) > _MOST_CHANNELS:
            raise SfrError(f"audio.targets lists more than {_MOST_CHANNELS} targets. List fewer.")
        if rig.audio.targets:
            for kind in (BARE_DATA, STAMPED_DATA, INFO):
                message_class(kind, _INSTALL)

    def use(self, rig: Rig, served: range, total: int, sample_rate: float) -> None:
        """Take the settings, for a filter of ``total`` targets of which this node serves some."""
        targets = rig.audio.targets
        is_served = [target in served for target in targets]
        self._obstacle = ""
        if max(targets, default=0) >= total:
            self._obstacle = f"audio.targets names {max(targets)}, but they are 0 to {total - 1}."
        elif any(is_served) and not all(is_served):
            self._obstacle = "audio.targets lie in several slices. Choose them from one."
        elif any(is_served) and sample_rate % 1:
            self._obstacle = f"It needs a whole sample_rate, not {sample_rate:g} Hz."
        if self._obstacle or not any(is_served):
            self._wanted = None
            return
        self._advertise()
        columns = [target - served.start for target in targets]
        wanted = _Wanted(columns, rig.audio.full_scale, sample_rate)
        if wanted != self._wanted:
            self._describe(wanted)
            self._wanted = wanted

    def add(self, estimate: Block) -> None:
        """Publish the next estimate, if that is wanted."""
        wanted = self._wanted
        if wanted is None or max(wanted.columns) >= estimate.audio.shape[1]:
            return
        pcm, clipped = to_pcm(estimate.audio[:, wanted.columns], wanted.full_scale)
        self._publishers[BARE_DATA].publish(encode_data(pcm))
        self._publishers[STAMPED_DATA].publish(encode_data(pcm, estimate))
        if clipped:
            text = f"The audio clips at {wanted.full_scale:g} Pa. Raise audio.full_scale."
            self._node.health.event("audio_clipped", text)

    def report(self) -> None:
        """Show any fault, and repeat the format for subscribers that are not latched."""
        fault = self._obstacle and f"No audio is published. {self._obstacle}"
        if self._wanted:
            self._describe(self._wanted)
            name = self._publishers[BARE_DATA].topic_name
            if self._node.count_publishers(name) > 1:
                fault = f"Another node publishes on {name} too. Remap one, or use a namespace."
        self._node.health.condition("audio", fault)

    def _advertise(self) -> None:
        topics = {BARE_DATA: "audio", STAMPED_DATA: "audio_stamped", INFO: "audio_info"}
        for kind in topics.keys() - self._publishers.keys():
            self._publishers[kind] = self._node.create_publisher(
                message_class(kind, _INSTALL),
                topics[kind],
                LATCHED if kind == INFO else STREAM_DEPTH,
            )

    def _describe(self, wanted: _Wanted) -> None:
        self._publishers[INFO].publish(encode_info(len(wanted.columns), round(wanted.sample_rate)))
