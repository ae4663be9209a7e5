"""Where the microphones are now: the origins of the tf frames in ``microphone_frames``."""

from collections.abc import Callable

import numpy as np

from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.transforms import Transforms
from sfr_ros.util.errors import SfrError

_POLL_SECONDS = 0.1
#: A microphone that moves less than this many metres has not moved.
_TOLERANCE_METRES = 1e-4


class MicrophoneFrames:
    """Passes (M, 3) positions in the rig's ``frame_id`` to ``move``, whenever the rig has others.

    ``move`` refuses positions by an ``SfrError``. It runs on the executor.
    """

    def __init__(
        self, node: RigNode, transforms: Transforms, move: Callable[[np.ndarray], object]
    ) -> None:
        self._node = node
        self._transforms = transforms
        self._move = move
        if node.rig.microphone_frames:
            transforms.start()
        self._timer = node.every(_POLL_SECONDS, self._poll)

    def close(self) -> None:
        """Stop looking."""
        self._timer.cancel()

    def _poll(self) -> None:
        rig, health, trouble = self._node.rig, self._node.health, None
        try:
            if rig.microphone_frames:
                found = self._transforms.origins(rig.microphone_frames, rig.frame_id)
                if rig.awaits_microphones or _differ(found, rig.microphones):
                    self._move(found)
        except SfrError as error:
            trouble = f"Cannot take the microphones from tf. {error}"
        # At the start, tf may only be slow to arrive.
        is_first = self._node.rig.awaits_microphones
        health.waiting("microphone_frames", trouble if is_first else None)
        health.condition("moved_microphones", None if is_first else trouble)


def _differ(found: np.ndarray, known: np.ndarray) -> bool:
    return found.shape != known.shape or bool(np.abs(found - known).max() > _TOLERANCE_METRES)
