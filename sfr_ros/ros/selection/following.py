"""Following targets that move: poses from a topic, or the origins of tf frames."""

from collections.abc import Callable

import numpy as np

from sfr_ros.core.errors import SfrError
from sfr_ros.io.rig.rig import Rig
from sfr_ros.ros.runtime.health import Health

#: Takes (count, 3) points, their frame and another, and returns them in that other one.
#: It raises ``SfrError`` if the transform is missing or stale.
Transform = Callable[[np.ndarray, str, str], np.ndarray]


class Following:
    """Passes targets to ``move``, in the microphones' frame, when they have moved far enough."""

    def __init__(
        self, health: Health, transform: Transform, move: Callable[[np.ndarray], object]
    ) -> None:
        self._health = health
        self._transform = transform
        self._move = move
        # Poses in another frame are kept, because that frame may move on its own.
        self._poses: tuple[np.ndarray, str] | None = None
        self._offered: np.ndarray | None = None

    def follows_tf(self, rig: Rig) -> bool:
        """Whether ``poll`` has anything to do."""
        return bool(rig.target_frames or self._poses)

    def forget(self) -> None:
        """Drop the poses, as when the targets are set by hand."""
        self._poses = self._offered = None
        self._health.condition("transform", None)

    def offer(self, points: np.ndarray, frame: str, own_frame: str, rig: Rig) -> None:
        """Take (count, 3) ``points`` in ``frame``, or with no frame in the microphones' own."""
        if rig.target_frames:
            self._health.event("refused_poses", "Ignored poses, because target_frames is set.")
        elif frame.lstrip("/") in ("", own_frame.lstrip("/")) or not len(points):
            self.forget()
            self._consider(points, rig)
        else:
            self._poses = points, frame
            if not self.poll(own_frame, rig):
                self._health.count("refused_poses")

    def poll(self, own_frame: str, rig: Rig) -> bool:
        """Look the targets up again. Return whether that worked."""
        found = []
        for points, frame in self._wanted(rig):
            try:
                found.append(self._transform(points, frame.lstrip("/"), own_frame.lstrip("/")))
            except SfrError as error:
                text = f"Keeping the last filter: no transform from '{frame}' to '{own_frame}'."
                self._health.condition("transform", f"{text} {error}")
                return False
        self._health.condition("transform", None)
        if found:
            self._consider_once(np.vstack(found), rig)
        return True

    def _wanted(self, rig: Rig) -> list[tuple[np.ndarray, str]]:
        """Return the points to look up, each with its frame."""
        if rig.target_frames:
            return [(np.zeros((1, 3)), frame) for frame in rig.target_frames]
        return [self._poses] if self._poses else []

    def _consider_once(self, points: np.ndarray, rig: Rig) -> None:
        """A position that was refused is not offered again and again."""
        if self._offered is None or not np.array_equal(points, self._offered):
            self._offered = points
            self._consider(points, rig)

    def _consider(self, points: np.ndarray, rig: Rig) -> None:
        if not rig.awaits_targets and points.shape == rig.targets.shape:
            moved = np.linalg.norm(points - rig.targets, axis=1).max()
            if moved == 0 or moved < rig.target_tolerance - 1e-9:
                return
        self._move(points)
