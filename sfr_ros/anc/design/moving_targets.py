"""The paths and the estimate as polynomials in the pose, to judge the quiet at a moving head."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.estimate import Estimate
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.pose_map import PoseMap
from sfr_ros.anc.runtime.tracking import at_pose
from sfr_ros.streaming.fractional_delay import delayed


class MovingTargets(NamedTuple):
    """What each term adds to the estimate's weights and its error, and to G_m and G_e."""

    poses: PoseMap
    weights: np.ndarray
    model_error: np.ndarray
    to_microphones: np.ndarray
    to_targets: np.ndarray

    def are_in_range(self, poses: list[np.ndarray]) -> bool:
        """Whether all these poses lie within the range."""
        home = self.poses.home
        return all(pose.shape == home.shape and not self.poses.describe(pose) for pose in poses)

    def at(
        self, paths: SecondaryPaths, estimate: Estimate, pose: np.ndarray
    ) -> tuple[SecondaryPaths, Estimate]:
        """Return those of the middle of the range, carried to this pose."""
        terms, speakers = self.poses.terms(pose), paths.loudspeakers
        moved = {}
        for name in ("to_microphones", "to_targets"):
            fixed = getattr(speakers, name)
            # The design was for the probed delay, and the frames are as if the paths still held.
            change = np.tensordot(terms, getattr(self, name), 1)
            change = delayed(change, -np.array(paths.delays))[: len(fixed)]
            moved[name] = fixed + np.pad(change, ((0, len(fixed) - len(change)), (0, 0), (0, 0)))
        fir = replace(paths.filter, loudspeakers=replace(speakers, **moved))
        weights = at_pose(estimate.filter.weights, self.weights, terms)
        estimator = replace(estimate.filter, targets=pose, weights=weights)
        error = np.maximum(at_pose(estimate.model_error, self.model_error, terms), 0)
        return paths._replace(filter=fir), estimate._replace(filter=estimator, model_error=error)
