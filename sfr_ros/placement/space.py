"""What both kinds of placement start from: the targets' poses, and the room beside them."""

from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.sphere import RigidSphere
from sfr_ros.placement.search import spread_out
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import distances
from sfr_ros.util.poses import Motion, random_poses

#: Of more targets, this many stand for them all.
_MOST_TARGETS = 48
_POSES = 10
#: A place stays this many metres clear of a head that moves.
_HEAD_MARGIN = 0.002


class Pose(NamedTuple):
    """Some of the (P, 3) targets, and the medium around them."""

    targets: np.ndarray
    air: Propagation


class Space(NamedTuple):
    """All the (P, 3) targets at home, the medium, and their range."""

    targets: np.ndarray
    air: Propagation
    motion: Motion | None

    def sampled(self) -> tuple[list[Pose], np.ndarray]:
        """Return poses that stand for the range, and how many targets each of theirs stands for."""
        home = self.targets
        kept = sorted(spread_out(home, _MOST_TARGETS))
        counts = np.bincount(distances(home, home[kept]).argmin(axis=1), minlength=len(kept))
        poses = random_poses(home, self.motion, _POSES) if self.motion else [home]
        return [Pose(pose[kept], self.air.following(home, pose)) for pose in poses], counts

    def free(self, candidates: np.ndarray, count: int, kind: str, taken: np.ndarray) -> np.ndarray:
        """Return the indices of distinct candidates that are not ``taken`` and touch no body."""
        limits.require_at_most(count, limits.PLACED, f"The number of {kind} to place", "Use fewer.")
        air = self.air
        inside = air.inside(candidates)
        if inside.all():
            raise SfrError(
                f"All the places for {kind} lie inside the body. Give places on it or around it, "
                "in metres, or mend geometry.body."
            )
        touched = np.zeros(len(candidates), bool)
        if self.motion and isinstance(air, RigidSphere) and air.is_head_of(self.targets):
            touched = ~inside & (air.clearance(candidates) < self.motion.metres + _HEAD_MARGIN)
        repeated = np.ones(len(candidates), bool)
        repeated[np.unique(candidates.round(6), axis=0, return_index=True)[1]] = False
        reasons = {
            "lie inside the body": inside,
            "would be touched by the moving head": touched,
            "are too near to another part": taken,
            "repeat another": repeated,
        }
        free = np.flatnonzero(~np.any(list(reasons.values()), axis=0))
        if len(free) < count:
            causes = [f" {each.sum()} {why}." for why, each in reasons.items() if each.any()]
            raise SfrError(
                f"{count} {kind} need as many places, and only {len(free)} of the "
                f"{len(candidates)} given can be used.{''.join(causes)} Allow more, or use fewer."
            )
        return free
