"""The ``pressure_level`` cloud, for RViz and Foxglove."""

from typing import Any

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.io.messages.clouds import PointsTemplate

_INTERVAL_SECONDS = 0.1


class LevelMeter:
    """Averages estimates over a tenth of a second, and publishes if anyone listens."""

    def __init__(self, publisher: Any) -> None:
        self._publisher = publisher
        self._parts: list[np.ndarray] = []
        self._samples = self._stamp = 0
        self._variance: np.ndarray | None = None
        self._worst: np.ndarray | float = 0.0
        self._cloud: tuple[np.ndarray, str, PointsTemplate] | None = None

    def add(self, block: Block) -> None:
        """Take the next estimate."""
        audio, parts = block.audio, self._parts
        if block.variance is not self._variance:
            if not parts or audio.shape[1] != parts[0].shape[1]:
                parts.clear()
                self._samples, self._stamp, self._worst = 0, block.stamp, 0.0
            assert block.variance is not None
            self._variance, self._worst = block.variance, np.maximum(self._worst, block.variance)
        parts.append(audio)
        self._samples += len(audio)
        if self._samples >= _INTERVAL_SECONDS * block.sample_rate:
            if self._publisher.get_subscription_count():
                self._publisher.publish(self._serialise(block))
            self._parts, self._variance = [], None

    def _serialise(self, last: Block) -> bytes:
        assert last.positions is not None
        if (
            not self._cloud
            or self._cloud[0] is not last.positions
            or self._cloud[1] != last.frame_id
        ):
            fields = [("level", "<f4"), ("predicted_error", "<f4"), ("expected_error", "<f4")]
            self._cloud = (
                last.positions,
                last.frame_id,
                PointsTemplate(last.frame_id, last.positions, fields),
            )
        cloud, audio = self._cloud[2], np.concatenate(self._parts)
        audio -= audio.mean(axis=0)
        power = np.minimum(np.einsum("np,np->p", audio, audio), 1e20) / self._samples
        cloud.points["level"] = np.maximum(decibels(power / REFERENCE_PRESSURE**2), -100)
        cloud.points["predicted_error"] = decibels(self._worst)
        assert last.expected_error is not None
        # A marked block earlier in the interval counts too.
        cloud.points["expected_error"] = decibels(
            np.maximum(last.expected_error, np.floor(self._worst))
        )
        return cloud.serialise(self._stamp)
