"""The heavy work of ``selection``, and the child process that runs it. Imports no ROS."""

import os
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from sfr_ros.core.adaptation import better_scene
from sfr_ros.core.errors import SfrError
from sfr_ros.core.estimator import design_filter
from sfr_ros.core.filter import describe
from sfr_ros.core.levels import decibels
from sfr_ros.core.problem import Problem
from sfr_ros.io.filters import encode_filter
from sfr_ros.io.processes import die_with_parent


def design(
    problem: Problem, failed: tuple[int, ...], lineage: dict[str, Any]
) -> tuple[bytes, dict[str, Any]]:
    """Return the content of a ``filter`` message, and what diagnostics say about it."""
    fir = design_filter(problem, failed)
    summary = {"filter": describe(fir), "predicted_error_db": decibels(fir.variance.mean())}
    return encode_filter(fir, lineage), summary


JOBS: dict[str, Callable[..., Any]] = {"design": design, "learn": better_scene}


def serve(connection: Connection) -> None:
    """Answer each (job, arguments) with (result, error message) until the parent goes."""
    die_with_parent()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    # Frames come first when cores are short.
    os.nice(5)
    while True:
        try:
            job, arguments = connection.recv()
            answer: tuple[Any, str | None]
            try:
                answer = JOBS[job](*arguments), None
            except SfrError as error:
                answer = None, str(error)
            except MemoryError:
                answer = None, "Out of memory. Set a budget, or use a smaller rig or window."
            connection.send(answer)
        except (EOFError, OSError):
            return


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
