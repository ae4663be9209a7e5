import numpy as np
import pytest
import reference
from helpers import DISC, LARGE, RING, TARGETS, diffuse, flat, nmse, noise

import sfr_ros
from sfr_ros.estimator import lmmse as estimator
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.model.covariance import Covariance, SoundModel
from sfr_ros.estimator.model.point_sources import SourceModel, source_sphere
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.estimator.problem import make_problem

THREE = np.array([(0.1, 0, 0), (-0.05, 0.08, 0.02), (-0.03, -0.09, -0.04)])
ONE = np.array([(0.02, 0.01, 0.03)])


def test_reference_values():
    covariance = estimator.Estimator(make_problem(THREE, ONE, window=3, spectrum="flat")).covariance
    found = covariance.among_microphones(np.array([-2, 0, 2]))[:, 0, 1]
    assert found == pytest.approx([0.03464879, 0.04456003, 0.03465062], abs=1e-8)
    taps = flat(THREE, ONE, window=2).taps
    assert taps[0, 0] == pytest.approx([0.5097455, 0.4459013, 0.1925819], abs=1e-7)
    assert taps[1, 0] == pytest.approx([-0.0021389, -0.0060062, -0.0195532], abs=1e-7)


@pytest.mark.parametrize(
    ("microphones", "targets", "window", "snr_db", "horizon"),
    [
        (RING, DISC[::9], 10, 20, 0),
        (THREE + 7, ONE + 7, 120, 20, 0),
        (RING, TARGETS, 10, 60, 0),
        (RING, TARGETS, 8, 20, 3),
        (RING, TARGETS, 8, 20, -4),
        (LARGE[0][::4], LARGE[1][::30], 20, 20, 0),
    ],
)
def test_taps_match_the_literal_equations(microphones, targets, window, snr_db, horizon):
    found = flat(microphones, targets, window=window, snr_db=snr_db, horizon=horizon)
    taps, variance = reference.design(microphones, targets, window, snr_db, horizon=horizon)
    assert np.abs(found.taps - taps).max() < 1e-6
    assert found.variance == pytest.approx(variance, abs=1e-7)


def test_every_model_setting_reaches_the_taps():
    found = flat(
        THREE,
        ONE,
        16000,
        5,
        (200, 3000),
        speed_of_sound=300,
        source_radius=0.7,
        quadrature_points=37,
    )
    model = {"rate": 16000, "band": (200, 3000), "c": 300, "radius": 0.7, "count": 37}
    assert np.abs(found.taps - reference.design(THREE, ONE, 5, **model)[0]).max() < 1e-6


def test_far_field_limit_is_the_diffuse_coherence():
    model = source_sphere(np.zeros(3), 1e4, 4000, (499.999, 500.001), 2, OpenAir())
    found = Covariance(SoundModel((model,), 0.0), THREE, 8000).among_microphones(np.array([0]))[0]
    distance = np.linalg.norm(THREE[:, None] - THREE, axis=2)
    assert 4 * np.pi * found == pytest.approx(np.sinc(2 * 500 * distance / 343), abs=1e-4)


def test_one_source_reaches_the_farther_point_later():
    frequencies = np.linspace(100, 3000, 200)
    model = SourceModel(np.array([[-50.0, 0, 0]]), frequencies, np.ones((200, 1)), 0.0, OpenAir())
    covariance = Covariance(SoundModel((model,), 0.0), np.zeros((1, 3)), 8000)
    lags = np.arange(-10, 11)
    downstream = covariance.to_microphones(np.array([[5 * 343 / 8000, 0, 0]]), lags)
    assert lags[np.argmax(downstream)] == 5


def test_output_does_not_depend_on_the_future():
    fir, audio = sfr_ros.design(RING, TARGETS), noise(200)
    changed = np.vstack([audio[:120], noise(80, seed=1)])
    before, after = fir.stream().process(audio), fir.stream().process(changed)
    assert np.array_equal(before[:120], after[:120])
    assert not np.allclose(before[120], after[120])


@pytest.mark.parametrize(
    ("budget", "horizon"), [(None, 0), (12, 0), (None, 2), (None, 6), (None, -5)]
)
def test_predicted_variance_is_the_empirical_one(budget, horizon):
    audio, truth = diffuse()
    fir = flat(RING, TARGETS, budget=budget, horizon=horizon)
    error = (fir.stream().process(audio) - np.roll(truth, -horizon, axis=0))[200:-200]
    assert 10 * np.log10(error.var(axis=0) / truth.var(axis=0) / fir.variance) == pytest.approx(
        0, abs=0.6
    )


def test_the_cache_changes_no_bit():
    sfr_ros.design(RING, DISC)
    warm = sfr_ros.design(RING, TARGETS)
    other = sfr_ros.design(RING, TARGETS, snr_db=10)
    assert np.array_equal(warm.taps, Designer().design(make_problem(RING, TARGETS)).taps)
    assert nmse(other.taps, warm.taps) > -30


def test_sphere_and_lattice_grow_with_the_rig():
    usual, far = (
        make_problem(*LARGE, spectrum="flat"),
        make_problem(RING, [[6, 0, 0]], spectrum="flat"),
    )
    assert (usual.source_radius, usual.quadrature_points) == (5, 1000)
    assert far.source_radius >= 12
    assert far.quadrature_points > 1000


def test_awkward_geometry_gives_a_sound_result():
    coincident = sfr_ros.design([[0, 0, 0], [0, 0, 0]], [[0.01, 0, 0]])
    assert coincident.taps[:, 0, 0] == pytest.approx(coincident.taps[:, 0, 1], abs=1e-9)
    assert flat([[0, 0, 0]], [[0, 0, 0]], window=1).taps.item() == pytest.approx(100 / 101)
    assert sfr_ros.design(RING, RING[:1]).variance[0] < 0.012
    assert sfr_ros.design(RING, [[6, 0, 0]]).variance[0] > 0.95
    for budget in (None, 30):
        exact = sfr_ros.design(np.vstack([RING, RING[:1]]), TARGETS, snr_db=100, budget=budget)
        assert np.isfinite(exact.taps).all()
        assert (exact.variance < sfr_ros.design(RING, TARGETS).variance).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"band": (70, 5000)}, "Nyquist frequency of 4000"),
        ({"band": (900, 100)}, "low below high"),
        ({"snr_db": 300}, "snr_db must be a number from -40 to 100"),
        ({"window": 2.5}, "window must be a whole number"),
        ({"budget": 81}, "only 80 samples"),
        ({"selection": "bets"}, "Did you mean 'best'"),
        ({"microphones": RING * 1000}, "millimetres"),
        ({"microphones": RING[:, :2]}, r"shape \(count, 3\)"),
        ({"targets": []}, "targets is empty"),
        ({"targets": [[0, np.nan, 0]]}, "point 0"),
        ({"targets": [[1000, 0, 0]]}, "too far"),
        ({"source_radius": 0.05}, "must enclose"),
        ({"scene": 3}, "learn_scene"),
    ],
)
def test_bad_arguments_are_refused_with_the_reason(arguments, message):
    with pytest.raises(sfr_ros.SfrError, match=message):
        sfr_ros.design(**{"microphones": RING, "targets": TARGETS, **arguments})
