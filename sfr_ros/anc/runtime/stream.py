"""A broadband controller as a Python stream. It runs the same C as the audio callback."""

import warnings
from typing import Any

import numpy as np

from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import FOR_EVER, Program, Setup
from sfr_ros.anc.runtime.latch import Mode
from sfr_ros.anc.runtime.pose_gate import PoseGate
from sfr_ros.anc.runtime.sensor_faults import SensorWarnings
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError


class ControllerStream:
    """The whole controller: it takes the loudspeakers' sound out, fades in, limits and guards."""

    def __init__(self, program: Program, setup: Setup, monitor: SensorWarnings) -> None:
        self._program = program
        self._monitor = monitor
        self._engine = Engine(setup)
        self._engine.offer(program)
        self._engine.permit(FOR_EVER, program.loop.limit)
        self._gate = (
            PoseGate(setup.sample_rate, program.tracking.poses) if program.tracking else None
        )
        self._position = 0
        # The pose that plays or waits to, whether the engine has it, and what was last said of it.
        self._pose: np.ndarray | None = None
        self._is_pose_sent = True
        self._caution = ""

    @property
    def mode(self) -> Mode:
        """Whether the guard allows the drive."""
        return self._engine.status().mode

    def move(self, targets: Any) -> None:
        """Follow the (P, 3) targets from the next sample on. With None, play ``Controller.taps``.

        Zeros or NaN, as from a tracker that has lost its markers, count as None. They give a
        ``UserWarning``, and so does a pose for which the drive is turned down. A pose that is given
        once holds for good. A stream that freezes, jumps or only jitters counts as None too.
        """
        gate = self._gate
        if gate is None or gate.poses is None:
            if targets is not None:
                raise SfrError("This controller is for a still head. Design it with motion.")
            return
        gate.hear(None if targets is None else gate.poses.checked(targets), self._position)
        self._take_pose(gate)

    def process(self, block: Any, upstream: Any = None) -> np.ndarray:
        """Return the (N, L) drive for (N, M) microphones and (N, R) upstream sensors, as heard.

        Each sample of the drive is taken to be played. Row n depends on the rows up to n.
        """
        heard = self._joined(np.asarray(block), upstream)
        gate = self._gate
        freezes_at = gate.freezes_at if gate else None
        if gate is None or freezes_at is None or not 0 <= freezes_at - self._position < len(heard):
            return self._run(heard)
        before, after = np.split(heard, [freezes_at - self._position])
        first = self._run(before)
        self._take_pose(gate)
        return np.vstack([first, self._run(after)])

    def _run(self, heard: np.ndarray) -> np.ndarray:
        if not self._is_pose_sent or self._engine.holds_pose:
            self._engine.move(self._pose)
            self._is_pose_sent = True
        drive = self._engine.run(heard)
        self._position += len(heard)
        self._monitor.add(heard, drive, self._feedback)
        return drive

    def _feedback(self) -> np.ndarray:
        return self._program.at(self._pose).feedback

    def _take_pose(self, gate: PoseGate) -> None:
        caution = gate.describe(self._position)
        if caution and caution != self._caution:
            warnings.warn(caution, stacklevel=3)
        self._caution = caution
        self._pose, self._is_pose_sent = gate.passed(self._position), False

    def _joined(self, block: np.ndarray, upstream: Any) -> np.ndarray:
        count = self._program.loop.microphones
        others = self._program.loop.control.shape[2] - count
        if block.ndim != 2 or block.shape[1] != count or block.dtype.kind not in "fiu":
            raise SfrError(
                f"A block must be real numbers of shape (samples, {count} microphones), "
                f"not {block.dtype} of shape {block.shape}."
            )
        upstream = np.zeros((len(block), 0)) if upstream is None else np.asarray(upstream)
        if upstream.shape != (len(block), others) or upstream.dtype.kind not in "fiu":
            raise SfrError(
                f"This controller has {others} upstream sensors, so upstream must be real numbers "
                f"of shape {(len(block), others)}, not {upstream.shape}."
            )
        # What single precision cannot hold is corrupt anyway.
        return (
            np.hstack([block, upstream]).clip(-limits.PRESSURE, limits.PRESSURE).astype(np.float32)
        )
