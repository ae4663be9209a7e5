"""From a pose to the terms of a polynomial, and to a gain. ``sfr_pose_terms`` is the same in C.

A pose has six coordinates, linear in the targets: the shift and the sine of the turn, each as a
share of the range. Beyond the range they stay at its edge, and the gain falls with the distance.
"""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.sphere import RigidSphere
from sfr_ros.util.errors import SfrError
from sfr_ros.util.poses import Motion, random_poses, turn_from_displacement

#: controller.c has the same numbers.
COORDINATES = 6
MOST_DEGREE = 3
MOST_TERMS = 84
#: Targets within this many metres of a pose in the range count as within it.
NEAR_METRES = 0.012
#: The design bears a tracker that is off by this many metres, so a jump ends that near its start.
TOLERATED_METRES = 0.035
#: Further out, the drive fades away over this share of the shortest wavelength.
_FADE_WAVELENGTHS = 1 / 6
#: A quadratic will do while a target's longest way is under this many radians of that wave.
_QUADRATIC_RADIANS = 2.5
_FITTED_POSES = 400


class Placed(NamedTuple):
    """A pose's (J,) terms, its metres beyond the range, and how deep the head is in an obstacle."""

    terms: np.ndarray
    beyond: float
    depth: float


class PoseMap(NamedTuple):
    """The range of poses of P targets, for a polynomial of J terms.

    Attributes:
        home: (P, 3), the middle of the range.
        to_coordinates: (6, 3 P), from the targets' displacement.
        factors: (J, 3). Each term is the product of these entries of [1, coordinates].
        places: (J, P, 3), the displacement as a polynomial.
        gains: (J,), the gain as a polynomial, which is then held from 0 to 1.
        obstacles: (O, 3), what a head between the first two targets may touch.
        head_radius: in metres, or 0 with no head.
        fade_metres: over which the gain falls to 0.
    """

    home: np.ndarray
    to_coordinates: np.ndarray
    factors: np.ndarray
    places: np.ndarray
    gains: np.ndarray
    obstacles: np.ndarray
    head_radius: float
    fade_metres: float

    def terms(self, targets: np.ndarray) -> np.ndarray:
        """Return the (J,) terms for the (P, 3) targets."""
        parts = (self.to_coordinates @ (targets - self.home).ravel()).reshape(2, 3)
        parts /= np.maximum(np.linalg.norm(parts, axis=1, keepdims=True), 1)
        return np.r_[1, parts.ravel()][self.factors].prod(axis=1)

    def place(self, targets: np.ndarray) -> Placed:
        """Return the terms, and how far the targets are from the pose that those stand for."""
        terms = self.terms(targets)
        nearest = self.home + np.tensordot(terms, self.places, 1)
        beyond = np.linalg.norm(targets - nearest, axis=1).max() - NEAR_METRES
        apart = np.linalg.norm(self.obstacles - targets[:2].mean(axis=0), axis=1)
        return Placed(terms, max(beyond, 0.0), max(self.head_radius - apart.min(), 0.0))

    def fade(self, placed: Placed) -> float:
        """Return the share of the drive that is left outside the range."""
        return max(1 - (placed.beyond + placed.depth) / self.fade_metres, 0.0)

    def gain(self, placed: Placed) -> float:
        """Return the share of the drive that is played there."""
        return self.fade(placed) * min(max(float(self.gains @ placed.terms), 0.0), 1.0)

    def checked(self, targets: Any) -> np.ndarray:
        """Return a pose as a (P, 3) array, or refuse it."""
        with contextlib.suppress(TypeError, ValueError):
            pose = np.array(targets, float)
            if pose.shape in (self.home.shape, (self.home.size,)):
                return pose.reshape(self.home.shape)
        raise SfrError(
            f"A pose must be numbers of shape {self.home.shape}: x, y and z of each target."
        )

    def describe(self, targets: np.ndarray, is_muted: bool = False) -> str:
        """Return a sentence, unless the controller of this pose plays in full."""
        if not is_pose(targets):
            return "A pose is all zeros or not finite, so the controller plays untracked."
        placed = self.place(targets)
        outcome = "silent" if is_muted or not self.fade(placed) else "turned down"
        if placed.beyond:
            return (
                f"The targets are beyond the range of geometry.motion, so the drive is {outcome}."
            )
        if placed.depth:
            return f"The head touches a microphone or a loudspeaker, so the drive is {outcome}."
        return ""


def is_pose(targets: np.ndarray) -> bool:
    """Whether these are places. A tracker that has lost its markers sends zeros or NaN."""
    return bool(np.abs(targets).max() < 1e6 and (len(targets) == 1 or targets.any()))


def make_pose_map(
    home: np.ndarray, motion: Motion, air: Propagation, obstacles: np.ndarray, top_hz: float
) -> PoseMap:
    """Return the map of this range, for sound up to ``top_hz``."""
    edge = (random_poses(home, motion, _FITTED_POSES, at_edge=True) - home).reshape(-1, home.size)
    shift, turn = np.tile(np.eye(3), len(home)) / len(home), turn_from_displacement(home)
    to_coordinates = np.zeros((COORDINATES, home.size))
    if motion.metres:
        to_coordinates[:3] = shift / motion.metres
    if motion.degrees and len(turn):
        to_coordinates[3 : 3 + len(turn)] = turn / np.linalg.norm(edge @ turn.T, axis=1).max()
    wavelength = air.speed_of_sound / top_hz
    radians = 2 * np.pi * np.linalg.norm(edge.reshape(-1, 3), axis=1).max() / wavelength
    degree = 2 if radians < _QUADRATIC_RADIANS else MOST_DEGREE
    used = [0, *(1 + np.flatnonzero(to_coordinates.any(axis=1)))]
    factors = np.array(list(itertools.combinations_with_replacement(used, degree)))
    factors = np.pad(factors, ((0, 0), (0, MOST_DEGREE - degree)))
    radius = air.radius if isinstance(air, RigidSphere) and air.is_head_of(home) else 0.0
    fade = _FADE_WAVELENGTHS * wavelength
    full = np.eye(len(factors))[0]
    unfitted = PoseMap(home, to_coordinates, factors, np.zeros(0), full, obstacles, radius, fade)
    poses = np.vstack(
        [random_poses(home, motion, _FITTED_POSES), home + edge.reshape(-1, *home.shape)]
    )
    to_terms = np.linalg.pinv([unfitted.terms(pose) for pose in poses])
    return unfitted._replace(places=np.tensordot(to_terms, poses - home, 1))
