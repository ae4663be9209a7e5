"""The ``drive`` topic, passed to the source that plays it."""

import numpy as np
from sensor_msgs.msg import PointCloud2

from sfr_ros.core.block import Block, same_rate
from sfr_ros.core.errors import SfrError
from sfr_ros.io.messages.clouds import CloudDecoder
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.subscriptions import AdaptiveSubscription
from sfr_ros.sources.source import Source


class Player:
    """Checks each block of drive. One that cannot be played is silence."""

    def __init__(self, node: RigNode, source: Source) -> None:
        self._health = node.health
        self._source = source
        self._decoder = CloudDecoder()
        self._late = 0
        self._subscription = AdaptiveSubscription(node, PointCloud2, "drive", self._receive)

    def report(self) -> None:
        """Show late blocks, and a second controller."""
        late = self._source.report().get("late_drive", 0)
        text = "Drive blocks come too late, and are silence. Raise control.lead."
        self._health.condition("late_drive", text if late > self._late else None)
        self._late = late
        text = "Several nodes publish drive. Keep one."
        self._health.condition("drives", text if self._subscription.publishers > 1 else None)

    def close(self) -> None:
        """Stop listening."""
        self._subscription.close()

    def _receive(self, raw: bytes) -> None:
        try:
            self._source.play(self._checked(self._decoder.decode(raw)))
        except SfrError as error:
            self._health.event("refused_drive", f"Did not play a drive block. {error}", ERROR)

    def _checked(self, drive: Block) -> Block:
        count = len(self._source.rig.loudspeakers)
        rate = self._source.rig.sample_rate
        if drive.audio.shape[1] != count or not same_rate(drive.sample_rate, rate):
            raise SfrError(f"It must have {count} points at {rate:g} Hz, as the rig has.")
        if not np.isfinite(drive.audio).all():
            raise SfrError("It is not finite.")
        return drive._replace(audio=drive.audio.clip(-1, 1).astype(np.float32), sample_rate=rate)
