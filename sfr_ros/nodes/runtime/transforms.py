"""tf2, started only when a frame other than the microphones' is first needed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from rclpy.time import Time

from sfr_ros.streaming.tracker import STALE_SECONDS
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import require


class Transforms:
    """Transforms points by the latest that tf2 knows."""

    def __init__(self, node: Any) -> None:
        self._node = node
        self._buffer: Any = None
        #: Why tf2 cannot be had, once that has been tried.
        self._missing = ""

    def start(self) -> Any:
        """Listen to tf from now on, and return its buffer."""
        if self._buffer is None and not self._missing:
            try:
                self._tf2 = require(
                    "tf2_ros", "Another frame", "apt install ros-$ROS_DISTRO-tf2-ros-py"
                )
            except SfrError as error:
                self._missing = str(error)
            else:
                self._buffer = self._tf2.Buffer()
                self._listener = self._tf2.TransformListener(self._buffer, self._node)
        if self._missing:
            raise SfrError(self._missing)
        return self._buffer

    def origins(self, frames: Iterable[str], wanted: str) -> np.ndarray:
        """Return the (count, 3) origins of these frames in the frame ``wanted``."""
        return np.vstack([self(np.zeros((1, 3)), frame, wanted) for frame in frames])

    def __call__(self, points: np.ndarray, frame: str, wanted: str) -> np.ndarray:
        """Return (count, 3) ``points`` of ``frame`` in the frame ``wanted``."""
        frame, wanted = frame.lstrip("/"), wanted.lstrip("/")
        try:
            found = self._latest(frame, wanted)
        except SfrError as error:
            raise SfrError(f"There is no transform from '{frame}' to '{wanted}'. {error}") from None
        shift, turn = found.translation, found.rotation
        # Imported here because it is slow to load, and most rigs need no tf.
        from scipy.spatial.transform import Rotation

        rotation = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w])
        return rotation.apply(points) + (shift.x, shift.y, shift.z)

    def _latest(self, frame: str, wanted: str) -> Any:
        buffer = self.start()
        try:
            found = buffer.lookup_transform(wanted, frame, Time())
        except self._tf2.TransformException:
            raise SfrError("Check that both are in one tf tree.") from None
        stamp = Time.from_msg(found.header.stamp).nanoseconds
        age = (self._node.now() - stamp) / 1e9 if stamp else 0.0
        if age < -STALE_SECONDS:
            # Time has jumped back, as when a bag loops. The buffer would go on giving this one,
            # and only some distributions clear it themselves. To clear it would lose the static
            # transforms, which a new listener hears again.
            self._listener.unregister()
            self._buffer = None
            self.start()
            raise SfrError("The latest one is in the future. Check its clock, and use_sim_time.")
        if age > STALE_SECONDS:
            raise SfrError("The latest one is stale. Check its publisher, and use_sim_time.")
        return found.transform
