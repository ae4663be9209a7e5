"""What ``control`` does for a controller in the nodes, for one that runs without them."""

import numpy as np

from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.sensor_faults import JUDGED_SECONDS, SensorWarnings
from sfr_ros.anc.runtime.thermometer import Thermometer
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.util import limits


class EngineWatch:
    """Warns of a failed sensor, and has the engine follow the air's temperature."""

    def __init__(
        self, engine: Engine, sensors: SensorWarnings, thermometer: Thermometer | None
    ) -> None:
        self._engine = engine
        self._sensors = sensors
        self._thermometer = thermometer
        self._stretch = max(round(JUDGED_SECONDS * engine.setup.sample_rate), 1)
        self._blocks: list[np.ndarray] = []
        self._played = np.zeros((0, engine.setup.loudspeakers), np.float32)
        #: It judges a stretch at a time, and this many samples of the next are missing.
        self.missing = self._stretch

    @property
    def warming(self) -> float:
        """The kelvin by which the air is warmer than at the design."""
        return self._thermometer.kelvin if self._thermometer else 0.0

    def add(self, heard: np.ndarray, drive: np.ndarray) -> None:
        """Take the next (N, K) sensors as heard, and the (N, L) drive."""
        self._blocks.append(np.hstack([heard, drive]))
        self.missing -= len(heard)
        if self.missing <= 0:
            blocks, self._blocks, self.missing = self._blocks, [], self._stretch
            self._judge(*np.hsplit(np.vstack(blocks), [heard.shape[1]]))

    def _judge(self, heard: np.ndarray, drive: np.ndarray) -> None:
        paths = self._engine.present_filters().feedback
        self._played = np.vstack([self._played[-len(paths) :], drive])
        heard = np.where(np.abs(heard) < limits.PRESSURE, heard, 0)
        noise = heard - convolve(paths, self._played)[-len(heard) :]
        self._sensors.judge(heard, noise)
        if self._thermometer:
            earlier = self.warming
            self._thermometer.hear(noise)
            if self.warming != earlier:
                self._engine.warm(self.warming)
