"""The ``pressure_level`` cloud, for RViz and Foxglove."""

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.io.clouds import PointsTemplate

_INTERVAL_SECONDS = 0.1


class LevelMeter:
    """Averages estimates over a tenth of a second."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._samples = 0

    def add(self, block: Block) -> bytes | None:
        """Return a serialised cloud if ``block`` completes an interval."""
        blocks = self._blocks
        if blocks and block.audio.shape[1] != blocks[0].audio.shape[1]:
            blocks.clear()
            self._samples = 0
        blocks.append(block)
        self._samples += len(block.audio)
        if self._samples < _INTERVAL_SECONDS * block.sample_rate or block.positions is None:
            return None
        audio = np.concatenate([b.audio.T for b in blocks], axis=1)
        power = np.einsum("pn,pn->p", audio, audio, dtype=float) / self._samples
        variances = {id(b.variance): b.variance for b in blocks if b.variance is not None}
        fields = [("level", "<f4"), ("predicted_error", "<f4")]
        cloud = PointsTemplate(block.frame_id, block.positions, fields)
        cloud.points["level"] = np.maximum(decibels(power / REFERENCE_PRESSURE**2), -100)
        cloud.points["predicted_error"] = decibels(np.max(list(variances.values()), axis=0))
        self._blocks, self._samples = [], 0
        return cloud.serialise(blocks[0].stamp)
