"""A simulation in a closed loop with the engine."""

import numpy as np

from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import Setup
from sfr_ros.anc.sources.engine_source import EngineSource, sensor_count
from sfr_ros.anc.sources.fast_loop import FastLoop
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.simulated.simulated_source import SimulatedSource
from sfr_ros.sources.simulated.simulation import Simulation
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError


class EngineSimulation(SimulatedSource, EngineSource):
    """The simulated microphones hear what the engine has played."""

    callback: Engine

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        sensors, speakers = sensor_count(rig), len(rig.loudspeakers)
        setup = Setup(sensors, speakers, sensors, speakers, rig.sample_rate, 1, rig.band[1])
        self._loop = FastLoop(Engine(setup))
        self._playout = self._loop.playout
        self.callback = self._loop.engine

    def reconfigure(self, rig: Rig) -> None:
        """Take any rig with as many sensors."""
        if sensor_count(rig) != self._loop.engine.setup.sensors:
            raise SfrError("A rig that plays has a fixed number of microphones. Restart mic_array.")
        super().reconfigure(rig)

    def advance(self, seconds: np.ndarray) -> None:
        """Play queued drive early, and show the controller's as if the paths still held."""
        self._loop.advance((seconds * self.rig.sample_rate).tolist())

    def _next_block(self, simulation: Simulation, count: int) -> Block | None:
        """Let the engine and the room take turns, each before it could hear the other's."""
        loop = self._loop
        if self._waiting_warming and loop.engine.status().sounding:
            self.let_air_warm()
        heard = simulation.noise(self._next, count).astype(np.float32)
        silence = np.zeros((count, self._playout.channels), np.float32)
        played = np.vstack([self._played[-limits.WINDOW :], silence])
        drive = played[limits.WINDOW :]
        loop.feed(count)
        soonest = simulation.soonest
        for start in range(0, count, soonest):
            turn = heard[start : start + soonest]
            audible = played[: limits.WINDOW + start + len(turn) - soonest]
            turn += simulation.feedback.hear(self._next + start, len(turn), audible)
            drive[start : start + soonest] = loop.engine.run(turn)
        self._played = played
        collected = loop.collect(count)
        if collected is None:
            return None
        return simulation.frame(collected.position, *np.hsplit(collected.audio, [heard.shape[1]]))
