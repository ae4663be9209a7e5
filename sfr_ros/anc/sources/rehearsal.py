"""A controller in a closed loop with a simulation, as ``mic_array`` runs it, with no ROS."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.runtime.controller import Controller, watch_over
from sfr_ros.anc.runtime.engine_types import FOR_EVER, EngineStatus, Program
from sfr_ros.anc.runtime.engine_watch import EngineWatch
from sfr_ros.anc.sources.engine_simulation import EngineSimulation
from sfr_ros.formats.rig.rig import Rig

_BLOCK = 1024
#: A tracker reports once a block, which is then this many seconds long.
_TRACKED_SECONDS = 1 / 60


class Played(NamedTuple):
    """A block of the loop.

    Attributes:
        before: (N, P), the true pressure at the targets with no control.
        after: the same with it.
        drive: (N, L).
    """

    before: np.ndarray
    after: np.ndarray
    drive: np.ndarray


class Rehearsal:
    """One run of a rig's simulation. Each call goes on where the last one ended."""

    def __init__(self, rig: Rig) -> None:
        self._block = _BLOCK
        if rig.simulation.head:
            self._block = max(round(_TRACKED_SECONDS * rig.sample_rate), 1)
        values = {"source.type": "simulation", "block_size": self._block}
        self._source = EngineSimulation(rig.changed(values))
        self._blocks = self._source.blocks()
        self._rate = rig.sample_rate
        #: How long each block lasts.
        self.block_seconds = self._block / rig.sample_rate
        self._watch: EngineWatch | None = None

    @property
    def status(self) -> EngineStatus:
        """That of the engine, with its guard."""
        return self._source.callback.status()

    @property
    def warming_k(self) -> float:
        """The warming that has been found."""
        return self._watch.warming if self._watch else 0.0

    def listen(self, seconds: float) -> Iterator[np.ndarray]:
        """Yield (N, K) blocks of the microphones, and then the upstream sensors."""
        for _ in range(self._blocks_in(seconds)):
            frame = next(self._blocks)
            yield np.hstack([frame.split()[0], frame.upstream_audio])

    def play(self, controller: Controller, seconds: float) -> Iterator[Played]:
        """Let the air warm, and close the loop."""
        source, callback = self._source, self._source.callback
        source.let_air_warm()
        undisturbed = source.simulation.at_targets(source.rig.targets)[0]
        callback.offer(Program(controller.loop, source.wiring(), controller.tracking))
        callback.permit(FOR_EVER, controller.loop.limit)
        self._watch = watch_over(callback, controller)
        for _ in range(self._blocks_in(seconds)):
            whole = next(self._blocks)
            frame, (heard, drive) = whole.without_upstream(), whole.split()
            self._watch.add(np.hstack([heard, whole.upstream_audio]), drive)
            callback.move(self._tracked(frame.end))
            render = source.truth(frame)
            assert render is not None
            yield Played(undisturbed.hear(frame.first_sample, len(drive)), render().audio, drive)

    def _tracked(self, sample: int) -> np.ndarray | None:
        """A tracker reports a head that keeps still, too."""
        rig = self._source.rig
        if rig.simulation.head or rig.simulation.tracker_delay < 0:
            return self._source.tracked(sample)
        return rig.targets

    def _blocks_in(self, seconds: float) -> int:
        return -(-round(seconds * self._rate) // self._block)
