"""The poses of targets that move as one rigid body, such as the ears of a head."""

from typing import Any, NamedTuple

import numpy as np

from sfr_ros.util.errors import SfrError, excerpt
from sfr_ros.util.settings import NUMBERS, Setting

#: The largest range: metres of shift, and degrees of turn.
WIDEST_MOTION = (0.3, 90.0)
#: An axis counts if turning about it moves the targets by this share of what the best axis does.
_LEAST_LEVER = 0.05
_LEAST_LEVER_METRES = 1e-4


class Motion(NamedTuple):
    """How far the targets may shift together, and how far they may turn about their centre."""

    metres: float
    degrees: float


#: People lean and turn this far in a seat, whatever the rig says.
LEANING = Motion(0.05, 45.0)


class Movement(NamedTuple):
    """What ``geometry.motion`` says of the targets. With neither range, they are fixed.

    Attributes:
        followed: the range within which a controller follows their poses.
        safe: the range within which it makes no target much louder, even with no tracker.
    """

    followed: Motion | None
    safe: Motion | None


def parse_motion(value: Any, name: str = "geometry.motion") -> Movement:
    """Check [metres, degrees]. Only two zeros say that the targets are fixed."""
    numbers = () if value is None else Setting(name, NUMBERS).parse(value)
    if len(numbers) not in (0, 2) or not all(
        0 <= number <= most for number, most in zip(numbers, WIDEST_MOTION, strict=False)
    ):
        metres, degrees = WIDEST_MOTION
        raise SfrError(
            f"{name} must be [metres, degrees], up to {metres:g} m and {degrees:g}°, such as "
            f"[0.05, 45], not {excerpt(value)}."
        )
    if not numbers:
        return Movement(None, LEANING)
    if not any(numbers):
        return Movement(None, None)
    return Movement(Motion(*numbers), Motion(*map(max, numbers, LEANING)))


def turning_axes(home: np.ndarray) -> np.ndarray:
    """Return the (A, 3) axes about which a turn moves the targets. Two ears have two."""
    _, levers, axes = np.linalg.svd(_levers(home, np.eye(3)).T)
    return axes[levers > max(_LEAST_LEVER * levers[0], _LEAST_LEVER_METRES)]


def turn_from_displacement(home: np.ndarray) -> np.ndarray:
    """Return the (A, 3 P) matrix from the targets' displacement to the sine of each turn."""
    return np.linalg.pinv(_levers(home, turning_axes(home)).T)


def posed(home: np.ndarray, shift: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Return the targets after a ``turn`` about their centre, as a rotation vector, and a shift.

    With (N, 3) shifts and turns, it returns N poses.
    """
    shift, turn = np.asarray(shift)[..., None, :], np.asarray(turn)[..., None, :]
    arms, angle = home - home.mean(axis=0), np.linalg.norm(turn, axis=-1, keepdims=True)
    across = np.cross(turn, arms)
    inward = np.cross(turn, across) * np.sinc(angle / (2 * np.pi)) ** 2 / 2
    return home + shift + np.sinc(angle / np.pi) * across + inward


def random_poses(
    home: np.ndarray, motion: Motion, count: int, at_edge: bool = False, seed: int = 0
) -> np.ndarray:
    """Return (count, P, 3) poses, in opposite pairs.

    Every size of shift and of turn is as likely as any other, unless all are ``at_edge``.
    """
    rng, pairs = np.random.default_rng([seed, count]), -(-count // 2)

    def vectors(axes: np.ndarray, longest: float) -> np.ndarray:
        ways = rng.standard_normal((pairs, len(axes))) @ axes
        sizes = 1.0 if at_edge else (rng.permutation(pairs)[:, None] + 0.5) / pairs
        return longest * sizes * ways / (np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300)

    shifts = vectors(np.eye(3), motion.metres)
    turns = vectors(turning_axes(home), np.radians(motion.degrees))
    both = zip(shifts, turns, strict=True)
    poses = [posed(home, sign * shift, sign * turn) for shift, turn in both for sign in (1, -1)]
    return np.array(poses[:count])


def _levers(home: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the (A, 3 P) displacement for each radian of a small turn about each axis."""
    return np.cross(axes[:, None], home - home.mean(axis=0)).reshape(len(axes), home.size)
