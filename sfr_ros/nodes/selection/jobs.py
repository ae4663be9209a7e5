"""The heavy work of ``selection``, and the child process that runs it. Imports no ROS."""

from typing import Any

from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import describe, encode_filter
from sfr_ros.estimator.problem import Problem
from sfr_ros.learning.adaptation import better_scene
from sfr_ros.util.levels import decibels
from sfr_ros.util.worker import serve_jobs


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


if __name__ == "__main__":
    serve_jobs(Jobs(), "Set a budget, or use a smaller rig or window.")
