"""The product's estimator as the paper runs it, and its comparison with the baselines."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from sfr_ros.estimator.crossval import NOISE_GRID, LeaveOneOut, residuals
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.problem import make_problem
from sfr_ros.estimator.selection.methods import select
from sfr_ros.paper.baselines import FullRecord, windowed
from sfr_ros.paper.runs import DISC, RING, Run

PROPOSED, SPATIAL, FULL = "Spatio-temporal", "Spatial", "FD-KRR-Full"
CAUSAL, NON_CAUSAL, TRUNCATED = "FD-KRR (causal)", "FD-KRR (non-causal)", "FD-KRR-Trunc"
SELECTIONS = ("paper", "best", "recent", "random")


class Proposed:
    """The estimator for one geometry and window, with σ² left to cross-validation.

    ``model`` overrides fields of the problem unchecked: the paper's sweep of the radius starts
    at the array's own, which the product refuses.
    """

    def __init__(
        self, microphones: np.ndarray, targets: np.ndarray, window: int, **model: Any
    ) -> None:
        problem = make_problem(microphones, targets, window=window, spectrum="flat")
        self._problem = replace(problem, **model)
        self._validation = LeaveOneOut(self._problem)
        self._estimator = self._validation.estimator
        self._predictors = [self._validation.predictors(noise) for noise in NOISE_GRID]
        self._kuy = self._estimator.kuy(targets)

    def noise(self, heard: np.ndarray) -> float:
        """Return the σ² that best predicts each microphone from the others."""
        errors = [np.sum(residuals(heard, p) ** 2) for p in self._predictors]
        return float(NOISE_GRID[np.argmin(errors)])

    def design(self, noise: float, method: str = "best", budget: int = 0, seed: int = 0) -> Filter:
        """Return the filter for this σ²."""
        kyy = self._estimator.kyy
        samples = select(method, kyy, self._kuy, noise, budget or kyy.size, seed)
        return self._estimator.filter(self._problem, self._kuy, samples, noise)

    def estimate(self, heard: np.ndarray) -> np.ndarray:
        """Cross-validate, design and filter."""
        return self.design(self.noise(heard)).stream().process(heard)


@lru_cache(maxsize=64)
def on_ring(window: int, **model: Any) -> Proposed:
    """Return the estimator of the simulated experiments, whose geometry never changes."""
    return Proposed(RING, DISC, window, **model)


def estimates(
    run: Run, heard: np.ndarray, windows: list[int], proposed: list[np.ndarray], spatial: Proposed
) -> dict[str, list[np.ndarray]]:
    """Return each method's estimate at each window, given those of the proposed method."""
    record = FullRecord(run, heard)
    return {
        PROPOSED: proposed,
        SPATIAL: [spatial.estimate(heard)] * len(windows),
        FULL: [record.full()] * len(windows),
        CAUSAL: [windowed(run, heard, window, causal=True) for window in windows],
        NON_CAUSAL: [windowed(run, heard, window, causal=False) for window in windows],
        TRUNCATED: [record.truncated(window) for window in windows],
    }
