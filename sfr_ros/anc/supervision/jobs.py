"""The heavy work of ``control``, and the child process that runs it. Imports no ROS."""

from functools import partial

from sfr_ros.anc.design import noise_model
from sfr_ros.anc.design.noise_model import DesignedController, NoiseModel, Wanted
from sfr_ros.anc.design.solving_again import QuickSolver
from sfr_ros.estimator.filter import digest
from sfr_ros.util.block import Block
from sfr_ros.util.worker import serve_jobs


class Jobs:
    """What a worker can be asked for, by the name of the method."""

    learn = staticmethod(noise_model.learn)
    plan = staticmethod(noise_model.plan)
    plan_for_no_pose = staticmethod(partial(noise_model.plan, is_interim=True))

    def __init__(self) -> None:
        self._solver: tuple[object, QuickSolver] | None = None

    def solve_again(self, model: NoiseModel, wanted: Wanted, frames: Block) -> DesignedController:
        """Solve on these frames. Each job's arguments are copies, so they are known by content."""
        paths = wanted.paths
        key = model.problem.signature.tobytes(), digest(paths.filter), paths.delays, wanted[1:]
        if self._solver is None or self._solver[0] != key:
            self._solver = key, QuickSolver(model, wanted)
        return self._solver[1].solve(frames)

    def ready(self) -> None:
        """Do nothing, which starts the process."""


if __name__ == "__main__":
    serve_jobs(Jobs(), "Lower control.window.")
