"""The filter at the middle of ``geometry.motion``, which no pose changes. Imports no ROS."""

import numpy as np

from sfr_ros.anc.design.pose_model import PoseModel, only_moved
from sfr_ros.estimator.filter import Filter


class HomeFilter:
    """Filters follow the head, and each new one would otherwise call for a new design."""

    def __init__(self) -> None:
        self._newest: Filter | None = None
        self._at_home: Filter | None = None

    def of(self, newest: Filter, home: np.ndarray | None) -> Filter:
        """Return the filter carried to ``home``. With none, the first filter's targets serve."""
        earlier, self._newest = self._newest, newest
        kept = self._at_home
        if home is None or home.shape != newest.targets.shape:
            home = (
                kept.targets
                if kept and kept.targets.shape == newest.targets.shape
                else newest.targets
            )
        is_same_rig = earlier is newest or (earlier is not None and only_moved(earlier, newest))
        if kept is None or not (is_same_rig and np.array_equal(kept.targets, home)):
            is_there = np.array_equal(newest.targets, home)
            kept = self._at_home = newest if is_there else PoseModel(newest).filter_at(home)
        return kept
