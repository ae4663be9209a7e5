"""A controller in a closed loop with a simulation, as ``mic_array`` runs it, with no ROS."""

from collections.abc import Iterator

import numpy as np

from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.engine_types import FOR_EVER, EngineStatus, Program
from sfr_ros.anc.sources.engine_simulation import EngineSimulation
from sfr_ros.formats.rig.rig import Rig

_BLOCK = 1024
#: A tracker reports once a block, which is then this many seconds long.
_TRACKED_SECONDS = 1 / 60


class Rehearsal:
    """One run of a rig's simulation. Each call goes on where the last one ended."""

    def __init__(self, rig: Rig) -> None:
        self._block = _BLOCK
        if rig.simulation.head:
            self._block = max(round(_TRACKED_SECONDS * rig.sample_rate), 1)
        values = {"source.type": "simulation", "control.broadband": True, "block_size": self._block}
        self._source = EngineSimulation(rig.changed(values))
        self._blocks = self._source.blocks()
        self._rate = rig.sample_rate
        self._undisturbed = self._source.simulation.at_targets(rig.targets)[0]

    @property
    def status(self) -> EngineStatus:
        """That of the engine, with its guard."""
        return self._source.callback.status()

    def listen(self, seconds: float) -> Iterator[np.ndarray]:
        """Yield (N, K) blocks of the microphones, and then the upstream sensors."""
        for _ in range(self._blocks_in(seconds)):
            frame = next(self._blocks)
            yield np.hstack([frame.split()[0], frame.upstream_audio])

    def play(self, controller: Controller, seconds: float) -> Iterator[np.ndarray]:
        """Yield (2, N, P) blocks of the true pressure at the targets: with no control, and with."""
        callback = self._source.callback
        callback.offer(Program(controller.loop, self._source.wiring(), controller.tracking))
        callback.permit(FOR_EVER, controller.loop.limit)
        for _ in range(self._blocks_in(seconds)):
            frame = next(self._blocks).without_upstream()
            callback.move(self._tracked(frame.end))
            render = self._source.truth(frame)
            assert render is not None
            before = self._undisturbed.hear(frame.first_sample, len(frame.audio))
            yield np.stack([before, render().audio])

    def _tracked(self, sample: int) -> np.ndarray | None:
        """A tracker reports a head that keeps still, too."""
        rig = self._source.rig
        if rig.simulation.head or rig.simulation.tracker_delay < 0:
            return self._source.tracked(sample)
        return rig.targets

    def _blocks_in(self, seconds: float) -> int:
        return -(-round(seconds * self._rate) // self._block)
