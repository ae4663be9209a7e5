"""A noise controller as a Python stream. It runs the same C as the audio callback."""

import warnings
from typing import Any

import numpy as np

from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import FOR_EVER, Program
from sfr_ros.anc.runtime.engine_watch import EngineWatch
from sfr_ros.anc.runtime.pose_gate import PoseGate
from sfr_ros.anc.runtime.rules import Mode
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError


class ControllerStream:
    """The whole controller: it takes the loudspeakers' sound out, fades in, limits and guards."""

    def __init__(self, program: Program, engine: Engine, watch: EngineWatch) -> None:
        setup = engine.setup
        self._program = program
        self._watch = watch
        self._engine = engine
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

    @property
    def warming_k(self) -> float:
        """The kelvin by which the air has been found warmer than at the design."""
        return self._watch.warming

    def move(self, targets: Any) -> None:
        """Follow the (P, 3) targets from the next sample on. With None, play ``Controller.taps``.

        Zeros or NaN, as from a tracker that has lost its markers, count as None. They give a
        ``UserWarning``, and so does a pose for which the drive is turned down. A pose that has not
        changed for 0.25 s counts as None too, and so does one that has jumped or only jitters.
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
        drives: list[np.ndarray] = []
        while not drives or len(heard):
            freezes_at = self._gate.freezes_at if self._gate else None
            count = min(len(heard), self._watch.missing)
            if self._gate and freezes_at == self._position and count:
                self._take_pose(self._gate)
            elif freezes_at is not None and freezes_at > self._position:
                count = min(count, freezes_at - self._position)
            drives.append(self._run(heard[:count]))
            heard = heard[count:]
        return drives[0] if len(drives) == 1 else np.vstack(drives)

    def _run(self, heard: np.ndarray) -> np.ndarray:
        if not self._is_pose_sent or self._engine.holds_revision:
            self._engine.move(self._pose)
            self._is_pose_sent = True
        drive = self._engine.run(heard)
        self._position += len(heard)
        self._watch.add(heard, drive)
        return drive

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
