"""A simulation as a source."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.io.rig.rig import Rig
from sfr_ros.sources.simulation import Listener, Simulation
from sfr_ros.sources.source import Source


class _Setup(NamedTuple):
    """Replaced whole, so that the reading thread never sees half a change."""

    rig: Rig
    simulation: Simulation
    targets: np.ndarray | None


class SimulatedSource(Source):
    """The microphones of a simulation, which knows the true pressure at the targets too."""

    paced = knows_truth = True
    stamped = False

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        self._wanted = self._in_use = _set_up(rig, None)
        self._at_targets: tuple[Simulation, Listener] | None = None

    @property
    def rig_in_use(self) -> Rig:
        """The rig that the latest block was simulated for."""
        return self._in_use.rig

    def blocks(self) -> Iterator[Block]:
        """Yield what the microphones hear, without end."""
        first = 0
        while True:
            rig, simulation, _ = self._in_use = self._wanted
            block = simulation.record(first, rig.block_size)
            first = block.end
            yield block

    def reconfigure(self, rig: Rig) -> None:
        """Simulate anew only if the field or the microphones change."""
        self._wanted = _set_up(rig, self._wanted.simulation)
        super().reconfigure(rig)

    def truth(self, frame: Block) -> Callable[[], Block] | None:
        """Return the function that renders the targets during ``frame``."""
        _, simulation, targets = self._in_use
        return None if targets is None else partial(self._render, simulation, targets, frame)

    def _render(self, simulation: Simulation, targets: np.ndarray, frame: Block) -> Block:
        size = len(targets) * len(frame.audio)
        limits.require_at_most(size, limits.CLOUD_VALUES, "Its size", "Lower block_size.")
        held = self._at_targets
        if not held or held[0] is not simulation or not np.array_equal(held[1].points, targets):
            held = self._at_targets = simulation, simulation.listener(targets)
        audio = held[1].hear(frame.first_sample, len(frame.audio))
        return frame._replace(audio=audio, positions=targets)


def _set_up(rig: Rig, simulation: Simulation | None) -> _Setup:
    if simulation is None or simulation.key != Simulation.key_of(rig):
        simulation = Simulation(rig)
    return _Setup(rig, simulation, rig.targets if rig.geometry.targets else None)
