"""Choosing whole microphones by the paper's posterior variance at the targets.

The search runs on a pool of places that are spread over the candidates, and then on pools ever
nearer to those that it chose. So its cost hardly grows with the number of candidates.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sfr_ros.estimator.model.covariance import Covariance, WindowCovariance
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.estimator.prior import sound_model
from sfr_ros.estimator.problem import Problem, make_problem
from sfr_ros.placement.search import Costs, balanced, exchanged, extended, search, spread_out
from sfr_ros.placement.space import Pose, Space
from sfr_ros.util.geometry import as_positions, distances
from sfr_ros.util.linalg import cholesky
from sfr_ros.util.poses import Motion
from sfr_ros.util.settings import INTEGER, DesignSettings, Setting

#: A pool has this many places, or this many for each microphone if that is more.
_POOL = 80
_POOL_A_MICROPHONE = 4
#: Each further pool is drawn from this share of the candidates that the last one was drawn from.
_NARROWING = 0.3
#: The criterion has no more lags. A longer window is thinned, to this many samples a period.
_MOST_LAGS = 12
_SAMPLES_A_PERIOD = 3
#: The search's effort is this, over the poses and the square of the count. A small pool gets more.
_EFFORT = 8000
#: Up to this many targets are also evened out, as far as that costs this factor on their mean.
_FEW_TARGETS = 8
_COST_OF_BALANCE = 1.05
#: The RMS error of a microphone's gain, which is 0.4 dB, and of its place along an axis in metres.
_GAIN_ERROR = 0.045
_PLACE_ERROR = 0.0015
#: A microphone stays this many metres from a loudspeaker.
NEAREST_LOUDSPEAKER = 0.03
_COUNT = Setting("count", INTEGER, bounds=(1, 2**31))


class Step(NamedTuple):
    """The targets' mean variance with some microphones, and the worst target's, over the prior."""

    microphones: int
    mean: float
    worst: float


class _Field:
    """The covariances at one pose: within a pool of places, and from those to the targets."""

    def __init__(self, problem: Problem, pose: Pose) -> None:
        problem = replace(problem, propagation=pose.air)
        model, rate, top = sound_model(problem), problem.sample_rate, problem.band[1]
        stride = -(-problem.window // _MOST_LAGS)
        stride = min(stride, max(int(rate / top / _SAMPLES_A_PERIOD), 1))
        self._lags = min(-(-problem.window // stride), _MOST_LAGS)
        # The samples that are skipped would have averaged the noise.
        self._noise = model.noise / stride
        covariance = Covariance(model, problem.microphones, rate / stride)
        wavenumber = 2 * np.pi * top / pose.air.speed_of_sound
        mismatch = _GAIN_ERROR**2 + (wavenumber * _PLACE_ERROR) ** 2 / 3
        self._kyy = WindowCovariance(covariance, self._lags, max(mismatch, model.mismatch))
        prior = (model.without_body() if problem.incident else model).variance(pose.targets)
        kuy = covariance.to_microphones(pose.targets, np.arange(self._lags), problem.incident)
        self._kuy = kuy.reshape(len(prior), -1) / np.sqrt(prior)[:, None]
        own = np.einsum("lmm->ml", self._kyy.blocks)
        lags = np.arange(self._lags)
        self._own = own[:, self._lags - 1 + lags - lags[:, None]] + self._noise * np.eye(self._lags)

    def variances(self, chosen: list[int]) -> np.ndarray:
        """Return the (N, P) variance with these places and each other one in turn."""
        places, lags = self._kyy.microphones, self._lags
        cross, own, left = self._kuy, self._own, np.ones(len(self._kuy))
        if chosen:
            samples = (np.arange(lags)[:, None] * places + chosen).ravel()
            rows = self._kyy.rows(samples)
            factor = cholesky(rows[:, samples], self._noise)
            whitening = solve_triangular(
                factor, np.eye(len(factor)), lower=True, check_finite=False
            )
            fit, explained = whitening @ rows, whitening @ cross[:, samples].T
            cross, left = cross - explained.T @ fit, left - np.sum(explained**2, axis=0)
            by_place = np.ascontiguousarray(fit.reshape(-1, lags, places).T)
            own = own - by_place @ by_place.swapaxes(1, 2)
        by_place = np.ascontiguousarray(cross.reshape(-1, lags, places).T)
        return np.maximum(left - np.sum(np.linalg.inv(own) @ by_place * by_place, axis=1), 1e-12)


class MicrophonePlacement:
    """The places of ``count`` microphones. ``settings`` are those of ``make_problem``."""

    def __init__(
        self,
        candidates: Any,
        targets: Any,
        count: Any,
        motion: Motion | None,
        loudspeakers: np.ndarray | None = None,
        **settings: Any,
    ) -> None:
        self._candidates = places = as_positions(candidates, "candidates")
        self._settings = settings
        count, targets = _COUNT.parse(count), as_positions(targets, "targets")
        speed = DesignSettings.speed_of_sound.parse(settings["speed_of_sound"])
        air = propagation_for(settings["body"], speed, targets)
        self.space = Space(targets, air, motion)
        taken = np.zeros(len(places), bool)
        if loudspeakers is not None and len(loudspeakers):
            taken = distances(places, loudspeakers).min(axis=1) < NEAREST_LOUDSPEAKER
        #: The indices of the candidates that can be used.
        self.free = self.space.free(places, count, "microphones", taken)
        self._poses, self._weights = self.space.sampled()
        self._size = max(_POOL, _POOL_A_MICROPHONE * count)
        #: The indices of the chosen ones, ascending.
        self.chosen = np.sort(self._choose(count))

    def steps(self, further: int) -> list[Step]:
        """Return what fewer of the chosen microphones give, and what some further ones would."""
        count = len(self.chosen)
        self._use_pool(self.free, self.chosen.tolist())
        order = extended(lambda some: self._means(some)[:count], [], count)
        order = extended(self._means, order, min(count + further, len(self._pool)))
        found = (self._variances(order[:size])[place] for size, place in enumerate(order))
        return [
            Step(size, float(np.average(each, weights=self._weights)), float(each.max()))
            for size, each in enumerate(found, 1)
        ]

    def _choose(self, count: int) -> np.ndarray:
        places, near = self._candidates, self.free
        self._use_pool(near, [])
        size = len(self._pool)
        effort = _EFFORT * self._size // (size * count**2 * len(self._poses))
        mean, found = search(self._means, size, count, effort)
        if 1 < len(self._weights) <= _FEW_TARGETS:
            found = search(self._evening(_COST_OF_BALANCE * mean), size, count, effort, found)[1]
        chosen = self._pool[found]
        while len(near) > self._size:
            apart = distances(places[self.free], places[chosen]).min(axis=1)
            near = self.free[
                np.argsort(apart, kind="stable")[: max(round(_NARROWING * len(near)), self._size)]
            ]
            self._use_pool(near, chosen.tolist())
            first = list(range(count))
            is_few = len(self._weights) <= _FEW_TARGETS
            costs = self._evening((1 + 1e-9) * self._means(first[1:])[0]) if is_few else self._means
            chosen = self._pool[exchanged(costs, first)[1]]
        return chosen

    def _use_pool(self, among: np.ndarray, first: list[int]) -> None:
        """Take a pool that starts with the ``first`` candidates, and spreads over the others."""
        starts = [int(np.flatnonzero(among == index)[0]) for index in first]
        self._pool = among[spread_out(self._candidates[among], self._size, starts)]
        problem = make_problem(self._candidates[self._pool], self.space.targets, **self._settings)
        self._fields = [_Field(problem, pose) for pose in self._poses]

    def _variances(self, chosen: list[int]) -> np.ndarray:
        return np.mean([field.variances(chosen) for field in self._fields], axis=0)

    def _means(self, chosen: list[int]) -> np.ndarray:
        return np.average(self._variances(chosen), axis=1, weights=self._weights)

    def _evening(self, most: float) -> Costs:
        """Return costs that favour the worst target, among the sets with a mean up to ``most``."""

        def costs(chosen: list[int]) -> np.ndarray:
            variances = self._variances(chosen)
            means = np.average(variances, axis=1, weights=self._weights)
            return np.where(means <= most, balanced(variances, self._weights), 1 + means)

        return costs
