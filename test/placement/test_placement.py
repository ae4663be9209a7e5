"""Where microphones go. ``scripts/benchmark placement`` is the long form."""

import numpy as np
import placing
import pytest
from bodies import EARS, HEADREST, diffuse_around
from helpers import DISC

import sfr_ros
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.formats.positions.shapes import circle, sphere
from sfr_ros.util.poses import Motion, random_poses

HEAD = propagation_for("head", 343.0, EARS)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_case_is_as_good_as_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    candidates, targets = rng.uniform(-0.15, 0.15, (13, 3)), rng.uniform(-0.08, 0.08, (1 + seed, 3))
    window = (10, 1, 4, 20)[seed]
    ours, best = (
        placing.variance_db(
            candidates[choose(candidates, targets, 4, window=window)], targets, window=window
        )
        for choose in (sfr_ros.place, placing.exhaustive)
    )
    assert best - 1e-6 <= ours < best + 0.3


def test_the_measured_error_beats_random_choices_among_many_candidates():
    candidates, targets = sphere(400, 0.15), DISC[::8] * 0.5 + (0.09, 0, 0)
    chosen = sfr_ros.place(candidates, targets, 6)
    assert chosen.tolist() == sorted(set(chosen))
    rng = np.random.default_rng(0)
    places = np.vstack([candidates[chosen], candidates[rng.choice(400, 42, replace=False)]])
    sound = diffuse_around(places, targets, None, seconds=2)
    ours, *others = (
        placing.measured_db(places, some, targets, *sound) for some in np.arange(48).reshape(8, 6)
    )
    assert ours < np.median(others) - 3


def test_four_on_the_shell_do_as_well_as_the_headrest_and_both_ears_are_served():
    for count, gain in ((4, -1), (8, 0.3)):
        microphones = placing.HEADREST_SHELL[
            sfr_ros.place(placing.HEADREST_SHELL, EARS, count, body="head", spectrum="flat")
        ]
        assert np.sum(microphones[:, 1] > 0) == np.sum(microphones[:, 1] < 0)
        ours, today = (
            placing.variance_db(each, EARS, body="head", spectrum="flat")
            for each in (microphones, HEADREST)
        )
        assert ours < today - gain


def test_no_pair_works_only_by_its_difference():
    """At so high an SNR, two microphones 4 mm apart would give the gradient toward the target."""
    candidates = np.array([[0.05, 0, 0], [0.054, 0, 0], [0.08, 0, 0]])
    settings = {"snr_db": 80, "window": 1}
    assert placing.exhaustive(candidates, np.zeros((1, 3)), 2, **settings) == [0, 1]
    assert sfr_ros.place(candidates, np.zeros((1, 3)), 2, **settings).tolist() == [0, 2]


def test_a_moving_head_touches_no_microphone_and_is_served_over_its_range():
    candidates = np.vstack([sphere(30, 0.1), sphere(60, 0.15)])
    moving = candidates[sfr_ros.place(candidates, EARS, 6, (0.05, 45), body="head")]
    assert np.linalg.norm(moving, axis=1).min() > 0.1375
    still = candidates[30:][sfr_ros.place(candidates[30:], EARS, 6, body="head")]
    poses = random_poses(EARS, Motion(0.05, 45), 8, seed=9)
    ours, other = (
        np.mean([10 ** (placing.variance_db(each, pose, body="head") / 10) for pose in poses])
        for each in (moving, still)
    )
    assert ours < 1.02 * other


def test_a_learned_scene_changes_the_choice_for_the_better():
    candidates, targets = circle(12, 0.1), np.array([[0.16, 0.0, 0.0]])
    delays = np.vstack([candidates, targets]) @ (0, 1, 0) / 343 * 8000
    white = np.fft.rfft(np.random.default_rng(0).standard_normal(16000))
    cycles = np.fft.rfftfreq(16000)[:, None]
    wave = np.fft.irfft(
        white[:, None] * (cycles < 0.125) * np.exp(2j * np.pi * cycles * delays), axis=0
    )
    heard = wave[:, :12] + 0.01 * np.random.default_rng(1).standard_normal((16000, 12))
    scene = sfr_ros.learn_scene(heard[:8000], candidates)
    choices = [
        sfr_ros.place(candidates, targets, 2, scene=each, spectrum="flat") for each in (scene, None)
    ]
    sound = heard[8000:], wave[8000:, 12:]
    learned, diffuse = (
        placing.measured_db(candidates, each, targets, *sound, scene=scene) for each in choices
    )
    assert learned < min(diffuse, -10)


@pytest.mark.parametrize(
    ("candidates", "count", "settings", "words"),
    [
        (circle(3, 0.1), 4, {}, "only 3 of the 3"),
        (np.ones((5, 3)), 2, {}, "4 repeat another"),
        (sphere(20, 0.05), 4, {"body": "head"}, "All the places .* inside the body"),
        (sphere(20, 0.1), 4, {"body": "head", "motion": (0.05, 0)}, "20 would be touched"),
        (sphere(100, 0.1), 65, {}, "the limit is 64"),
        (sphere(20, 0.1), 0, {}, "count must be"),
        (1000 * sphere(20, 0.1), 4, {}, "millimetres"),
    ],
)
def test_bad_input_is_refused(candidates, count, settings, words):
    with pytest.raises(sfr_ros.SfrError, match=words):
        sfr_ros.place(candidates, EARS, count, **settings)
