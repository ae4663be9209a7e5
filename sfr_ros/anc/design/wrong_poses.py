"""Where the ears may truly be, whatever a tracker reports."""

from collections.abc import Callable

import numpy as np

from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.leaning_head import LeaningHead
from sfr_ros.anc.design.pose_model import Posed, PoseModel
from sfr_ros.anc.design.scenarios import Ears, Scenarios, TruePoses
from sfr_ros.anc.runtime.pose_map import TOLERATED_METRES
from sfr_ros.util.geometry import distances
from sfr_ros.util.poses import Motion, posed, random_poses

#: ``PoseGate`` soon doubts a stuck tracker. Until then the head keeps to this share of its range.
_USUAL_SHARE = 0.55
#: A wrong report is tried at this share of the tolerated error, so the true pose is within reach.
_ERROR_SHARE = 0.95
#: A tracker that works is off by this many metres.
_USUAL_ERROR_METRES = 0.01
#: The search for the pose nearest to a loudspeaker tries this many in each round. Each round looks
#: around the best so far, within these shares of the range.
_TRIED_A_ROUND = 200
_SEARCH_WIDTHS = (1.0, 0.4, 0.15, 0.05)
#: There are this many searches. Poses that differ by under the second, in metres, count as one.
_SEARCHES = 8
_ALIKE_METRES = 0.015
#: Besides those, this many poses are spread over the edge of the range.
_SPREAD_POSES = 10


class WrongPoses:
    """The scenarios of a controller that follows poses.

    Args:
        home: its problem at the middle pose.
        pose_model: of its filter.
        safe: the range within which it must be safe.
        known: (N, P, 3) poses, of which the first is the middle one.
        known_ears: the targets at those.
        carried: works out what each of some other poses changes.
    """

    def __init__(
        self,
        home: DesignProblem,
        pose_model: PoseModel,
        safe: Motion,
        known: np.ndarray,
        known_ears: list[Ears],
        carried: Callable[[np.ndarray], list[Posed]],
    ) -> None:
        #: The poses of a head that leans.
        self.extremes = extreme_poses(pose_model, safe)
        usual = extreme_poses(pose_model, Motion(*(_USUAL_SHARE * size for size in safe)))
        others, count = carried(np.vstack([self.extremes, usual])), len(self.extremes)
        #: What counts while no pose is reported.
        self.untracked = LeaningHead(home, others[:count])
        usual_ears = [each.problem(home).ears() for each in others[count:]]
        self._stuck = TruePoses(
            "a tracker that is stuck", Ears.joined([known_ears[0], *usual_ears])
        )
        self._ears = [*known_ears, *self.untracked.ears_by_pose, *usual_ears]
        self._poses = np.vstack([known, self.extremes, usual])
        self._gaps = np.array(
            [distances(each, pose_model.loudspeakers).min(axis=1) for each in self._poses]
        )

    def misreported_extremes(self) -> np.ndarray:
        """Return the (N, P, 3) poses that a failed tracker may report for a head that leans."""
        return _shifted(self.extremes, _ERROR_SHARE * TOLERATED_METRES)

    def slightly_misreported(self) -> np.ndarray:
        """Return those that a working one may report where the drive is loudest."""
        return _shifted(self.extremes[self.untracked.loudest_poses()], _USUAL_ERROR_METRES)

    def tracked(self, near: Ears) -> list[Scenarios]:
        """Return the scenarios while a pose is reported, given the ears ``near`` it."""
        return [self._stuck, TruePoses("a tracker that is a little off", near)]

    def near(self, pose: np.ndarray) -> Ears:
        """Return the furthest and the loudest of the places that a tracker's error can reach."""
        chosen = []
        for target, ways in enumerate(np.linalg.norm(self._poses - pose, axis=2).T):
            near = np.flatnonzero(ways <= max(TOLERATED_METRES, ways.min()))
            worst = near[ways[near].argmax()], near[self._gaps[near, target].argmin()]
            chosen += [self._ears[index].only(target) for index in worst]
        return Ears.joined(chosen)


def extreme_poses(pose_model: PoseModel, motion: Motion) -> np.ndarray:
    """Return (N, P, 3) poses that touch nothing.

    A drive is loudest at an ear that is near its loudspeaker, and most out of phase at one that is
    far from where it should be.
    """
    chosen = []
    for place in pose_model.loudspeakers:
        # Where an ear can touch a loudspeaker, it can do so from many sides.
        nearest = np.array(
            [_nearest_pose(pose_model, motion, place, seed) for seed in range(_SEARCHES)]
        )
        chosen += _spread(nearest, [nearest[0]], _SEARCHES)
    # Where an obstacle stops the head, it can still turn fully.
    ranges = motion, motion._replace(metres=motion.metres / 2), motion._replace(degrees=0)
    edges = [random_poses(pose_model.home, each, _TRIED_A_ROUND // 2, True) for each in ranges]
    edge = np.array([pose_model.home, *filter(pose_model.is_clear, np.vstack(edges))])
    return np.array(_spread(edge, [pose_model.home, *chosen], _SPREAD_POSES))


def _shifted(poses: np.ndarray, metres: float) -> np.ndarray:
    """Return each pose moved this far, both ways along each axis."""
    return np.vstack([poses + metres * way for way in (*np.eye(3), *-np.eye(3))])


def _spread(poses: np.ndarray, chosen: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Return the chosen poses and up to this many more, each as far from the others as can be."""
    for _ in range(count):
        apart = np.linalg.norm(poses[:, None] - chosen, axis=3).max(axis=2).min(axis=1)
        if apart.max() > _ALIKE_METRES:
            chosen = [*chosen, poses[apart.argmax()]]
    return chosen


def _nearest_pose(
    pose_model: PoseModel, motion: Motion, place: np.ndarray, seed: int
) -> np.ndarray:
    """Return the clear pose that brings a target nearest to this place, by a random search."""
    rng = np.random.default_rng(seed)
    reach = np.array([[motion.metres], [np.radians(motion.degrees)]])
    best = np.zeros((2, 3))
    for width in _SEARCH_WIDTHS:
        # A shift and a turn, each within the unit ball.
        tried = np.array([best, *best + width * rng.standard_normal((_TRIED_A_ROUND, 2, 3))])
        tried /= np.maximum(np.linalg.norm(tried, axis=2, keepdims=True), 1)
        poses = posed(pose_model.home, *(reach * tried).swapaxes(0, 1))
        order = np.linalg.norm(poses - place, axis=2).min(axis=1).argsort()
        best = next((tried[index] for index in order if pose_model.is_clear(poses[index])), best)
    return posed(pose_model.home, *reach * best)
