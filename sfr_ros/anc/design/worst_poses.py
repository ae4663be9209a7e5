"""The poses of a range that bring a target nearest to a loudspeaker, where a drive harms most."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.plant import Equations
from sfr_ros.anc.design.posing import Posed, Posing
from sfr_ros.anc.design.wrong_poses import (
    Allowance,
    Controllers,
    allowance_at_worst,
    nearest_poses,
    untracked_gain,
)
from sfr_ros.util.levels import a_weighting
from sfr_ros.util.poses import Motion

#: Where a pose near a loudspeaker would have the untracked drive turned down by some share, that
#: pose counts in its design too, with this weight for each unit of the share.
_WORST_WEIGHT = 0.55


class WorstPose(NamedTuple):
    """One of those poses. ``posed`` touches nothing."""

    pose: np.ndarray
    posed: Posed
    allowance: Allowance


class WorstPoses:
    """Makes a controller that follows no pose harmless at these poses."""

    def __init__(self, home: DesignProblem, motion: Motion, posing: Posing) -> None:
        fir = home.filter
        assert fir.loudspeakers is not None
        speakers = fir.loudspeakers.positions
        nearest = nearest_poses(fir.targets, motion, speakers, posing.is_clear)
        self._home = home
        self.poses = []
        for pose in nearest:
            posed = posing.posed(home, posing.nearest_clear(pose))
            allowance = allowance_at_worst(posed.filter.targets, nearest, speakers)
            self.poses.append(WorstPose(pose, posed, allowance))

    def safe_gains(self, taps: np.ndarray) -> np.ndarray:
        """Return the most gain that these levelled taps may have at each pose."""
        home = self._home
        lone = Controllers.of(home, taps[None])
        return np.array(
            [untracked_gain(lone, each.posed.problem(home), each.allowance) for each in self.poses]
        )

    def solved(self, equations: Equations, start: np.ndarray | None) -> np.ndarray:
        """Return the levelled taps, less the frequencies that do harm near a loudspeaker.

        To give those up costs less attenuation than a lower gain does.
        """
        home, plant = self._home, self._home.plant
        taps = equations.solve(home.window, start) * (home.scale > 0)
        excesses = np.maximum(1 - self.safe_gains(taps), 0)
        if not excesses.any():
            return taps
        noise = home.heard.at_targets.mean(axis=1) * plant.inside
        shape = a_weighting(np.minimum(plant.hertz, plant.band[1]))
        shape = (shape * noise.sum() / (shape @ noise))[:, None, None]
        weights = _WORST_WEIGHT * excesses.max() * excesses / excesses.sum()
        for worst, weight in zip(self.poses, weights, strict=True):
            problem = worst.posed.problem(home)
            own = problem.plant.equations(problem.heard, home.penalties)
            equations = equations._replace(
                cost=equations.cost + weight * shape * own.cost,
                wanted=equations.wanted + weight * shape * own.wanted,
            )
        return equations.solve(home.window, taps) * (home.scale > 0)
