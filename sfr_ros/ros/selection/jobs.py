"""The heavy work of ``selection``, and the child process that runs it. Imports no ROS."""

import os
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from sfr_ros.core.analysis.adaptation import better_scene
from sfr_ros.core.design.estimator import design_filter
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.filter import describe
from sfr_ros.io.children import Child
from sfr_ros.io.stored.filter_file import encode_filter


def design(
    problem: Problem, failed: tuple[int, ...], lineage: dict[str, Any]
) -> tuple[bytes, dict[str, Any]]:
    """Return the content of a ``filter`` message, and what diagnostics say about it."""
    fir = design_filter(problem, failed)
    summary = {"filter": describe(fir), "predicted_error_db": decibels(fir.variance.mean())}
    return encode_filter(fir, lineage), summary


JOBS: dict[str, Callable[..., Any]] = {"design": design, "learn": better_scene}


def work(connection: Connection) -> None:
    """Answer each (job, arguments) with (result, error message)."""
    # Frames come first when cores are short.
    os.nice(5)
    while True:
        job, arguments = connection.recv()
        try:
            connection.send((JOBS[job](*arguments), None))
        except SfrError as error:
            connection.send((None, str(error)))
        except MemoryError:
            connection.send((None, "Out of memory. Set a budget, or use a smaller rig or window."))


if __name__ == "__main__":
    Child.serve(work)
