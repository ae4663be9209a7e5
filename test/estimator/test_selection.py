import itertools

import numpy as np
import pytest
import reference
from helpers import DISC, LARGE, RING, TARGETS, flat
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import sfr_ros
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.lmmse import Estimator
from sfr_ros.estimator.problem import make_problem
from sfr_ros.estimator.selection.greedy import greedy
from sfr_ros.estimator.selection.relaxation import EPSILON, objective, project, relax

UNEVEN = np.random.default_rng(1).uniform(-0.15, 0.15, (5, 3))
KYY, KUY, _ = reference.matrices(UNEVEN, TARGETS, 4)
NOISE = 0.01 / (4 * np.pi)


def explained(samples):
    samples = list(samples)
    noisy = KYY[np.ix_(samples, samples)] + NOISE * np.eye(len(samples))
    return np.trace(KUY[:, samples] @ np.linalg.solve(noisy, KUY[:, samples].T))


def test_objective_is_the_papers_and_its_gradient_matches_finite_differences():
    z = np.random.default_rng(0).uniform(0.1, 0.9, 20)
    z[3] = EPSILON
    value, gradient = objective(z, KYY, KUY, NOISE)
    literal = -np.trace(np.linalg.solve(KYY + NOISE * np.diag(z**-2), KUY.T @ KUY))
    assert value == pytest.approx(literal, rel=1e-9)
    for i, step in enumerate(1e-6 * np.eye(20)):
        if i != 3:
            up, down = (objective(z + s, KYY, KUY, NOISE)[0] for s in (step, -step))
            assert gradient[i] == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("total", [1, 4, 9])
def test_projection_is_the_nearest_point_of_the_capped_simplex(total):
    v = np.random.default_rng(total).normal(0, 1, 10)
    nearest = minimize(
        lambda z: np.sum((z - v) ** 2),
        np.full(10, total / 10),
        bounds=[(EPSILON, 1)] * 10,
        constraints={"type": "eq", "fun": lambda z: z.sum() - total},
        tol=1e-12,
    )
    assert project(v, total) == pytest.approx(nearest.x, abs=1e-5)


def test_relaxation_stays_feasible_and_descends():
    z = relax(KYY, KUY, NOISE, 6)
    assert z.sum() == pytest.approx(6)
    assert z.min() >= EPSILON
    assert z.max() <= 1
    assert objective(z, KYY, KUY, NOISE)[0] < objective(np.full(20, 0.3), KYY, KUY, NOISE)[0]


def test_rank_one_greedy_equals_greedy_by_fresh_solves():
    chosen = []
    for _ in range(7):
        chosen.append(max(set(range(20)) - set(chosen), key=lambda i: explained([*chosen, i])))
    kyy = Estimator(make_problem(UNEVEN, TARGETS, window=4, spectrum="flat")).kyy
    assert greedy(kyy, KUY, NOISE, 7, np.arange(20)).tolist() == sorted(chosen)


def test_best_is_close_to_the_exhaustive_optimum():
    found = flat(UNEVEN, TARGETS, window=4, budget=4).samples @ (5, 1)
    assert explained(found) > 0.998 * max(map(explained, itertools.combinations(range(20), 4)))


@pytest.mark.parametrize("selection", ["best", "paper", "recent", "random"])
@pytest.mark.parametrize("budget", [1, 21, 80])
def test_a_budgeted_filter_is_the_lmmse_solution_on_its_samples(selection, budget):
    fir = flat(RING, TARGETS, budget=budget, selection=selection)
    taps, variance = reference.design(RING, TARGETS, 10, samples=fir.samples)
    assert len(np.unique(fir.samples, axis=0)) == np.count_nonzero(fir.taps[:, 0]) == budget
    assert np.abs(fir.taps - taps).max() < 1e-6
    assert fir.variance == pytest.approx(variance, abs=1e-7)


def test_recent_fills_the_newest_lags_first():
    samples = sfr_ros.design(RING, DISC, budget=10, selection="recent").samples
    assert samples.tolist() == [[0, m] for m in range(8)] + [[1, 0], [1, 1]]


@pytest.mark.parametrize("budget", [50, 189, 500])
def test_methods_rank_as_expected_on_the_large_rig(budget):
    best, paper, recent, random = (
        sfr_ros.design(*LARGE, window=20, budget=budget, selection=name).variance.mean()
        for name in ("best", "paper", "recent", "random")
    )
    assert best <= paper < min(recent, random)


@given(st.permutations(range(20)), st.integers(1, 19), st.integers(-10, 60))
def test_one_more_sample_never_raises_the_variance(order, count, snr_db):
    problem = make_problem(UNEVEN, TARGETS, window=4, snr_db=snr_db)
    fewer, more = (np.column_stack(np.divmod(sorted(order[:n]), 5)) for n in (count, count + 1))
    variance_with = Designer().variance_with
    assert (variance_with(problem, more) <= variance_with(problem, fewer) + 1e-9).all()
