"""The paper's relaxed selection problem, solved by projected gradient (Section 5, Appendix D)."""

import numpy as np

from sfr_ros.util.linalg import cholesky, solve

EPSILON = 1e-9
ITERATIONS = 100
_SUFFICIENT_DECREASE = 1e-4


def objective(
    z: np.ndarray, kyy: np.ndarray, kuy: np.ndarray, noise: float
) -> tuple[float, np.ndarray]:
    """Return φ(z) − tr(K_uu) and its gradient.

    The paper's (K_yy + σ²Z⁻²)⁻¹ is used as Z (Z K_yy Z + σ²I)⁻¹ Z, which stays well
    conditioned as z → ε. A sample at ε then adds a term of order ε², so it is left out.
    """
    active = np.flatnonzero(z > EPSILON)
    weight = z[active]
    masked = kyy.take(active, 0).take(active, 1) if len(active) < len(z) else kyy.copy()
    masked *= weight
    masked *= weight[:, None]
    cross = (kuy[:, active] * weight).T
    solved = solve(cholesky(masked, noise), cross)
    gradient = np.zeros(len(z))
    gradient[active] = -2 * noise * np.sum(solved**2, axis=1) / weight
    return -float(np.sum(cross * solved)), gradient


def project(v: np.ndarray, total: float) -> np.ndarray:
    """Return the point nearest ``v`` with ε ≤ z ≤ 1 and Σz = ``total``, by bisection on τ."""
    low, high = v.min() - 1, v.max()
    for _ in range(60):
        tau = (low + high) / 2
        if np.clip(v - tau, EPSILON, 1).sum() > total:
            low = tau
        else:
            high = tau
    return np.clip(v - high, EPSILON, 1)


def relax(kyy: np.ndarray, kuy: np.ndarray, noise: float, budget: int) -> np.ndarray:
    """Return the relaxed mask ẑ, from the uniform one, with a backtracking line search."""
    z = np.full(len(kyy), budget / len(kyy))
    value, gradient = objective(z, kyy, kuy, noise)
    # The first step may carry a sample across the whole box. Backtracking shortens it from there.
    step = 1 / max(np.abs(gradient).max(), 1e-300)
    for _ in range(ITERATIONS):
        while True:
            trial = project(z - step * gradient, budget)
            if np.abs(trial - z).max() < 1e-10:
                return z
            trial_value, trial_gradient = objective(trial, kyy, kuy, noise)
            if trial_value <= value + _SUFFICIENT_DECREASE * gradient @ (trial - z):
                break
            step /= 2
        z, value, gradient = trial, trial_value, trial_gradient
    return z
