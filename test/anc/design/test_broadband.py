"""The noise controller in a closed loop, scored at the true ears."""

import shutil
import warnings

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import BANG, close_loop, design, faults, headrest, intruder, quieter, worst
from compiled_loop import CompiledLoop
from headrest import SPEAKERS
from helpers import nmse, noise
from real_sound import babble, machine

import sfr_ros
from sfr_ros.anc.design import wiener
from sfr_ros.anc.design.solver import SensorSpectra, WienerSolver
from sfr_ros.estimator.convolution.stream import convolve

SOUND = np.r_[machine(0), machine(1)]


class Case:
    """Designed on the first 3 s. ``audio`` is the 5 s after them."""

    def __init__(self, upstream, folder):
        self.setup = headrest(3, upstream)
        self.learned, self.audio = np.split(self.setup.play(SOUND), [24000])
        self.before = self.audio[:, -2:]
        self.controller, self.folder = design(self.setup, self.learned), folder

    def compiled(self, *flags, **options):
        return CompiledLoop(self.controller, self.folder, *flags, **options)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return [Case(upstream, tmp_path_factory.mktemp("c")) for upstream in (0, 1)]


@pytest.mark.parametrize(("upstream", "least"), [(0, 2), (1, 15)])
def test_it_gets_as_much_quieter_as_forecast_and_no_louder_above_the_band(cases, upstream, least):
    case = cases[upstream]
    ears = close_loop(case.controller, case.setup, case.audio[:20000])[0]
    gained = quieter(ears[6000:], case.before[6000:20000])
    assert case.controller.taps.shape == (256, 2, 8 + upstream)
    assert gained > least
    assert case.controller.expected_attenuation_db.mean() == pytest.approx(gained, abs=2.5)
    assert quieter(ears[6000:], case.before[6000:20000], (1100, 4000)) > -2


def test_the_drive_is_causal_fades_in_and_does_not_depend_on_the_blocks(cases, tmp_path):
    cases[1].controller.save(tmp_path / "c.npz")
    heard = cases[1].audio[:2500]
    whole = cases[1].controller.stream().process(heard[:, :8], heard[:, 8:9])
    stream = sfr_ros.load(tmp_path / "c.npz").stream()
    parts = [
        stream.process(part[:, :8], part[:, 8:9]) for part in np.split(heard[:2000], [1, 1, 8, 700])
    ]
    assert np.array_equal(np.vstack(parts), whole[:2000])
    assert np.abs(whole[:900]).max() < 0.1 * np.abs(whole).max()


@pytest.mark.parametrize("upstream", [0, 1])
def test_a_faulty_loudspeaker_is_muted_in_time(cases, upstream):
    case = cases[upstream]
    loop = case.compiled()
    for name, broken in faults(case.setup.paths).items():
        for start in (0, 8000):
            ears, _, mode = loop.run(case.setup, case.audio, broken, start)
            assert worst(ears, case.before, 800) < 10, name
            assert worst(ears, case.before, 8000, start + 4000) < 1.5, name
            assert mode[-1] == 2 or "inverted" not in name or start


@pytest.mark.parametrize("upstream", [0, 1])
def test_a_voice_a_bang_or_a_louder_machine_latches_nothing(cases, upstream):
    case = cases[upstream]
    loop = case.compiled()
    usual = quieter(loop.run(case.setup, case.audio)[0][-6000:], case.before[-6000:])
    for sound, level in ((babble(0)[:12000], 3), (BANG, 10)):
        audio = case.audio.copy()
        audio[18000 - len(sound) : 18000] += intruder(case.setup, sound, level)
        assert quieter(loop.run(case.setup, audio)[0][-6000:], case.before[-6000:]) > usual - 0.5
    louder = case.audio * np.where(np.arange(40000) < 16000, 1, 3)[:, None]
    assert quieter(loop.run(case.setup, louder)[0][-6000:], louder[-6000:, -2:]) > usual - 0.5


def test_c_and_python_agree_through_a_fault_the_limit_and_corrupt_input(cases, tmp_path):
    case = cases[1]
    controller = design(case.setup, case.learned, limit=0.05)
    audio, broken = 2 * case.audio[:14400], case.setup.paths * (1, -1)
    audio[3000, 2], audio[3001, 8] = np.nan, np.inf
    sanitized = CompiledLoop(
        controller, tmp_path, "-fsanitize=address,undefined", "-fno-sanitize-recover"
    )
    _, drive, mode = sanitized.run(case.setup, audio, broken, 12000)
    assert (mode[3001], mode[11999], mode[-1]) == (1, 0, 1)
    assert 0.0499 < np.abs(drive).max() <= np.float32(0.05)
    assert nmse(close_loop(controller, case.setup, audio, broken, 12000)[1], drive) < -50


@pytest.mark.skipif(not shutil.which("qemu-aarch64"), reason="needs qemu-user")
def test_64_bit_arm_gives_the_same_drive(cases):
    case = cases[1]
    here = case.compiled().run(case.setup, case.audio[:3000])[1]
    on_arm = case.compiled("-static", compiler="aarch64-linux-gnu-gcc", runner=["qemu-aarch64"])
    assert here.any()
    assert np.array_equal(on_arm.run(case.setup, case.audio[:3000])[1], here)


def test_a_trained_filter_with_measured_target_paths_serves(cases):
    case = cases[1]
    given = {
        "loudspeakers": SPEAKERS,
        "paths": case.setup.paths[:, :8],
        "target_paths": case.setup.paths[:, 9:],
    }
    fir = sfr_ros.train(
        case.learned[:, :8], case.learned[:, 9:], HEADREST, EARS, horizon=-4, **given
    )
    controller = design(case.setup, case.learned, fir)
    added = convolve(case.setup.paths[:, 9:], convolve(controller.taps, case.audio[:, :9]))
    assert quieter(case.before + added, case.before) > 15


def test_with_nothing_to_gain_it_says_so_and_is_silent():
    setup = headrest(3, 0).later(200)
    audio = setup.play(noise(16000, 1)[:, 0])
    with pytest.warns(UserWarning, match="nothing to gain"):
        controller = design(setup, audio)
    assert not controller.expected_attenuation_db.any()
    assert not controller.stream().process(audio[:3000, :8]).any()


def test_bad_input_gets_its_message(cases):
    case = cases[1]
    heard, upstream, paths = case.learned[:, :8], case.learned[:, 8:9], case.setup.paths
    fir = sfr_ros.design(HEADREST, EARS, loudspeakers=SPEAKERS, paths=paths[:, :8])
    playing = 0.01 * heard + convolve(paths[:, :8], noise(24000, 2) / 20)
    for arguments, message in (
        ((sfr_ros.design(HEADREST, EARS), heard), "needs a filter with loudspeakers"),
        ((fir, heard[:2000]), "Record at least 1 s"),
        ((fir, playing), "loudspeakers play in this recording"),
        ((fir, heard, upstream[1:]), "recorded with the microphones"),
        ((fir, heard, upstream, paths[:, :3]), "upstream_paths must be"),
        ((fir, heard, None, None, 5000), "window must be"),
        ((fir, heard, noise(24000, 60)), "the limit is 128"),
    ):
        with warnings.catch_warnings(), pytest.raises(sfr_ros.SfrError, match=message):
            warnings.simplefilter("error")
            sfr_ros.design_controller(*arguments)
    with pytest.raises(sfr_ros.SfrError, match="1 upstream sensors"):
        case.controller.stream().process(heard)


def test_the_normal_equations_find_a_filter_that_cancels_exactly():
    z, paths, true = (
        noise(40000, 3),
        noise(20, 4).reshape(20, 2, 2),
        noise(6, 6, 1).reshape(6, 2, 3),
    )
    heard = wiener.statistics(z, -convolve(paths, convolve(true, z)), 2048)
    to_targets = wiener.response(paths, 2048)
    back = to_targets.conj().swapaxes(1, 2)
    solver = WienerSolver(back @ to_targets, SensorSpectra(heard.sensor_csd, 6))
    assert nmse(solver.solve(-back @ heard.to_sensors, heard.at_targets.sum()), true) < -45
