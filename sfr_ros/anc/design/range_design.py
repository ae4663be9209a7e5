"""Designing one controller for a range of poses.

A controller is designed at each of some dozens of poses, and a polynomial in the pose is fitted to
them. The untracked controller minimises the mean noise over the poses.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from sfr_ros.anc.attenuation import Attenuation, compare_spectra
from sfr_ros.anc.design.constrained import Solution, safe_gain
from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.drive_bound import powers_of_mixtures
from sfr_ros.anc.design.fault_detector import FaultDetector
from sfr_ros.anc.design.guarded_faults import (
    LoudspeakerFaults,
    miswired_while_leaning,
)
from sfr_ros.anc.design.leaning_head import with_lean_watch
from sfr_ros.anc.design.moving_targets import MovingTargets
from sfr_ros.anc.design.plant import Objective
from sfr_ros.anc.design.pose_fit import choose_poses, spanning_terms, upper_envelope
from sfr_ros.anc.design.pose_gains import CheckedPose, fit_gains
from sfr_ros.anc.design.pose_model import Posed, PoseModel
from sfr_ros.anc.design.safe_design import SafeDesign, checked_gain, faults, modelled_guard
from sfr_ros.anc.design.scenarios import Drive, Scenarios
from sfr_ros.anc.design.wrong_poses import WrongPoses
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import DriveBound
from sfr_ros.anc.runtime.pose_map import make_pose_map
from sfr_ros.anc.runtime.tracking import Tracking
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.util.poses import Motion, random_poses

#: Each pose is designed for a tracker that is off by this many seconds of the sound's way: 1 cm.
_BLUR_SECONDS = 2.9e-5
#: The fit averages the poses' errors, so their designs may be this many times rougher.
_HASTE = 4.0
#: The guard is designed to bear the noise at this many of the poses.
_GUARDED_POSES = 8
#: The polynomial is also checked at this many poses at the edge that it was not fitted to.
_CHECKED_POSES = 40
#: The change in the paths to the sensors is cut where this share of its energy is left.
_NEGLIGIBLE = 0.01

_Item = TypeVar("_Item")


class DesignedRange(NamedTuple):
    """A controller for a range. Its forecasts are for the audio that it was designed on.

    Attributes:
        controller: with its tracking, and with the forecast for no tracker.
        tracked: the forecast with a prompt tracker.
        middle: the design at the middle pose.
        moving: the paths and the estimate at any pose.
        touches: whether the head can touch a microphone or a loudspeaker within the range.
    """

    controller: Controller
    tracked: Attenuation
    middle: Solution
    moving: MovingTargets
    touches: bool


def design_range(
    home: DesignProblem, followed: Motion, safe: Motion, report: Callable[[float], None]
) -> DesignedRange:
    """Return the controller. ``report`` gets the share of the work that is done."""
    return _Range(home, followed, safe, report).design()


class _Range:
    """The poses of a design. The first is the middle, the inner ones follow, and then the edge."""

    def __init__(
        self, home: DesignProblem, followed: Motion, safe: Motion, report: Callable[[float], None]
    ) -> None:
        fir, pose_model = home.filter, PoseModel(home.filter)
        self._home = home = replace(home, harm=home.harm.for_leaning_head())
        self._followed = followed
        self._report = report
        self._share_done = 0.0
        self._map = make_pose_map(
            fir.targets, followed, fir.acoustics.propagation, pose_model.obstacles, fir.band[1]
        )
        self._poses, self._fit, self._inner = choose_poses(self._map, followed)
        clear = np.array([pose_model.nearest_clear(pose) for pose in self._poses])
        self._touches = not np.allclose(clear, self._poses)

        def carried(poses: np.ndarray) -> list[Posed]:
            return [pose_model.posed(home, pose) for pose in self._counted(poses, 0.12)]

        self._posed = [pose_model.posed(home, pose) for pose in self._counted(clear, 0.3)]
        self._ears = [posed.problem(home).ears() for posed in self._counted(self._posed, 0.03)]
        self._wrong = WrongPoses(home, pose_model, safe, clear, self._ears, carried)
        self._design = SafeDesign(home)

    def design(self) -> DesignedRange:
        home, design, leaning = self._home, self._design, self._wrong.untracked
        near = self._wrong.near(self._map.home)
        middle, detector, _ = design.guarded(
            _objective(home), self._wrong.tracked(near), None, near
        )
        solved, mean = self._solve_poses(middle, detector)
        untracked = design.solve(mean, [leaning.healthy], Solution(middle.taps))
        self._advance(0.01)
        some = solved[:: max(len(solved) // _GUARDED_POSES, 1)]
        detector = design.detector(*some, untracked.taps)
        self._advance(0.01)
        scenarios: list[Scenarios] = [
            leaning.healthy,
            *faults(home, self._ears[0], detector, leaning.ears),
        ]
        taps = design.solve(mean, scenarios, untracked).taps
        taps = taps * checked_gain(home, taps, scenarios, detector)

        polynomial = np.tensordot(self._fit, solved, 1)
        bounds = self._check(polynomial, detector)
        lone, tracked = self._forecasts(taps, polynomial)
        feedback = home.needed_feedback(taps, polynomial[0])
        controller = replace(home, feedback=feedback).assembled(taps, detector, lone)
        controller = self._with_tracking(controller, polynomial, bounds)
        loud_places = leaning.loud_places(lambda pose: self._played_at(pose, polynomial))
        controller = with_lean_watch(controller, leaning.watch(taps), loud_places)
        self._report(1.0)
        return DesignedRange(controller, tracked, middle, self._moving_targets(), self._touches)

    def _advance(self, share: float) -> None:
        self._share_done += share
        self._report(self._share_done)

    def _counted(self, items: Collection[_Item], share: float) -> Iterator[_Item]:
        """Yield the items, whose work is about this share of the whole design's."""
        for item in items:
            yield item
            self._advance(share / len(items))

    def _at(
        self, index: int, detector: FaultDetector
    ) -> tuple[DesignProblem, list[Scenarios], list[LoudspeakerFaults]]:
        """Return a pose's problem, and the faults of the tracker and of the loudspeakers there."""
        problem = self._posed[index].problem(self._home)
        near = self._wrong.near(self._poses[index])
        of_loudspeakers = faults(problem, self._ears[index], detector, near)
        return problem, self._wrong.tracked(near), of_loudspeakers

    def _solve_poses(
        self, middle: Solution, detector: FaultDetector
    ) -> tuple[list[np.ndarray], Objective]:
        """Return each pose's taps, and the inner poses' mean objective.

        Each starts from the taps and the multipliers of the nearest pose that has been solved.
        """
        solutions = [middle]
        cost, wanted, _ = _objective(self._home)
        cost, wanted, power = 0 * cost, 0 * wanted, 0.0
        for index in self._counted(range(1, len(self._poses)), 0.35):
            problem, of_tracker, of_loudspeakers = self._at(index, detector)
            objective, scenarios = _objective(problem), [*of_tracker, *of_loudspeakers]
            apart = np.linalg.norm(self._poses[:index] - self._poses[index], axis=(1, 2))
            nearest = solutions[apart.argmin()]
            solutions.append(self._design.solve(objective, scenarios, nearest, _HASTE))
            if index in self._inner:
                cost, wanted = cost + objective.cost, wanted + objective.wanted
                power += objective.power
        count = len(self._inner)
        mean = Objective(cost / count, wanted / count, power / count)
        return [solution.taps for solution in solutions], mean

    def _check(self, polynomial: np.ndarray, detector: FaultDetector) -> list[DriveBound]:
        """Fit a gain that makes up for what the polynomial misses. Return each pose's ceiling.

        It misses most at the edge of the range, between the poses that it was fitted to, and
        where a tracker that is a little off puts a leaning head.
        """
        home, poses = self._home, self._map
        checked, bounds = [], []
        for index, pose in enumerate(self._counted(self._poses, 0.1)):
            problem, of_tracker, of_loudspeakers = self._at(index, detector)
            taps = np.tensordot(poses.terms(pose), polynomial, 1)
            stable = checked_gain(problem, taps, [], detector)
            checked.append(self._checked(pose, taps, of_tracker, of_loudspeakers, stable))
            bounds.append(problem.bound(taps, home))
        edge = random_poses(poses.home, self._followed, _CHECKED_POSES, at_edge=True, seed=1)
        well_tracked = [*self._wrong.extremes, *edge, *self._wrong.slightly_misreported()]
        others = [*well_tracked, *self._wrong.misreported_extremes()]
        guard = modelled_guard(home, detector)
        for index, pose in enumerate(self._counted(others, 0.04)):
            placed, near = poses.place(pose), self._wrong.near(pose)
            taps = poses.fade(placed) * np.tensordot(placed.terms, polynomial, 1)
            # A miswiring under a tracker that has failed would be two faults.
            is_tracked = index < len(well_tracked)
            miswired = [miswired_while_leaning(near, guard, home.harm)] if is_tracked else []
            checked.append(self._checked(pose, taps, self._wrong.tracked(near), miswired))
        self._map = poses._replace(gains=fit_gains(checked, self._inner.stop))
        return bounds

    def _checked(
        self,
        pose: np.ndarray,
        taps: np.ndarray,
        of_tracker: list[Scenarios],
        of_loudspeakers: list[LoudspeakerFaults],
        most: float = 1.0,
    ) -> CheckedPose:
        limits, drive = self._home.harm, Drive.of(taps, self._home.heard.sensor_csd)
        harms = [each.harm_by_gain(drive, limits.added_seconds) for each in of_loudspeakers]
        most = min(most, safe_gain(drive, of_tracker, limits))
        return CheckedPose(self._map.terms(pose), most, harms)

    def _forecasts(self, untracked: np.ndarray, polynomial: np.ndarray) -> list[Attenuation]:
        """Return the mean over the inner poses of what is played: untracked, and tracked."""
        home = self._home
        spectra = np.zeros((2, 2, *home.heard.at_targets.shape))
        for index in self._counted(self._inner, 0.02):
            problem = self._posed[index].problem(home)
            tracked = self._played_at(problem.filter.targets, polynomial)
            for total, taps in zip(spectra, (untracked, tracked), strict=True):
                total += problem.spectra(problem.plant.predict(taps, problem.heard))
        return [compare_spectra(home.plant.frequencies, b, a, home.plant.band) for b, a in spectra]

    def _with_tracking(
        self, controller: Controller, polynomial: np.ndarray, bounds: list[DriveBound]
    ) -> Controller:
        loop = controller.loop
        secondary, *secondaries = padded_alike(loop.bound.secondary, *(b.secondary for b in bounds))
        harm = np.max([bound.harm for bound in (loop.bound, *bounds)], axis=0)
        fixed = loop.bound._replace(secondary=secondary, harm=harm)
        feedback = self._changes(self._home.feedback, [posed.feedback for posed in self._posed])
        control = polynomial * self._home.scale
        control[0] -= loop.control
        learned = [bound.learned for bound in bounds]
        needs = self._needs(polynomial, np.array(learned))
        needs[0] -= fixed.needs
        tracking = Tracking(
            self._map,
            control=control.astype(np.float32),
            feedback=_without_tail(feedback)[:, : len(loop.feedback)],
            estimate=self._changes(fixed.estimate, [bound.estimate for bound in bounds]),
            secondary=self._changes(secondary, secondaries),
            needs=needs.astype(np.float32),
            learned=self._changes(fixed.learned, learned),
        )
        return replace(controller, loop=loop._replace(bound=fixed), tracking=tracking)

    def _played_at(self, pose: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
        placed = self._map.place(pose)
        return self._map.gain(placed) * np.tensordot(placed.terms, polynomial, 1)

    def _needs(self, polynomial: np.ndarray, learned: np.ndarray) -> np.ndarray:
        """Return the (J, 2) polynomial of the ceiling's ``needs``, given each pose's ``learned``.

        The drive's power varies too much for a least-squares fit, which falls below zero at some
        poses. The ceiling would mute a healthy loop there.
        """
        terms = spanning_terms(self._map, self._followed)
        among, rate = self._home.heard.sensor_csd, self._home.filter.sample_rate
        drive = self._home.harm.headroom * powers_of_mixtures(polynomial, terms, among, rate)
        noise = np.maximum(terms @ self._fit @ learned, learned.min(axis=0))
        return np.transpose([upper_envelope(terms, each) for each in (drive / noise + 1e-30).T])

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


def _objective(problem: DesignProblem) -> Objective:
    return problem.plant.objective(problem.heard, problem.penalties._replace(blur=_BLUR_SECONDS))


def _without_tail(changes: np.ndarray) -> np.ndarray:
    energy = np.cumsum(np.sum(changes**2, axis=(0, 2, 3), dtype=float))
    return changes[:, : np.searchsorted(energy, (1 - _NEGLIGIBLE) * energy[-1]) + 1].copy()
