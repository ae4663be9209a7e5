"""A simulation as a source."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.io.rig.rig import Rig
from sfr_ros.sources.playout import Playout
from sfr_ros.sources.simulated.loudspeakers import Playing
from sfr_ros.sources.simulated.simulation import Listener, Simulation
from sfr_ros.sources.source import HUSH_SECONDS, Source

_LONGEST_REST_SECONDS = 0.1


class _Setup(NamedTuple):
    """Replaced whole, so that the reading thread never sees half a change."""

    rig: Rig
    simulation: Simulation
    targets: np.ndarray | None


class SimulatedSource(Source):
    """The microphones of a simulation, which knows the true pressure at the targets too."""

    paced = True
    knows_truth = True
    can_play = True
    stamped = False

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        self._wanted = self._in_use = _set_up(rig, None)
        self._at_targets: tuple[Simulation, Listener, Playing | None] | None = None
        self._playout = Playout(len(rig.loudspeakers))
        # As much of the drive as any response needs. It is replaced whole for each block.
        self._played = np.zeros((limits.WINDOW, len(rig.loudspeakers)), np.float32)

    @property
    def rig_in_use(self) -> Rig:
        """The rig that the latest block was simulated for."""
        return self._in_use.rig

    def blocks(self) -> Iterator[Block]:
        """Yield what the microphones hear, without end."""
        first = 0
        while True:
            rig, simulation, _ = self._in_use = self._wanted
            if self._playout.channels:
                drive, output = self._playout.take(first, rig.block_size)
                self._played = np.vstack([self._played[-limits.WINDOW :], output])
            block = simulation.record(first, rig.block_size, self._played)
            if self._playout.channels:
                block.audio[:, -self._playout.channels :] = drive
            first = block.end
            yield block

    def reconfigure(self, rig: Rig) -> None:
        """Simulate anew only if the field or the microphones change."""
        start = time.thread_time()
        self._wanted = _set_up(rig, self._wanted.simulation)
        super().reconfigure(rig)
        # A moving head asks for a new field with every pose, which would starve the other nodes.
        time.sleep(min(2 * (time.thread_time() - start), _LONGEST_REST_SECONDS))

    def play(self, drive: Block) -> None:
        """Queue the block."""
        self._playout.put(drive.first_sample, drive.audio)

    def hush(self) -> None:
        """Fade out."""
        self._playout.hush(round(HUSH_SECONDS * self.rig.sample_rate))

    def advance(self, seconds: np.ndarray) -> None:
        """Play early."""
        self._playout.advance((seconds * self.rig.sample_rate).tolist())

    def report(self) -> dict[str, Any]:
        """Count the drive blocks that came too late."""
        return {"late_drive": self._playout.late} if self._playout.channels else {}

    def truth(self, frame: Block) -> Callable[[], Block] | None:
        """Return the function that renders the targets during ``frame``."""
        _, simulation, targets = self._in_use
        return (
            None
            if targets is None
            else partial(self._render, simulation, targets, frame, self._played)
        )

    def _render(
        self, simulation: Simulation, targets: np.ndarray, frame: Block, played: np.ndarray
    ) -> Block:
        size = len(targets) * len(frame.audio)
        limits.require_at_most(size, limits.CLOUD_VALUES, "Its size", "Lower block_size.")
        held = self._at_targets
        if not held or held[0] is not simulation or not np.array_equal(held[1].points, targets):
            playing = simulation.playing(targets) if played.size else None
            held = self._at_targets = simulation, simulation.listener(targets), playing
        audio = held[1].hear(frame.first_sample, len(frame.audio))
        if held[2]:
            audio = audio + held[2].hear(frame.first_sample, len(frame.audio), played)
        return frame._replace(audio=audio, positions=targets, loudspeakers=0)


def _set_up(rig: Rig, simulation: Simulation | None) -> _Setup:
    if rig.upstream_channels:
        raise SfrError("The simulation has no upstream sensors. Remove upstream_channels.")
    if simulation is None or simulation.key != Simulation.key_of(rig):
        simulation = Simulation(rig)
    return _Setup(rig, simulation, rig.targets if rig.geometry.targets else None)
