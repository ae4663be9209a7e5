"""Following targets that move."""

from collections.abc import Callable

import numpy as np

from sfr_ros.ros.runtime.health import Health


class Following:
    """Passes new positions to ``move``, if they are in the microphones' frame."""

    def __init__(self, health: Health, move: Callable[[np.ndarray], object]) -> None:
        self._health, self._move = health, move

    def offer(self, points: np.ndarray, frame: str, own_frame: str, targets: np.ndarray) -> None:
        """Take (count, 3) ``points`` in ``frame``, where ``targets`` are those in use."""
        if frame and frame.lstrip("/") != own_frame.lstrip("/"):
            text = f"Refused targets in frame '{frame}': the microphones are in '{own_frame}'."
            self._health.event("refused_poses", f"{text} Transform them first.")
        elif not np.array_equal(points, targets):
            self._move(points)
