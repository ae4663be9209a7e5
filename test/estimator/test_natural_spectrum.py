"""The default design: the paper's estimator, for a spectrum that real sound resembles."""

import numpy as np
import pytest
import real_arrays
from bodies import EARS, HEADREST
from helpers import DATA, DISC, RING, TARGETS, diffuse, flat, needs_data, nmse, read_audio
from real_sound import machine, ring_room, true_error

import sfr_ros


def by_the_equations(microphones, targets, window, rate, horizon):
    """Return the taps and the variance, from the manual's formulas by the midpoint rule."""
    hertz = np.arange(0.5, rate / 2)
    above = 1000 / np.maximum(hertz, 1000)
    density = np.where(hertz > 1000, above**2 / 8, 1)
    density /= density.sum()

    def covariance(points, lags):
        kd = np.multiply.outer(
            np.linalg.norm(points[:, None] - microphones, axis=2), 2 * np.pi * hertz / 343
        )
        spectra = density * np.sinc(kd / np.pi) * np.exp(-((0.65 * (1 - above**5) * kd) ** 2))
        return np.moveaxis(spectra @ np.cos(2 * np.pi * np.outer(hertz, lags) / rate), 2, 0)

    blocks = covariance(microphones, range(window)) * (1 + 0.01 * np.eye(len(microphones)))
    kyy = np.block([[blocks[abs(i - j)] for j in range(window)] for i in range(window)])
    kuy = np.hstack(covariance(targets, np.arange(window) + horizon))
    weights = np.linalg.solve(kyy + 10**-2.5 * np.eye(len(kyy)), kuy.T).T
    taps = weights.reshape(len(targets), window, -1).swapaxes(0, 1)
    return taps, 1 - np.sum(weights * kuy, axis=1)


@pytest.mark.parametrize(
    ("window", "rate", "horizon"), [(10, 8000, 0), (120, 8000, -4), (30, 48000, 2), (5, 2000, 0)]
)
def test_taps_match_the_equations(window, rate, horizon):
    taps, variance = by_the_equations(RING[:5], TARGETS, window, rate, horizon)
    fir = sfr_ros.design(RING[:5], TARGETS, rate, window, horizon=horizon)
    assert np.abs(fir.taps - taps).max() < 1e-3
    assert fir.variance == pytest.approx(variance, rel=1e-3)


def test_many_targets_are_made_quick_at_no_cost_in_error():
    together, alone = sfr_ros.design(RING, DISC), sfr_ros.design(RING, DISC[:1])
    assert np.linalg.matrix_rank(together.weights) < 24
    assert nmse(together.taps[:, :1], alone.taps) < -45


@pytest.mark.parametrize("body", [None, "head"])
def test_a_distant_source_sphere_gives_the_closed_form(body):
    far = sfr_ros.design(HEADREST, EARS, body=body, source_radius=500)
    assert nmse(far.taps, sfr_ros.design(HEADREST, EARS, body=body).taps) < -40


def test_a_near_source_sphere_reaches_the_taps():
    near = sfr_ros.design(RING, TARGETS, source_radius=0.15)
    assert nmse(near.taps, sfr_ros.design(RING, TARGETS).taps) > -30


def test_a_scene_replaces_either_spectrum():
    scene = sfr_ros.learn_scene(diffuse()[0], RING)
    natural = sfr_ros.design(RING, TARGETS, scene=scene)
    assert np.array_equal(natural.taps, flat(RING, TARGETS, scene=scene).taps)


def test_an_unknown_spectrum_is_refused():
    with pytest.raises(sfr_ros.SfrError, match="natural, flat"):
        sfr_ros.design(RING, TARGETS, spectrum="pink")


@pytest.mark.parametrize(
    ("settings", "loss"), [({}, 0), ({"horizon": 2}, 0), ({"budget": 30}, 0.2)]
)
def test_on_a_machine_it_beats_the_flat_filter_or_with_a_budget_matches_it(settings, loss):
    rooms = [ring_room(index) for index in range(4)]
    takes = [room.play(machine(0)) for room in rooms]
    filters = [make(RING, rooms[0].targets, **settings) for make in (sfr_ros.design, flat)]
    natural, paper = (np.mean([true_error(fir, *take) for take in takes]) for fir in filters)
    assert natural < paper + loss


def test_it_loses_little_in_the_papers_field():
    loss = true_error(sfr_ros.design(RING, TARGETS), *diffuse())
    assert loss - true_error(flat(RING, TARGETS), *diffuse()) < 1


@needs_data
def test_it_loses_little_on_noise_within_the_band_in_a_measured_room():
    folder = DATA / "line_room"
    rig = [sfr_ros.read_positions(folder / name) for name in ("mics.csv", "targets.csv")]
    sound = [read_audio(folder / name) for name in ("mics.wav", "truth.wav")]
    assert true_error(sfr_ros.design(*rig), *sound) - true_error(flat(*rig), *sound) < 1


@needs_data
def test_on_real_arrays_it_beats_the_flat_filter_and_the_two_nearest():
    takes = [real_arrays.take(name).at(8000) for name in real_arrays.NAMES]
    natural, paper, nearest = np.mean(
        [
            (
                real_arrays.left_out(take, 2).error,
                real_arrays.left_out(take, 2, spectrum="flat").error,
                real_arrays.two_nearest(take, 2),
            )
            for take in takes
        ],
        axis=0,
    )
    assert natural < paper - 1.5
    assert natural < nearest


def test_placement_takes_the_spectrum():
    candidates = sfr_ros.read_positions("grid(9, 9, 0.03)") + (0, 0, 0.03)
    natural, paper = (
        sfr_ros.place(candidates, DISC[::20], 5, spectrum=name) for name in ("natural", "flat")
    )
    assert len(natural) == len(paper) == 5
    assert not np.array_equal(natural, paper)
