"""The engine, with no resampling and no calibration."""

import numpy as np

from numpy_controller.live_stream import LiveStream
from sfr_ros.anc.runtime.engine_types import (
    CROSSFADE_SECONDS,
    MODES,
    Captured,
    EngineStatus,
    Program,
    Setup,
)
from sfr_ros.anc.runtime.rules import rules_at
from sfr_ros.estimator.model.loudspeakers import longest_path
from sfr_ros.util import limits


class PlainEngine:
    """As ``Engine``, except that the thread that runs it also collects and queues."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._stream: LiveStream | None = None
        self._offered: Program | None = None
        self._program: Program | None = None
        self._targets: np.ndarray | None = None
        self._has_moved = False
        self._permission = 0, 0.0
        self._restarts_wanted = 0
        self._status = EngineStatus()
        self._queued: dict[int, np.ndarray] = {}
        self._heard = np.zeros((0, setup.inputs + setup.loudspeakers), np.float32)

    def run(self, frames: np.ndarray) -> np.ndarray:
        """Return the drives for these samples of the sensors."""
        first = self._status.position
        silence = np.zeros(self.setup.loudspeakers, np.float32)
        drive = np.array([self._queued.pop(first + n, silence) for n in range(len(frames))])
        self._hand_over()
        if stream := self._stream:
            until, limit = self._permission
            if self._status.restarts != self._restarts_wanted:
                stream.restart()
                self._status = self._status._replace(restarts=self._restarts_wanted)
            drive = stream.play(frames, drive, first < until, limit)
            self._status = self._status._replace(
                oldest_serial=self._status.oldest_serial
                if stream.is_crossfading
                else self._status.serial,
                mode_index=MODES.index(stream.mode),
                **stream.counts()._asdict(),
            )
        self._status = self._status._replace(position=first + len(frames))
        self._heard = np.vstack([self._heard, np.hstack([frames, drive])])
        return drive

    def offer(self, program: Program) -> bool:
        """Have it fade over to a controller. Return false if one waits already."""
        if self._offered is not None:
            return False
        self._offered = program
        return True

    def move(self, targets: np.ndarray | None) -> None:
        """Have it and any later controller follow the (P, 3) targets, or play untracked."""
        self._targets = targets
        self._has_moved = True

    def permit(self, until: int, limit: float) -> None:
        """Let the controller play up to this position, within this limit."""
        self._permission = until, limit

    def restart(self) -> None:
        """Clear the guard's latch."""
        self._restarts_wanted += 1

    def queue(self, position: int, drive: np.ndarray) -> None:
        """Have (N, L) added to the drives from this position on."""
        self._queued.update(enumerate(drive, position))

    def collect(self, count: int) -> Captured | None:
        """Return the next ``count`` samples once there are that many."""
        if len(self._heard) < count:
            return None
        position = self._status.position - len(self._heard)
        audio, self._heard = np.split(self._heard, [count])
        return Captured(audio, position, 0, False)

    def status(self) -> EngineStatus:
        """Return its state."""
        return self._status

    def _hand_over(self) -> None:
        if self._stream and self._stream.is_crossfading:
            return
        rate = self.setup.sample_rate
        has_moved, self._has_moved = self._has_moved, False
        if self._offered is None:
            if has_moved and self._stream and self._program and self._program.tracking:
                self._stream.fade_to(self._program.at(self._targets), rules_at(rate).pose_crossfade)
            return
        self._program = self._offered
        loop = self._program.at(self._targets)
        if self._stream:
            self._stream.fade_to(loop, max(round(CROSSFADE_SECONDS * rate), 1))
        else:
            self._stream = LiveStream(
                loop, rules_at(rate, loop.patience), limits.WINDOW, longest_path(rate)
            )
        self._offered = None
        self._status = self._status._replace(serial=self._status.serial + 1)
