"""What the running source can serve, so that ``selection`` refuses a change that would stop it."""

import json
from typing import NamedTuple

from std_msgs.msg import String

from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.subscriptions import LATCHED
from sfr_ros.streaming.input_monitor import Layout
from sfr_ros.streaming.resampling import check_rates
from sfr_ros.util.block import same_rate
from sfr_ros.util.errors import SfrError

_TOPIC = "source_limits"


class SourceLimits(NamedTuple):
    """The defaults are for frames from a bag or another driver, which follow no filter.

    ``source_rate`` is the rate from which ``mic_array`` resamples, or 0 if any will do.
    """

    has_fixed_microphones: bool = True
    has_fixed_rate: bool = True
    source_rate: float = 0.0

    def check(self, old: Rig, new: Rig, frames: Layout) -> None:
        """Refuse a change to what these ``frames`` cannot become."""
        count = len(new.microphones)
        if self.has_fixed_microphones and count not in (frames.microphones, len(old.microphones)):
            raise SfrError(
                f"geometry.microphones has {count} places, but the running source gives "
                f"{frames.microphones} microphones. Stop it, or launch again with the new rig."
            )
        is_new_rate = new.sample_rate != old.sample_rate
        if (
            self.has_fixed_rate
            and is_new_rate
            and not same_rate(frames.sample_rate, new.sample_rate)
        ):
            raise SfrError(
                f"The running source gives frames at {frames.sample_rate:g} Hz only. Stop it, or "
                "launch again with the new sample_rate."
            )
        if self.source_rate and not same_rate(self.source_rate, new.sample_rate):
            check_rates(self.source_rate, new.sample_rate, new.band[1])


class LimitsPublisher:
    """``mic_array``'s end."""

    def __init__(self, node: RigNode) -> None:
        self._publisher = node.create_publisher(String, _TOPIC, LATCHED)
        self._sent: SourceLimits | None = None

    def publish(self, limits: SourceLimits) -> None:
        """Send the limits, if they have changed."""
        if limits != self._sent:
            self._sent = limits
            self._publisher.publish(String(data=json.dumps(limits._asdict())))


class LimitsFollower:
    """``selection``'s end."""

    def __init__(self, node: RigNode) -> None:
        self._node = node
        self._latest = SourceLimits()
        node.create_subscription(String, _TOPIC, self._on_message, LATCHED)

    @property
    def limits(self) -> SourceLimits:
        """Those of ``mic_array``, while it runs."""
        return self._latest if self._node.count_publishers(_TOPIC) else SourceLimits()

    def _on_message(self, message: String) -> None:
        try:
            self._latest = SourceLimits(**json.loads(message.data))
        except (TypeError, ValueError):
            self._latest = SourceLimits()
