"""How far the drive must be turned down, so that a wrong pose makes no target much louder.

Wherever the head is, its tracker may be a little off, or missing. It may also waver about any pose
of the range in a way that ``PoseGate`` cannot see, while the head goes on among the usual ones.
A wrong pose does most harm where an ear is near a loudspeaker, so those poses are always tried.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.wiener import response
from sfr_ros.anc.harm_limits import HARM, power_ratio
from sfr_ros.anc.runtime.pose_gate import TOLERATED_METRES
from sfr_ros.anc.runtime.pose_map import PoseMap
from sfr_ros.util.geometry import distances
from sfr_ros.util.levels import a_weighting
from sfr_ros.util.poses import Motion, random_poses
from sfr_ros.util.spectra import adjoint

_MOST_LOUDER = power_ratio(HARM.wrong_pose_db)
#: A pose is usual if no target is further from home than this share of the furthest way.
_USUAL_SHARE = 0.55
#: The shifts by which a tracker may be off, in metres: along each axis and each diagonal.
_DIAGONALS = np.array(list(product((-1, 1), repeat=3))) / np.sqrt(3)
_OFFSETS = TOLERATED_METRES * np.vstack([np.eye(3), -np.eye(3), _DIAGONALS])
#: It is tried at this many poses within the range, and as many at its edge.
_TRIED_POSES = 60
#: The poses nearest to each loudspeaker are picked from this many at the edge.
_EDGE_POSES = 400
#: Where an obstacle stops the head, it can still turn fully. These shares of its shift are tried.
_SHIFT_SHARES = (1.0, 0.75, 0.5, 0.25)
#: The model is not trusted where an ear can come within this many metres of a loudspeaker.
_NEAR_FIELD_METRES = 0.065
#: There an ear may be this many metres nearer than the model has it, which makes the drive louder.
_PLACE_ERROR_METRES = 0.01
#: The model's errors average out over bands of this many Hz. Where the noise lies in one band,
#: the gain keeps the first margin, and the second times the estimate's error.
_BAND_HZ = 40.0
_TONAL_MARGIN = 0.7
_ERROR_MARGIN = 7.0
#: In the fit of the gain, a pose counts by this power of its nearness to the middle.
_NEARNESS_POWER = 3


class Allowance(NamedTuple):
    """How strictly the gain is limited at one true pose.

    Attributes:
        when_stuck: how many times louder a target may get with a tracker that is stuck anywhere.
        margin: the factor by which the gain stays under each limit.
        is_trusted: whether the drive may be counted on to cancel any of the noise.
    """

    when_stuck: float
    margin: float = 1.0
    is_trusted: bool = True


_USUAL = Allowance(when_stuck=_MOST_LOUDER)
#: Few poses are as bad as those nearest to a loudspeaker, and a stuck tracker seldom meets them.
_AT_WORST = Allowance(when_stuck=power_ratio(HARM.stuck_tracker_db))
_NEAR_FIELD = Allowance(when_stuck=_MOST_LOUDER)


class Controllers:
    """The (N, F, L, K) responses of some controllers within the band, and their drives."""

    def __init__(self, home: DesignProblem, controls: np.ndarray) -> None:
        self._home = home
        self._controls = controls
        among = home.heard.among_sensors[_cancelled(home)].astype(np.complex64)
        by_frequency = controls.swapaxes(0, 1)
        count, _, loudspeakers, sensors = controls.shape
        weighted = by_frequency.reshape(len(among), -1, sensors) @ among
        weighted = weighted.reshape(len(among), count, loudspeakers, sensors).swapaxes(0, 1)
        self._drives = np.einsum("nflk,nfmk->nflm", weighted, controls.conj())

    @classmethod
    def of(cls, home: DesignProblem, all_taps: np.ndarray) -> "Controllers":
        """Take (N, W, L, K) levelled taps."""
        responses = (response(taps, home.plant.length)[_cancelled(home)] for taps in all_taps)
        return cls(home, np.array([each.astype(np.complex64) for each in responses]))

    def mixed(self, weights: np.ndarray) -> "Controllers":
        """Return the sums of these with each row of weights."""
        return Controllers(self._home, np.tensordot(weights.astype(np.float32), self._controls, 1))

    def harmless_gains(
        self, true: DesignProblem, louder: float, may_cancel: bool = True
    ) -> np.ndarray:
        """Return the gain at which each one makes a target this many times louder at this pose."""
        plant, heard = true.plant, _cancelled(true)
        noise = true.heard.at_targets * ~plant.above[:, None]
        gains = np.full(len(self._controls), np.inf)
        for target, margin in enumerate(_margins(true)):
            path = plant.to_targets[heard, target, :, None]
            with_noise = path * true.heard.to_sensors[heard, target, None].conj()
            for weights in (np.ones(len(heard)), a_weighting(plant.hertz)):
                share = weights[heard, None, None] / (weights @ noise[:, target] + 1e-300)
                shared = _summed(self._controls, share * with_noise)
                shared = shared if may_cancel else np.maximum(shared, 0)
                added = _summed(self._drives, share * path * adjoint(path)) + 1e-30
                # The root of 1 + 2 g shared + g² added = louder.
                root = (np.sqrt(shared**2 + added * (louder - 1)) - shared) / added
                gains = np.minimum(gains, root / margin)
        return gains


class GainLimits:
    """Gathers the most gain at each of many poses that a tracker may report."""

    def __init__(
        self, poses: PoseMap, motion: Motion, safe: Motion, polynomial: Controllers
    ) -> None:
        self._map = poses
        self._polynomial = polynomial
        self._anywhere = _tried_poses(poses.home, motion)
        self._ways = _ways(self._anywhere, poses.home)
        self._usual_way = _usual_way(poses.home, safe)
        self._terms = [np.array([poses.terms(pose) for pose in self._anywhere])]
        self._most = [np.full(len(self._anywhere), np.inf)]
        self._at_any_pose = polynomial.mixed(self._terms[0])

    def add(
        self,
        pose: np.ndarray,
        true: DesignProblem,
        most: float = 1.0,
        allowance: Allowance = _USUAL,
    ) -> None:
        """Take a true pose, and the ``most`` gain that its own controller may have there."""
        if np.linalg.norm(pose - self._map.home, axis=1).max() <= self._usual_way:
            harmless = self._at_any_pose.harmless_gains(true, allowance.when_stuck)
            self._most[0] = np.minimum(self._most[0], harmless / allowance.margin)
        placed = [self._map.place(pose + offset) for offset in _OFFSETS]
        terms = np.array([each.terms for each in placed])
        fades = np.array([self._map.fade(each) for each in placed])
        self._terms += [terms, self._map.terms(pose)[None]]
        harmless = self._polynomial.mixed(terms).harmless_gains(
            true, _MOST_LOUDER, allowance.is_trusted
        )
        harmless /= allowance.margin * (fades + 1e-9)
        self._most += [harmless, np.array([most if most < 1 else np.inf])]

    def fit(self) -> np.ndarray:
        """Return the (J,) polynomial that keeps every limit, and is nearest to 1 or above it."""
        # Imported here because it is slow to load, and only this design needs it.
        from scipy.optimize import linprog

        terms, most = np.vstack(self._terms), np.concatenate(self._most)
        wanted, bounded = self._terms[0], most < 1
        count, size = wanted.shape
        constant = np.eye(size)[0]
        if not bounded.any():
            return constant
        weights = (1.1 - self._ways / (self._ways.max() + 1e-300)) ** _NEARNESS_POWER
        # The variables are the polynomial, and the gain up to 1 that it leaves at each pose.
        rows = np.block(
            [[terms[bounded], np.zeros((bounded.sum(), count))], [-wanted, np.eye(count)]]
        )
        found = linprog(
            np.r_[np.zeros(size), -weights],
            rows,
            np.r_[most[bounded], np.zeros(count)],
            bounds=[(-2, 2)] * size + [(None, 1)] * count,
            method="highs",
        )
        return found.x[:size] if found.success else most.min() * constant


def nearest_poses(
    home: np.ndarray,
    motion: Motion,
    loudspeakers: np.ndarray,
    is_clear: Callable[[np.ndarray], bool],
) -> list[np.ndarray]:
    """Return the usual, edge and clear poses that bring a target nearest to a loudspeaker."""
    edge = random_poses(home, motion, _EDGE_POSES, at_edge=True)
    ways = _ways(edge, home)[:, None, None]
    usual_way = _usual_way(home, motion)
    usual = home + (edge - home) * np.minimum(0.99 * usual_way / (ways + 1e-300), 1)
    ranges = (motion._replace(metres=share * motion.metres) for share in _SHIFT_SHARES)
    turned = np.vstack([random_poses(home, each, _EDGE_POSES, at_edge=True) for each in ranges])
    clear = np.array([home, *filter(is_clear, turned)])
    nearest = []
    for poses in (usual, edge, clear):
        gaps = np.array([distances(pose, loudspeakers).min(axis=0) for pose in poses])
        nearest += list(poses[np.unique(gaps.argmin(axis=0))])
    return list(np.unique(nearest, axis=0))


def allowance_at_worst(
    pose: np.ndarray, nearest: list[np.ndarray], loudspeakers: np.ndarray
) -> Allowance:
    """Return the allowance at a pose that stands for one of ``nearest_poses``."""
    if distances(np.vstack(nearest), loudspeakers).min() >= _NEAR_FIELD_METRES:
        return _AT_WORST
    gap = float(distances(pose, loudspeakers).min())
    margin = 1 + _PLACE_ERROR_METRES / gap
    return _NEAR_FIELD._replace(margin=margin, is_trusted=gap >= _NEAR_FIELD_METRES)


def untracked_gain(
    untracked: Controllers, true: DesignProblem, allowance: Allowance = _USUAL
) -> float:
    """Return the most gain that this one controller may have, given this true pose."""
    [gain] = untracked.harmless_gains(true, _MOST_LOUDER, allowance.is_trusted)
    return float(gain) / allowance.margin


def _tried_poses(home: np.ndarray, motion: Motion) -> np.ndarray:
    parts = (random_poses(home, motion, _TRIED_POSES, edge, 1) for edge in (False, True))
    return np.vstack([[home], *parts])


def _usual_way(home: np.ndarray, motion: Motion) -> float:
    return float(_USUAL_SHARE * _ways(_tried_poses(home, motion), home).max())


def _ways(poses: np.ndarray, home: np.ndarray) -> np.ndarray:
    """Return how far the furthest target of each pose is from home."""
    return np.linalg.norm(poses - home, axis=2).max(axis=1)


def _margins(true: DesignProblem) -> np.ndarray:
    """Return (P,) factors. A tone may have a node at an ear, where the drive then sounds alone."""
    hertz = true.plant.hertz
    noise = true.heard.at_targets * true.plant.inside[:, None]
    starts = np.unique(hertz // _BAND_HZ, return_index=True)[1]
    shares, errors = (
        np.add.reduceat(each, starts) / (noise.sum(axis=0) + 1e-300)
        for each in (noise, true.estimate.missed(hertz, noise))
    )
    return 1 + np.sum(shares * (_TONAL_MARGIN * shares + _ERROR_MARGIN * errors), axis=0)


def _cancelled(problem: DesignProblem) -> np.ndarray:
    return ~(problem.plant.below | problem.plant.above)


def _summed(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return (rows.reshape(len(rows), -1) @ factors.astype(np.complex64).ravel()).real.astype(float)
