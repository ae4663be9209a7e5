"""A simulation as a source."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.playout import Playout
from sfr_ros.sources.simulated.loudspeakers import Playing
from sfr_ros.sources.simulated.moving_head import simulate
from sfr_ros.sources.simulated.simulation import Hearing, Simulation
from sfr_ros.sources.source import HUSH_SECONDS, Source
from sfr_ros.util import limits
from sfr_ros.util.block import Block

_LONGEST_REST_SECONDS = 0.1


class _Setup(NamedTuple):
    """Replaced whole, so that the reading thread never sees half a change."""

    rig: Rig
    simulation: Simulation
    targets: np.ndarray | None


class _AtTargets(NamedTuple):
    """The sound of a simulation at the rig's targets."""

    simulation: Simulation
    targets: np.ndarray
    noise: Hearing
    playing: Playing | None


class SimulatedSource(Source):
    """The microphones of a simulation, which knows the true pressure at the targets too."""

    paced = True
    knows_truth = True
    can_play = True
    stamped = False

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        # The warming that the rig starts with waits for ``let_air_warm``.
        self._waiting_warming = rig.simulation.warming
        self._wanted = self._in_use = _set_up(self._in_present_air(rig), None)
        self._at_targets: _AtTargets | None = None
        self._playout = Playout(len(rig.loudspeakers))
        # As much of the drive as any response needs. It is replaced whole for each block.
        self._played = np.zeros((limits.WINDOW, len(rig.loudspeakers)), np.float32)
        self._next = 0

    @property
    def rig_in_use(self) -> Rig:
        """The rig that the latest block was simulated for."""
        return self._in_use.rig

    @property
    def simulation(self) -> Simulation:
        """That of the next block."""
        return self._wanted.simulation

    def blocks(self) -> Iterator[Block]:
        """Yield what the microphones hear, without end."""
        while True:
            rig, simulation, _ = self._in_use = self._wanted
            block = self._next_block(simulation, rig.block_size)
            self._next += rig.block_size
            if block:
                yield block

    def reconfigure(self, rig: Rig) -> None:
        """Simulate anew only if the field or the microphones change."""
        start = time.thread_time()
        self._wanted = _set_up(self._in_present_air(rig), self._wanted.simulation)
        super().reconfigure(rig)
        # A moving head asks for a new field with every pose, which would starve the other nodes.
        time.sleep(min(2 * (time.thread_time() - start), _LONGEST_REST_SECONDS))

    def let_air_warm(self) -> None:
        """Note that the noise has been learned."""
        if self._waiting_warming:
            self._waiting_warming = 0.0
            self._wanted = _set_up(self.rig, self._wanted.simulation)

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
        if targets is None:
            return None
        played = self._played[: len(self._played) - (self._next - frame.end)]
        return partial(self._render, simulation, targets, frame, played)

    def tracked(self, sample: int) -> np.ndarray | None:
        """Return what the simulated tracker reports at this sample, if there is one."""
        rig, simulation, _ = self._in_use
        if not rig.simulation.head or rig.simulation.tracker_delay < 0:
            return None
        then = sample - rig.simulation.tracker_delay * rig.sample_rate
        return simulation.targets_at(then, rig.targets)

    def _in_present_air(self, rig: Rig) -> Rig:
        """A warming that is set while it runs comes at once."""
        if rig.simulation.warming != self._waiting_warming:
            self._waiting_warming = 0.0
        return rig.changed({"simulation.warming": 0.0}) if self._waiting_warming else rig

    def _next_block(self, simulation: Simulation, count: int) -> Block | None:
        drive = None
        if self._playout.channels:
            drive, output = self._playout.take(self._next, count)
            self._played = np.vstack([self._played[-limits.WINDOW :], output])
        block = simulation.record(self._next, count, self._played)
        if drive is not None:
            block.split()[1][:] = drive
        return block

    def _render(
        self, simulation: Simulation, targets: np.ndarray, frame: Block, played: np.ndarray
    ) -> Block:
        size = len(targets) * len(frame.audio)
        limits.require_at_most(size, limits.CLOUD_VALUES, "Its size", "Lower block_size.")
        held = self._at_targets
        is_current = held and held.simulation is simulation
        if not (held and is_current and np.array_equal(held.targets, targets)):
            held = self._at_targets = _AtTargets(
                simulation, targets, *simulation.at_targets(targets)
            )
        audio = held.noise.hear(frame.first_sample, len(frame.audio))
        if held.playing:
            audio = audio + held.playing.hear(frame.first_sample, len(frame.audio), played)
        positions = simulation.targets_at(frame.end, targets)
        return frame._replace(audio=audio, positions=positions, loudspeakers=0)


def _set_up(rig: Rig, simulation: Simulation | None) -> _Setup:
    if simulation is None or simulation.key != Simulation.key_of(rig):
        simulation = simulate(rig)
    return _Setup(rig, simulation, rig.targets if rig.geometry.targets else None)
