"""Fitting polynomials in the pose: where to sample, and envelopes of the samples."""

import numpy as np
from scipy.optimize import linprog

from sfr_ros.anc.runtime.pose_map import PoseMap
from sfr_ros.util.poses import Motion, random_poses

#: The weights in the fit of the middle pose and of those at the edge, against the inner ones'.
_HOME_WEIGHT = 2.0
_EDGE_WEIGHT = 0.4
#: For each term of the polynomial there are these many inner poses, and poses at the edge.
_INNER_A_TERM = 0.65
_EDGE_A_TERM = 0.75
#: Those at the edge are picked from this many of each kind, and an envelope spans as many.
_EDGE_CANDIDATES = 200
_LEAST_POSES = 4


def choose_poses(poses: PoseMap, motion: Motion) -> tuple[np.ndarray, np.ndarray, range]:
    """Return (N, P, 3) poses, the (J, N) least-squares fit to values at those, and the inner ones.

    Each pose at the edge is the one at which the fit so far is least certain.
    """
    count = len(poses.factors)
    inner = max(2 * round(_INNER_A_TERM * count / 2), _LEAST_POSES)
    chosen = [poses.home, *random_poses(poses.home, motion, inner)]
    candidates = _edge_poses(poses.home, motion)
    terms, others = (
        np.array([poses.terms(pose) for pose in some]) for some in (chosen, candidates)
    )
    for _ in range(max(round(_EDGE_A_TERM * count), _LEAST_POSES)):
        uncertainty = np.linalg.inv(terms.T @ terms + 1e-6 * np.eye(count))
        best = np.sum(others @ uncertainty * others, axis=1).argmax()
        chosen.append(candidates[best])
        terms = np.vstack([terms, others[best]])
    weights = np.r_[_HOME_WEIGHT, np.ones(inner), np.full(len(chosen) - 1 - inner, _EDGE_WEIGHT)]
    fit = np.linalg.pinv(weights[:, None] * terms) * weights
    return np.array(chosen), fit, range(1, 1 + inner)


def _edge_poses(home: np.ndarray, motion: Motion) -> np.ndarray:
    """Return poses at which the shift is at its edge, or the turn, or both."""
    ranges = motion, motion._replace(metres=0), motion._replace(degrees=0)
    return np.vstack([random_poses(home, each, _EDGE_CANDIDATES, True) for each in ranges])


def spanning_terms(poses: PoseMap, motion: Motion) -> np.ndarray:
    """Return the (N, J) terms of many poses, within the range and at its edge."""
    within = random_poses(poses.home, motion, 3 * _EDGE_CANDIDATES)
    return np.array([poses.terms(pose) for pose in (*within, *_edge_poses(poses.home, motion))])


def upper_envelope(terms: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the polynomial that keeps above these (N,) values, by the least mean factor."""
    scale = least.mean()
    factors, ones = terms * (scale / least[:, None]), np.ones(len(least))
    found = linprog(factors.mean(axis=0), -factors, -ones, bounds=(None, None), method="highs")
    return scale * found.x


def gain_envelope(terms: np.ndarray, most: np.ndarray, inner: int) -> np.ndarray:
    """Return the polynomial that keeps under each gain below 1, and near 1 at the first poses.

    A gain above 1 is played as 1. No coefficient is large, so it is smooth between the poses.
    """
    is_limit, size = most < 1, terms.shape[1]
    if not is_limit.any():
        return np.eye(size)[0]
    count = len(most)
    weights = np.where(np.arange(count) < inner, 1.0, _EDGE_WEIGHT**2)
    # The variables are the polynomial, and the gain up to 1 that it leaves at each pose.
    rows = np.block([[terms[is_limit], np.zeros((is_limit.sum(), count))], [-terms, np.eye(count)]])
    bounds = [(0, 2)] + [(-1, 1)] * (size - 1) + [(None, 1)] * count
    costs, limits = np.r_[np.zeros(size), -weights], np.r_[most[is_limit], np.zeros(count)]
    return linprog(costs, rows, limits, bounds=bounds, method="highs").x[:size]
