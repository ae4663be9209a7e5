"""From a problem to a filter, reusing what the last design worked out."""

from collections.abc import Collection
from dataclasses import fields, replace

import numpy as np

from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.lmmse import Estimator, is_long
from sfr_ros.estimator.loudspeaker_paths import make_loudspeakers
from sfr_ros.estimator.model.loudspeakers import Loudspeakers
from sfr_ros.estimator.problem import Problem
from sfr_ros.estimator.selection.methods import select

#: A Cholesky factor of more samples holds too much memory to keep between designs.
_KEPT_SAMPLES = 4096
#: Fields of a problem that leave its estimator as it is.
_FREE = ("targets", "budget", "selection", "horizon", "loudspeakers", "paths")


class Designer:
    """Designs filters, and keeps the latest estimator. Reuse changes no bit of a result."""

    def __init__(self) -> None:
        self._latest: tuple[list[object], Estimator] | None = None

    def design(self, problem: Problem, failed: Collection[int] = ()) -> Filter:
        """Design the filter. It takes every channel, and gives the ``failed`` ones no weight."""
        working = np.array([m for m in range(len(problem.microphones)) if m not in failed])
        estimator = self._estimator(replace(problem, microphones=problem.microphones[working]))
        kyy, noise = estimator.kyy, estimator.model.noise
        kuy = estimator.kuy(problem.targets, problem.horizon)
        budget = min(problem.budget or kyy.size, kyy.size)
        samples = select(problem.selection, kyy, kuy, noise, budget)
        fir = estimator.filter(problem, kuy, samples, noise)
        lags, channels = fir.samples.T
        samples = np.column_stack([lags, working[channels]])
        return replace(fir, samples=samples, loudspeakers=_loudspeakers(problem))

    def variance_with(self, problem: Problem, samples: np.ndarray) -> np.ndarray:
        """Return the relative posterior variance at the targets, given (lag, microphone) pairs."""
        estimator = self._estimator(problem)
        kuy = estimator.kuy(problem.targets, problem.horizon)
        chosen = samples @ (len(problem.microphones), 1)
        return estimator.filter(problem, kuy, chosen, estimator.model.noise).variance

    def _estimator(self, problem: Problem) -> Estimator:
        values = [getattr(problem, f.name) for f in fields(problem) if f.name not in _FREE]
        key = [value.tobytes() if isinstance(value, np.ndarray) else value for value in values]
        latest = self._latest
        if latest is not None and latest[0] == key:
            return latest[1]
        # Free the old one's memory before the new one takes its own.
        latest = self._latest = None
        estimator = Estimator(problem)
        small = is_long(problem.window, len(problem.microphones)) and len(problem.microphones) <= 64
        if small or problem.candidates <= _KEPT_SAMPLES:
            self._latest = key, estimator
        return estimator


def _loudspeakers(problem: Problem) -> Loudspeakers | None:
    if problem.loudspeakers is None or problem.paths is None:
        return None
    return make_loudspeakers(
        problem.loudspeakers, problem.paths, problem.layout, problem.band[1], problem.horizon
    )
