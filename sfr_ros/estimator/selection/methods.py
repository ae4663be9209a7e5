"""Which samples of the window to use under a budget: the paper's Section 5."""

import math

import numpy as np

from sfr_ros.estimator.model.covariance import WindowCovariance
from sfr_ros.estimator.selection.greedy import exchange, greedy
from sfr_ros.estimator.selection.relaxation import relax
from sfr_ros.util.linalg import column_basis

#: The paper's ρ: the greedy stage sees the ⌈ρK⌉ best of the relaxed solution.
PRUNING = 1.2


def select(
    method: str,
    kyy: WindowCovariance,
    kuy: np.ndarray,
    noise: float,
    budget: int,
    seed: int = 0,
) -> np.ndarray:
    """Return ``budget`` ascending sample indices. ``seed`` is for the method ``random``."""
    everything = np.arange(kyy.size)
    if method == "recent" or budget == kyy.size:
        return everything[:budget]
    if method == "random":
        return np.sort(np.random.default_rng(seed).choice(kyy.size, budget, replace=False))
    # The objective sees the targets only through K_yu K_uy, and that has low rank.
    kuy = column_basis(kuy, 1e-5).T @ kuy
    if method == "paper":
        score = relax(kyy.among(everything), kuy, noise, budget)
        kept = np.argsort(-score, kind="stable")[: math.ceil(PRUNING * budget)]
        return greedy(kyy, kuy, noise, budget, np.sort(kept))
    return exchange(kyy, kuy, noise, greedy(kyy, kuy, noise, budget, everything))
