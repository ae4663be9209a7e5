"""The heavy work of ``selection``, and the child process that runs it. Imports no ROS."""

import os
from multiprocessing.connection import Connection
from typing import Any

from sfr_ros.core.analysis.adaptation import better_scene
from sfr_ros.core.design.designer import Designer
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.filter import describe, encode_filter
from sfr_ros.io.children import Child


class Jobs:
    """What a worker can be asked for, by the name of the method."""

    def __init__(self) -> None:
        self._designer = Designer()

    def design(
        self, problem: Problem, failed: tuple[int, ...], lineage: dict[str, Any]
    ) -> tuple[bytes, dict[str, Any]]:
        """Return the content of a ``filter`` message, and what diagnostics say about it."""
        fir = self._designer.design(problem, failed)
        summary = {"filter": describe(fir), "predicted_error_db": decibels(fir.variance.mean())}
        return encode_filter(fir, lineage), summary

    learn = staticmethod(better_scene)


def work(connection: Connection) -> None:
    """Answer each (job, arguments) with (result, error message)."""
    # Frames come first when cores are short.
    os.nice(5)
    jobs = Jobs()
    while True:
        job, arguments = connection.recv()
        try:
            connection.send((getattr(jobs, job)(*arguments), None))
        except SfrError as error:
            connection.send((None, str(error)))
        except MemoryError:
            connection.send((None, "Out of memory. Set a budget, or use a smaller rig or window."))


if __name__ == "__main__":
    Child.serve(work)
