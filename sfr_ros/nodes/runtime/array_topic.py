"""A topic of plain numbers, one per target, for ``ros2 topic echo`` and for plots."""

from typing import Any

import numpy as np
from std_msgs.msg import Float32MultiArray

_DEPTH = 10


class ArrayTopic:
    """Publishes a ``std_msgs/Float32MultiArray``, and does nothing while nobody listens."""

    def __init__(self, node: Any, name: str) -> None:
        self._publisher = node.create_publisher(Float32MultiArray, name, _DEPTH)

    @property
    def is_heard(self) -> bool:
        """Whether it has a subscriber."""
        return bool(self._publisher.get_subscription_count())

    def publish(self, values: np.ndarray) -> None:
        """Send these (P,) values."""
        if self.is_heard:
            self._publisher.publish(Float32MultiArray(data=values.astype(float).tolist()))
