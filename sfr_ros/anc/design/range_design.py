"""Designing one controller for a range of poses.

A controller is designed at each of some dozens of poses, and a polynomial in the pose is fitted to
them. The untracked controller solves the mean of their normal equations.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import Attenuation, compare_spectra
from sfr_ros.anc.design.design_problem import UNGUARDED, DesignProblem, is_worth_playing
from sfr_ros.anc.design.fault_detector import FaultDetector, design_fault_detector
from sfr_ros.anc.design.moving_targets import MovingTargets
from sfr_ros.anc.design.plant import Equations
from sfr_ros.anc.design.posing import Posing
from sfr_ros.anc.design.worst_poses import WorstPoses
from sfr_ros.anc.design.wrong_poses import Controllers, GainLimits, untracked_gain
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.pose_map import PoseMap, make_pose_map
from sfr_ros.anc.runtime.tracking import CHANGES, Tracking
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.util.levels import decibels
from sfr_ros.util.poses import Motion, Movement, random_poses

#: The weights in the fit of the middle pose and of those at the edge, against the inner ones'.
_HOME_WEIGHT = 2.0
_EDGE_WEIGHT = 0.4
#: For each term of the polynomial there are these many inner poses, and poses at the edge.
_INNER_A_TERM = 0.65
_EDGE_A_TERM = 0.75
#: Those at the edge are picked from this many of each kind.
_EDGE_CANDIDATES = 200
_LEAST_POSES = 4
#: Each pose is designed for a tracker that is off by this many seconds of the sound's way: 1 cm.
_BLUR_SECONDS = 2.9e-5
#: The fit averages the poses' errors, so their solver may stop this many times sooner.
_HASTE = 4.0
#: The change in the paths to the sensors is cut where this share of its energy is left.
_NEGLIGIBLE = 0.01

_TRAINED = (
    "A filter that was trained at fixed targets cannot follow them, so the controller follows "
    "no pose. Design the filter with a body, or remove geometry.motion."
)
_LEANING = (
    "A drive that is safe for a head that leans toward a loudspeaker would gain nothing, so the "
    "controller stays silent. Move the loudspeakers further from the targets, or set "
    "geometry.motion to [0, 0] if the targets cannot move."
)
_TOUCHES = (
    "Within geometry.motion the targets can come too near to a microphone or a loudspeaker. There "
    "the controller does less, and a wrong pose does more harm. Move those further out, or narrow "
    "the range."
)


class Designed(NamedTuple):
    """A controller, why it is silent if it is, and a sentence on its range if one is due."""

    controller: Controller
    silence: str
    caution: str = ""
    moving: MovingTargets | None = None


def design_for_motion(
    home: DesignProblem, tried: Attenuation, movement: Movement, is_interim: bool = False
) -> Designed:
    """Return the controller. ``tried`` is the forecast of a trial for fixed targets.

    An interim controller is quick to design, and plays until the range is ready.
    """
    followed, safe = movement
    fixed = Designed(*home.controller(tried))
    if safe is None or fixed.silence:
        return fixed
    is_trained = home.filter.acoustics.measured
    can_follow = followed and not is_trained
    if followed and can_follow and not is_interim:
        return _Range(home, followed, safe).design(tried)
    untracked = _untracked(home, tried, safe)
    is_useful = is_worth_playing(untracked.controller.expected_attenuation_db)
    if not (is_useful or can_follow or untracked.silence):
        return Designed(*home.silent(_LEANING))
    return untracked._replace(caution=_TRAINED) if followed and is_trained else untracked


def _untracked(home: DesignProblem, tried: Attenuation, safe: Motion) -> Designed:
    """It is for the middle pose, but is limited so that no pose of the range is harmed."""
    worst = WorstPoses(home, safe, Posing(home.filter))
    taps = worst.solved(home.plant.equations(home.heard, home.penalties), home.near_taps)
    return Designed(*home.guarded(taps, tried, most_gain=min(1.0, *worst.safe_gains(taps))))


class _Range:
    """The poses of a design. The first is the middle, the inner ones follow, and then the edge."""

    def __init__(self, home: DesignProblem, motion: Motion, safe: Motion) -> None:
        fir, posing = home.filter, Posing(home.filter)
        self._home = home
        self._motion = motion
        self._safe = safe
        self._map = make_pose_map(
            fir.targets, motion, fir.acoustics.propagation, posing.obstacles, fir.band[1]
        )
        self._poses, self._fit, self._inner = _choose_poses(self._map, motion)
        clear = [posing.nearest_clear(pose) for pose in self._poses]
        self._touches = not np.allclose(clear, self._poses)
        self._posed = [posing.posed(home, pose) for pose in clear]
        self._worst = WorstPoses(home, safe, posing)

    def design(self, tried: Attenuation) -> Designed:
        untracked, tracked = self._solve()
        home = self._home
        detector = design_fault_detector(home.plant, home.heard, *tracked, untracked)
        if detector is None:
            return Designed(*home.silent(UNGUARDED))
        gain = self._limit_gains(untracked, tracked, detector)
        placed = [self._map.place(pose) for pose in self._poses]
        gains = np.array([self._map.gain(each) for each in placed])
        mixtures = gains[:, None] * [each.terms for each in placed] @ self._fit
        played = list(np.tensordot(mixtures, tracked, 1))
        forecasts = self._forecasts(gain * untracked, played, tried)
        if not is_worth_playing(forecasts[1].db):
            return Designed(*home.silent(_LEANING))
        controller = home.assembled(untracked, detector, forecasts[0], gain)
        controller = self._with_tracking(controller, tracked)
        controller = replace(
            controller, expected_tracked_db=forecasts[1].db, expected_tracked_dba=forecasts[1].dba
        )
        return Designed(controller, "", _TOUCHES * self._touches, self._moving_targets())

    def _problem(self, index: int) -> DesignProblem:
        return self._posed[index].problem(self._home)

    def _solve(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the levelled taps that do best over the range, and those of each pose."""
        home, tracked = self._home, []
        sums: list[Any] = [0.0] * len(Equations._fields)
        start = home.near_taps
        for index in range(len(self._poses)):
            problem = self._problem(index)
            equations = problem.plant.equations(
                problem.heard, home.penalties._replace(blur=_BLUR_SECONDS)
            )
            tracked.append(equations.solve(home.window, start, _HASTE) * (home.scale > 0))
            # Inner poses come in opposite pairs, so the second of a pair is nearly foretold.
            start = (
                2 * tracked[0] - tracked[-1] if index % 2 and index in self._inner else tracked[0]
            )
            if index in self._inner:
                sums = [total + part for total, part in zip(sums, equations, strict=True)]
        mean = Equations(*(total / len(self._inner) for total in sums))
        return self._worst.solved(mean, tracked[0]), tracked

    def _limit_gains(
        self, untracked: np.ndarray, tracked: list[np.ndarray], detector: FaultDetector
    ) -> float:
        """Fit each pose's gain to wrong poses and faulty loudspeakers. Return the untracked one."""
        home = self._home
        polynomial = Controllers.of(home, np.tensordot(self._fit, tracked, 1))
        limits, lone = (
            GainLimits(self._map, self._motion, self._safe, polynomial),
            Controllers.of(home, untracked[None]),
        )
        gain = home.safe_gain(untracked, detector)
        for index, pose in enumerate(self._poses):
            problem = self._problem(index)
            limits.add(pose, problem, problem.safe_gain(tracked[index], detector))
            gain = min(gain, untracked_gain(lone, problem))
        for pose, posed, allowance in self._worst.poses:
            problem = posed.problem(home)
            limits.add(pose, problem, allowance=allowance)
            gain = min(gain, untracked_gain(lone, problem, allowance))
        self._map = self._map._replace(gains=limits.fit())
        return gain

    def _forecasts(
        self, untracked: np.ndarray, tracked: list[np.ndarray], tried: Attenuation
    ) -> list[Attenuation]:
        """Return the mean over the inner poses, untracked and tracked, on audio not yet heard."""
        home = self._home
        plant, spectra = home.plant, np.zeros((2, 2, *home.heard.at_targets.shape))
        for index in self._inner:
            problem = self._problem(index)
            for total, taps in zip(spectra, (untracked, tracked[index]), strict=True):
                total += problem.spectra(problem.plant.predict(taps, problem.heard))
        own = np.array(home.forecast(plant.predict(home.solved(), home.heard)))
        overfit = np.maximum(10 ** (-np.array(tried) / 10) - 10 ** (-own / 10), 0)
        found = (np.array(compare_spectra(plant.hertz, b, a, plant.band)) for b, a in spectra)
        return [Attenuation(*-decibels(10 ** (-each / 10) + overfit)) for each in found]

    def _with_tracking(self, controller: Controller, tracked: list[np.ndarray]) -> Controller:
        loop = controller.loop
        bounds = [self._problem(index).bound(taps) for index, taps in enumerate(tracked)]
        secondary, *secondaries = padded_alike(loop.bound.secondary, *(b.secondary for b in bounds))
        harm = np.max([bound.harm for bound in (loop.bound, *bounds)], axis=0)
        fixed = loop.bound._replace(secondary=secondary, harm=harm)
        feedback = self._changes(loop.feedback, [posed.feedback for posed in self._posed])
        changes = {
            "control": self._changes(loop.control, [taps * self._home.scale for taps in tracked]),
            "feedback": _without_tail(feedback),
            "secondary": self._changes(secondary, secondaries),
        }
        for name in set(CHANGES) - set(changes):
            changes[name] = self._changes(getattr(fixed, name), [getattr(b, name) for b in bounds])
        tracking = Tracking(self._map, **changes)
        return replace(controller, loop=loop._replace(bound=fixed), tracking=tracking)

    def _moving_targets(self) -> MovingTargets:
        speakers = [posed.filter.loudspeakers for posed in self._posed]
        parts = [[posed.estimate.filter.weights for posed in self._posed]]
        parts += [[posed.estimate.model_error for posed in self._posed]]
        parts += [
            [getattr(each, name) for each in speakers] for name in ("to_microphones", "to_targets")
        ]
        return MovingTargets(self._map, *(self._changes(part[0], part) for part in parts))

    def _changes(self, fixed: np.ndarray, at_poses: list[np.ndarray]) -> np.ndarray:
        """Return what each term adds to ``fixed``."""
        return np.tensordot(self._fit, np.array(at_poses) - fixed, 1).astype(np.float32)


def _choose_poses(poses: PoseMap, motion: Motion) -> tuple[np.ndarray, np.ndarray, range]:
    """Return (N, P, 3) poses, the (J, N) least-squares fit to values at those, and the inner ones.

    Each pose at the edge is the one at which the fit so far is least certain.
    """
    count = len(poses.factors)
    inner = max(2 * round(_INNER_A_TERM * count / 2), _LEAST_POSES)
    chosen = [poses.home, *random_poses(poses.home, motion, inner)]
    # The shift is at its edge, or the turn, or both.
    ranges = motion, motion._replace(metres=0), motion._replace(degrees=0)
    candidates = np.vstack(
        [random_poses(poses.home, each, _EDGE_CANDIDATES, True) for each in ranges]
    )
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


def _without_tail(changes: np.ndarray) -> np.ndarray:
    energy = np.cumsum(np.sum(changes**2, axis=(0, 2, 3), dtype=float))
    return changes[:, : np.searchsorted(energy, (1 - _NEGLIGIBLE) * energy[-1]) + 1].copy()
