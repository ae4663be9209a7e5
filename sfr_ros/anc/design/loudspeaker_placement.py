"""Choosing loudspeakers for the attenuation of a diffuse noise, over the range of poses.

Each is a point source, and only its direct sound counts. At each frequency the drive is the
least-squares one, given how far the paths are wrong.
"""

from typing import NamedTuple

import numpy as np

from sfr_ros.placement.microphones import NEAREST_LOUDSPEAKER
from sfr_ros.placement.search import balanced, search, spread_out
from sfr_ros.placement.space import Pose, Space
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import distances
from sfr_ros.util.spectra import adjoint

#: Of more candidates, this many are tried, spread over them all.
_MOST_CANDIDATES = 300
#: The targets that count, of those that stand for all.
_MOST_TARGETS = 8
_FREQUENCIES = 10
#: About how many sets are completed with every candidate.
_EFFORT = 24
#: A loudspeaker stays this many metres from a target at every pose.
_NEAREST_TARGET = 0.05
#: A survey puts a loudspeaker this many metres off. A tracker is late by the second share of the
#: way from the middle of the range to a pose.
_SURVEY_ERROR = 0.005
_TRACKER_ERROR = 0.25
#: The power of the echoes that no model carries to a target, over the direct sound's at 1 m.
_ECHOES = 1.0
#: The shares of its power by which a path is wrong: to a target, and back to a microphone.
_PATH_ERROR = 0.003
_FEEDBACK_ERROR = 0.002
#: The drive's peaks are this many times its RMS.
_CREST = 3.5
#: The guard can watch a loudspeaker whose sound stands this many times above the noise, once the
#: microphones have rejected what they can of that. Their own noise is the second share of it.
_LEAST_CONTRAST = 2.0
_SENSOR_NOISE = 0.01


class Demand(NamedTuple):
    """What the loudspeakers must do.

    Attributes:
        band: of the noise, which is flat within it, in Hz.
        level: the noise's RMS at the targets, over that of a loudspeaker at 1 m at full scale.
        limit: of the drive, in full scale.
        has_upstream: whether an upstream sensor tells the guard what the noise is.
    """

    band: tuple[float, float]
    level: float
    limit: float
    has_upstream: bool


class PlacedLoudspeakers(NamedTuple):
    """Their indices, the share of the noise that they leave, and their drive's peak."""

    chosen: np.ndarray
    left: float
    peak: float


class _Outcome(NamedTuple):
    """For each candidate: the (N, P) share left, the drive's peak, and the least contrast."""

    left: np.ndarray
    peak: np.ndarray
    contrast: np.ndarray


class _Field:
    """The paths of every candidate at one pose."""

    def __init__(
        self,
        pose: Pose,
        nearby: list[Pose],
        places: np.ndarray,
        microphones: np.ndarray,
        frequencies: np.ndarray,
    ) -> None:
        targets, air = pose
        noise = air.diffuse(targets, targets, frequencies)
        self._noise = noise / np.einsum("fpp->", noise).real * len(targets)
        self._paths = air.spectra(targets, places, frequencies, complex)
        back = air.spectra(microphones, places, frequencies, complex)
        moved = [
            air.spectra(targets, places + way, frequencies) for way in _SURVEY_ERROR * np.eye(3)
        ]
        self._errors = np.mean(np.abs(np.array(moved) - self._paths) ** 2, axis=0)
        for near in nearby:
            missed = near.air.spectra(near.targets, places, frequencies) - self._paths
            self._errors += np.abs(missed) ** 2 / len(nearby)
        self._errors += _PATH_ERROR * np.abs(self._paths) ** 2 + _ECHOES
        self._errors += _FEEDBACK_ERROR * np.max(np.abs(back) ** 2, axis=1, keepdims=True)
        heard = air.diffuse(microphones, microphones, frequencies) + _SENSOR_NOISE * np.eye(
            len(microphones)
        )
        self._contrast = np.sum(back.conj() * np.linalg.solve(heard, back), axis=1).real

    def outcome(self, sets: np.ndarray, demand: Demand) -> _Outcome:
        """Return what each of the (N, L) sets of candidates does."""
        paths, errors = (
            np.moveaxis(each[:, :, sets], 2, 0) for each in (self._paths, self._errors)
        )
        penalty = errors.sum(axis=2)[..., None] * np.eye(sets.shape[1])
        control = np.linalg.solve(adjoint(paths) @ paths + penalty, adjoint(paths))
        drives = np.sum(control @ self._noise * control.conj(), axis=3).real
        peak = _CREST * demand.level * np.sqrt(drives.sum(axis=1).max(axis=1))
        gain = np.minimum(demand.limit / peak, 1)[:, None, None, None]
        residual = np.eye(paths.shape[2]) - gain * paths @ control
        left = np.sum(residual @ self._noise * residual.conj(), axis=3).real
        left += np.sum(gain**2 * errors * drives[:, :, None], axis=3)
        prior = np.einsum("fpp->p", self._noise).real
        contrast = np.sum(drives * np.moveaxis(self._contrast[:, sets], 1, 0), axis=1).min(axis=1)
        return _Outcome(left.sum(axis=1) / prior, peak, contrast)


def place_loudspeakers(
    candidates: np.ndarray, count: int, microphones: np.ndarray, space: Space, demand: Demand
) -> PlacedLoudspeakers:
    """Return the best ``count`` of the (N, 3) candidates."""
    poses, _ = space.sampled()
    reached = np.vstack([space.targets[:1], *(pose.targets for pose in poses)])
    taken = distances(candidates, reached).min(axis=1) < _NEAREST_TARGET
    taken |= distances(candidates, microphones).min(axis=1) < NEAREST_LOUDSPEAKER
    free = space.free(candidates, count, "loudspeakers", taken)
    pool = free[spread_out(candidates[free], _MOST_CANDIDATES)]
    kept = spread_out(poses[0].targets, _MOST_TARGETS)
    low, high = demand.band
    frequencies = low + (high - low) * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    middle = np.mean([pose.targets for pose in poses], axis=0)
    # Poses come in opposite pairs, so every second one gives another way.
    ways = [_TRACKER_ERROR * (pose.targets - middle) for pose in poses[1::2]]
    fields = []
    for targets, air in poses:
        nearby = [
            Pose((targets + way)[kept], air.following(targets, targets + way)) for way in ways
        ]
        fields.append(
            _Field(Pose(targets[kept], air), nearby, candidates[pool], microphones, frequencies)
        )

    def outcome(sets: np.ndarray) -> _Outcome:
        left, peak, contrast = zip(*(field.outcome(sets, demand) for field in fields), strict=True)
        return _Outcome(np.mean(left, axis=0), np.max(peak, axis=0), np.mean(contrast, axis=0))

    def costs(chosen: list[int]) -> np.ndarray:
        found = outcome(np.array([[*chosen, other] for other in range(len(pool))]))
        cost = balanced(found.left, np.ones(len(kept)))
        # A set that the guard cannot watch is worse than any that it can.
        unseen = 0 if demand.has_upstream else np.maximum(_LEAST_CONTRAST - found.contrast, 0)
        return np.where(unseen, 1 + unseen, np.minimum(cost, 1))

    cost, chosen = search(costs, len(pool), count, _EFFORT)
    if cost > 1:
        raise SfrError(
            "At none of these places could the guard tell a faulty loudspeaker from the noise. "
            "Set upstream_channels, or allow places nearer to the microphones."
        )
    best = outcome(np.array([chosen]))
    return PlacedLoudspeakers(np.sort(pool[chosen]), float(best.left.mean()), float(best.peak[0]))
