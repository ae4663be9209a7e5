import numpy as np
import pytest
from bodies import CASES, EARS, HEADREST, diffuse_around, measured_sphere
from helpers import RING, ROOT, flat, needs_data, nmse, write_rig
from real_sound import true_error
from scipy.special import eval_legendre

import sfr_ros
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.estimator.model.sphere import RigidSphere
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.simulation import Simulation
from sfr_ros.util.geometry import fibonacci_sphere

BALL = RigidSphere(343.0, (0.1, -0.2, 0.05), 0.1, tolerance=0)
AROUND = fibonacci_sphere(9)
KA = np.array([0, 1e-3, 0.3, np.pi, 10, 30])
FREQUENCIES = KA * 343 / (2 * np.pi * 0.1)


def pressure(propagation, points, sources, frequencies=FREQUENCIES):
    found = {k: g.copy() for k, g in propagation.transfer(points, sources, frequencies)}
    return np.array([found[k] for k in range(len(frequencies))])


@pytest.mark.parametrize("distance", [0.15, 5])
def test_the_surface_has_no_normal_velocity(distance):
    source = BALL.centre + distance * np.array([[0.6, 0, 0.8]])

    def slope(propagation):
        p = [
            pressure(propagation, BALL.centre + (0.1 + n * 1e-5) * AROUND, source) for n in range(3)
        ]
        return np.abs(4 * p[1] - 3 * p[0] - p[2]).max(axis=(1, 2))

    assert (slope(BALL) < 1e-4 * slope(OpenAir())).all()


def test_a_shrinking_sphere_leaves_open_air():
    free = pressure(OpenAir(), RING, 3 * AROUND)
    errors = [
        np.abs(pressure(RigidSphere(radius=a), RING, 3 * AROUND) - free).max() for a in (1e-3, 1e-4)
    ]
    assert errors[1] < errors[0] / 500 < 1e-6


@pytest.mark.parametrize("ka", KA[1:])
def test_it_matches_the_modal_strengths_of_spharpy(ka):
    spherical = pytest.importorskip("spharpy.spherical")
    n = np.arange(int(ka) + 16)
    strengths = np.diagonal(np.squeeze(spherical.modal_strength(n[-1], np.array([ka]), "rigid")))[
        n**2
    ]
    # spharpy's strengths have a factor of −4π: at 0 Hz, order 0 is that.
    theirs = (2 * n + 1) * strengths / (-4 * np.pi) @ eval_legendre(n[:, None], AROUND[:, 2])
    source, frequency = BALL.centre + np.array([[0, 0, 1e6]]), np.array([ka * 343 / (0.2 * np.pi)])
    ours = pressure(BALL, BALL.centre + 0.1 * AROUND, source, frequency)[0, :, 0]
    ours /= pressure(OpenAir(), np.array([BALL.centre]), source, frequency).item()
    assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("incident", [False, True])
def test_the_diffuse_series_is_the_mean_over_far_sources(incident):
    points, others = BALL.centre + 0.13 * AROUND[:4], BALL.centre + 0.1 * AROUND[4:]
    sources, some = 1e4 * fibonacci_sphere(3000), FREQUENCIES[:5]
    a, b = (
        pressure(OpenAir() if incident else BALL, points, sources, some),
        pressure(BALL, others, sources, some),
    )
    assert BALL.diffuse(points, others, some, incident) == pytest.approx(
        1e8 / 3000 * a @ b.conj().swapaxes(1, 2), abs=2e-3
    )
    assert BALL.diffuse_level(others, some) == pytest.approx(
        1e8 * np.mean(np.abs(b) ** 2, axis=2), abs=2e-3
    )


@pytest.mark.parametrize("case", CASES)
def test_the_model_with_the_body_reaches_its_figure_and_knows_it(case, tmp_path):
    microphones, targets, body, reached = CASES[case]
    heard, truth = diffuse_around(microphones, targets, body)
    flat(microphones, targets, window=20, body=body).save(tmp_path / "f.npz")
    fir = sfr_ros.load(tmp_path / "f.npz")
    assert (error := true_error(fir, heard, truth)) < reached + 0.5
    for claim in (fir.variance, fir.expected_error(heard)):
        assert 10 * np.log10(claim.mean()) == pytest.approx(error, abs=1)


@pytest.mark.parametrize("case", CASES)
def test_the_body_serves_the_natural_spectrum_too(case):
    microphones, targets, body, _ = CASES[case]
    sound = diffuse_around(microphones, targets, body)
    with_body, without = (
        true_error(sfr_ros.design(microphones, targets, window=20, body=each), *sound)
        for each in (body, None)
    )
    assert with_body < without - 1


def test_budgets_horizons_scenes_and_calibration_take_the_body():
    microphones, targets, body = CASES["16 around a head"][0], 0.5 * EARS, "rigid_sphere(0.0875)"
    heard, truth = diffuse_around(microphones, targets, body, incident=True)
    scene = sfr_ros.learn_scene(heard[:16000], microphones, body=body)
    for settings in ({"budget": 60}, {"horizon": 2}, {"scene": scene}):
        fir = flat(microphones, targets, window=20, body=body, incident=True, **settings)
        error = true_error(fir, heard, truth)
        assert error < -15
        for claim in (fir.variance, fir.expected_error(heard)):
            assert -1 < 10 * np.log10(claim.mean()) - error < 3.5
    gains = sfr_ros.calibrate(diffuse_around(HEADREST, EARS, "head")[0], HEADREST, body=body)
    assert np.ptp(20 * np.log10(gains)) < 0.3


@needs_data
def test_the_incident_field_of_the_measured_sphere():
    assert measured_sphere("rigid_sphere(0.0875)") < -21


def test_points_inside_are_refused_by_name_and_those_near_count_as_on_it():
    body = "rigid_sphere(radius=0.1)"
    on, near = (flat(r * AROUND, [[0.2, 0, 0]], body=body) for r in (0.1, 0.0985))
    assert nmse(near.taps, on.taps) < -80
    for arguments, message in (
        ((RING, [[0.2, 0, 0], [0.09, 0, 0]], body), "Target 1 lies 10 mm inside.*incident"),
        ((0.9 * RING, EARS * 3, body), "Microphone 0 lies 10 mm inside"),
        ((RING, EARS[:1], "head"), "first two targets"),
        ((RING, EARS, "haed"), "Did you mean 'head'"),
    ):
        with pytest.raises(sfr_ros.SfrError, match=message):
            sfr_ros.design(*arguments[:2], body=arguments[2])


def test_the_room_with_a_tiny_body_is_the_plain_room(tmp_path):
    pytest.importorskip("rir_generator")
    rigs = [
        write_rig(tmp_path, f"{n}.yaml", simulation__field="room", geometry__body=b)
        for n, b in enumerate(["", "rigid_sphere(0.001)"])
    ]
    assert nmse(*(Simulation(read_rig(rig)).listener(RING).hear(0, 4000) for rig in rigs)) < -25


@pytest.mark.parametrize("name", ["headrest", "robot_head"])
def test_the_shipped_rigs_design_draw_and_simulate(sfr, tmp_path, name):
    pytest.importorskip("matplotlib")
    path = ROOT / "config" / f"{name}.yaml"
    assert sfr("design", path, "-o", tmp_path / "f.npz", "--plot", tmp_path / "f.png")[0] == 0
    fir, simulation = sfr_ros.load(tmp_path / "f.npz"), Simulation(read_rig(path))
    heard = simulation.record(0, 16000).audio
    error = true_error(fir, heard, simulation.listener(fir.targets).hear(0, 16000))
    assert error == pytest.approx(10 * np.log10(fir.expected_error(heard).mean()), abs=1.5)
