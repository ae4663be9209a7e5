"""The ``pressure_level`` cloud for RViz and Foxglove, and its figures as plain arrays."""

from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2

from sfr_ros.formats.messages.clouds import PointsTemplate
from sfr_ros.nodes.runtime.array_topic import ArrayTopic
from sfr_ros.util.block import Block
from sfr_ros.util.levels import REFERENCE_PRESSURE, decibels

_INTERVAL_SECONDS = 0.1
_DEPTH = 10
_FIELDS = [("level", "<f4"), ("predicted_error", "<f4"), ("expected_error", "<f4")]
#: Bounds that keep a level finite: the most energy in Pa², and the lowest level in dB SPL.
_MOST_ENERGY = 1e20
_LOWEST_LEVEL = -100


class _Interval:
    """The estimates since the last cloud, and each target's worst variance among them."""

    def __init__(self, first: Block) -> None:
        assert first.variance is not None
        self.first = first
        self.parts: list[np.ndarray] = []
        self.samples = 0
        self.worst = first.variance

    def add(self, block: Block) -> None:
        self.parts.append(block.audio)
        self.samples += len(block.audio)
        if block.variance is not self.first.variance and block.variance is not None:
            self.worst = np.maximum(self.worst, block.variance)

    def level(self) -> np.ndarray:
        """Return each target's level in dB SPL, with any DC taken out."""
        audio = np.concatenate(self.parts)
        audio -= audio.mean(axis=0)
        power = np.minimum(np.einsum("np,np->p", audio, audio), _MOST_ENERGY) / self.samples
        return np.maximum(decibels(power / REFERENCE_PRESSURE**2), _LOWEST_LEVEL)

    def expected_error(self, last: Block) -> np.ndarray:
        """Return each target's in dB. A marked block earlier in the interval counts too."""
        assert last.expected_error is not None
        return decibels(np.maximum(last.expected_error, np.floor(self.worst)))


class LevelMeter:
    """Averages estimates over a tenth of a second, and publishes if anyone listens."""

    def __init__(self, node: Any) -> None:
        self._publisher = node.create_publisher(PointCloud2, "pressure_level", _DEPTH)
        self._levels = ArrayTopic(node, "level_db")
        self._errors = ArrayTopic(node, "expected_error_db")
        self._interval: _Interval | None = None
        self._cloud: PointsTemplate | None = None
        self._cloud_is_for: Block | None = None

    def add(self, block: Block) -> None:
        """Take the next estimate."""
        interval = self._interval
        if interval is None or block.audio.shape[1] != interval.first.audio.shape[1]:
            interval = self._interval = _Interval(block)
        interval.add(block)
        if interval.samples >= _INTERVAL_SECONDS * block.sample_rate:
            if self._publisher.get_subscription_count():
                self._publisher.publish(self._serialise(interval, block))
            if self._levels.is_heard:
                self._levels.publish(interval.level())
            if self._errors.is_heard:
                self._errors.publish(interval.expected_error(block))
            self._interval = None

    def _serialise(self, interval: _Interval, last: Block) -> bytes:
        cloud = self._cloud_for(last)
        cloud.points["level"] = interval.level()
        cloud.points["predicted_error"] = decibels(interval.worst)
        cloud.points["expected_error"] = interval.expected_error(last)
        return cloud.serialise(interval.first.stamp)

    def _cloud_for(self, block: Block) -> PointsTemplate:
        assert block.positions is not None
        known = self._cloud_is_for
        fits = known and known.positions is block.positions and known.frame_id == block.frame_id
        if self._cloud is None or not fits:
            self._cloud = PointsTemplate(block.frame_id, block.positions, _FIELDS)
            self._cloud_is_for = block
        return self._cloud
