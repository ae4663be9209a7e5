import numpy as np
import pytest
from helpers import TARGETS, diffuse, nmse, write_audio, write_rig

import sfr_ros
from sfr_ros.estimator.crossval import LeaveOneOut, left_out_predictors
from sfr_ros.estimator.lmmse import Estimator
from sfr_ros.estimator.model.covariance import WindowCovariance
from sfr_ros.estimator.problem import make_problem
from sfr_ros.estimator.toeplitz import NotConvergedError, ToeplitzSolver
from sfr_ros.util.linalg import cholesky, solve

UNEVEN = np.random.default_rng(1).uniform(-0.2, 0.2, (8, 3))


@pytest.mark.parametrize(
    ("snr_db", "learned"), [(20, False), (60, False), (100, False), (20, True)]
)
def test_a_long_design_equals_the_dense_solve_and_never_forms_the_matrix(
    snr_db, learned, monkeypatch, caplog
):
    # A learned scene with a direction is not symmetric in time, as the diffuse model nearly is.
    audio = np.column_stack([np.roll(diffuse()[0][:8000, 0], m) for m in range(8)])
    scene = sfr_ros.learn_scene(audio, UNEVEN) if learned else None
    settings = {"window": 260, "snr_db": snr_db, "horizon": 1, "scene": scene}
    estimator = Estimator(make_problem(UNEVEN, TARGETS, **settings))
    kuy, factor = (
        estimator.kuy(TARGETS, 1),
        cholesky(estimator.kyy.among(np.arange(2080)), estimator.model.noise),
    )
    dense = solve(factor, kuy.T).T
    monkeypatch.setattr(WindowCovariance, "among", None)
    fir = sfr_ros.design(UNEVEN, TARGETS, **settings)
    assert snr_db == 100 or np.abs(fir.weights - dense).max() < 1e-6
    best = 1 - np.sum(dense * kuy, axis=1) / estimator.model.variance(TARGETS)
    assert fir.variance == pytest.approx(best, rel=0.01 if snr_db == 100 else 1e-6)
    assert ("SNR" in caplog.text) == (snr_db == 100)


def test_a_solve_that_fails_its_check_is_never_returned():
    blocks = np.array([2.0, 1.0, 2.0]).reshape(3, 1, 1)
    with pytest.raises(NotConvergedError):
        ToeplitzSolver(blocks, 1e-3).solve(np.ones((2, 1)))


@pytest.mark.parametrize("snr_db", [0, 60])
def test_leaving_one_out_by_structure_equals_the_dense_way(snr_db):
    problem = make_problem(UNEVEN, UNEVEN, window=30, snr_db=snr_db, horizon=2)
    dense = LeaveOneOut(problem)
    assert nmse(left_out_predictors(problem), dense.predictors(dense.estimator.model.noise)) < -60


def test_evaluate_keeps_a_long_window(sfr, tmp_path):
    path = write_audio(tmp_path / "in.wav", diffuse()[0][:3900])
    status, out, warnings = sfr("evaluate", write_rig(tmp_path, window=600), path)
    assert (status, warnings, "No channel looks faulty" in out) == (0, "", True)
