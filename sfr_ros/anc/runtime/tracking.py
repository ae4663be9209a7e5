"""A controller's filters as polynomials in the pose, so that a pose costs one small sum."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.runtime.controller_filters import MOST_PLACES, ControllerFilters, Fir, LeanWatch
from sfr_ros.anc.runtime.pose_map import TOLERATED_METRES, PoseMap, is_pose
from sfr_ros.util.geometry import distances

#: Stands for a pose at which nothing may play.
SILENCE = np.zeros((0, 3))


def is_silence(targets: np.ndarray | None) -> bool:
    """Return whether this is ``SILENCE``, or the copy of it that another process gets."""
    return targets is not None and targets.shape == SILENCE.shape


class LoudPlaces(NamedTuple):
    """Where a leaning ear hears a loudspeaker best: (N, 3) ``positions``, the loudest first.

    The polynomial misses most there, and a tracker's error counts most, so the ceiling is no help.
    """

    positions: np.ndarray
    watch: LeanWatch

    def near(self, targets: np.ndarray) -> LeanWatch | None:
        """Return the watch for those where an ear may be while this pose is reported."""
        is_near = distances(self.positions, targets).min(axis=1) <= TOLERATED_METRES
        return self.watch.only(np.flatnonzero(is_near)[:MOST_PLACES]) if is_near.any() else None


class Tracking(NamedTuple):
    """What each of J terms adds to the untracked controller. A filter's change may be shorter.

    Attributes:
        poses: from the targets to the terms.
        control: (J, W, L, K).
        feedback: (J, lags, K, L).
        estimate: (J, lags, 2 P, K), of the ceiling.
        secondary: (J, lags, P, L), of the ceiling.
        needs: (J, 2), of the ceiling.
        learned: (J, 2), of the ceiling.
        loud_places: for the lean watch. A file of an earlier release has none.
    """

    poses: PoseMap
    control: np.ndarray
    feedback: np.ndarray
    estimate: np.ndarray
    secondary: np.ndarray
    needs: np.ndarray
    learned: np.ndarray
    loud_places: LoudPlaces | None = None

    def fixed_lags(self, filters: dict[str, Fir]) -> dict[str, int]:
        """Return how many of the last lags of some ``running_filters`` no pose changes."""
        feedback = filters["feedback"]
        moving = max(self.feedback.shape[1] - 1 - feedback.delay, 0)
        unmoved = {name: filters[name].lags for name in ("residual_filter", "reference")}
        return unmoved | {"feedback": feedback.lags - moving}

    def filters_at(self, loop: ControllerFilters, targets: np.ndarray | None) -> ControllerFilters:
        """Return the filters for these (P, 3) targets. With no pose, they are ``loop`` itself."""
        if is_silence(targets):
            return loop._replace(gain=0.0)
        if targets is None or targets.shape != self.poses.home.shape or not is_pose(targets):
            return loop
        placed = self.poses.place(targets)
        terms, bound = placed.terms, loop.bound
        return loop._replace(
            gain=self.poses.gain(placed),
            leaning=self.loud_places.near(targets) if self.loud_places else None,
            control=at_pose(loop.control, self.control, terms),
            feedback=at_pose(loop.feedback, self.feedback, terms),
            bound=bound._replace(
                estimate=at_pose(bound.estimate, self.estimate, terms),
                secondary=at_pose(bound.secondary, self.secondary, terms),
                needs=np.maximum(at_pose(bound.needs, self.needs, terms), 0),
                learned=np.maximum(at_pose(bound.learned, self.learned, terms), 0),
            ),
        )


#: The fields of ``Tracking`` that are changes.
CHANGES = ("control", "feedback", "estimate", "secondary", "needs", "learned")


def at_pose(fixed: np.ndarray, changes: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return ``fixed`` with the sum of the changes added to its first rows, in single precision."""
    total = fixed.astype(np.float32)
    total[: changes.shape[1]] += np.tensordot(terms.astype(np.float32), changes, 1)
    return total


def untracked_parts(loop: ControllerFilters) -> dict[str, np.ndarray]:
    """Return what each of ``CHANGES`` is added to."""
    parts = loop._asdict() | loop.bound._asdict()
    return {name: parts[name] for name in CHANGES}
