"""Whatever fails, no ear gets louder. ``scripts/benchmark faults`` is the long form."""

import warnings

import fault_sweep
import moving_sweep
import numpy as np
import pytest
from broadband import STEP, design, headrest, intruder, quieter
from compiled_loop import CompiledLoop
from helpers import nmse
from real_sound import babble, machine

from sfr_ros.estimator.convolution.stream import convolve


@pytest.mark.timeout(200)
@pytest.mark.parametrize(("seed", "is_old"), [(7, False), (50, False), (16, False), (17, True)])
def test_no_fault_on_a_random_rig_passes_the_bounds_and_a_healthy_loop_loses_nothing(
    seed, is_old, tmp_path
):
    rig = fault_sweep.Rig(seed)
    controller = fault_sweep.as_version_1(rig) if is_old else rig.controller
    loop = CompiledLoop(controller, tmp_path, "-O3")
    health = fault_sweep.run_healthy(controller, rig.setup, rig.audio[:32000], loop)
    assert health.quiet > 2
    assert health.loss < 0.5
    assert not health.muted_share
    for fault in fault_sweep.all_faults(rig)[seed % 2 :: 2]:
        tenth, second = fault_sweep.run_fault(rig, loop, fault)
        assert (tenth < 10, second < 3) == (True, True), fault[:2]
    assert fault_sweep.seconds_to_recover(rig, controller, tmp_path) < 5


@pytest.mark.parametrize("seed", [15, 50])
def test_loudspeakers_that_are_slow_to_show_a_swap_are_turned_down(seed, tmp_path):
    rig = fault_sweep.Rig(seed)
    with pytest.warns(UserWarning, match="earlier release.* turned down by"):
        old = fault_sweep.as_version_1(rig)
    swapped = fault_sweep.Fault("", "", paths=fault_sweep.swapped)
    # The old file is turned far down, and need only keep its own forecast.
    for controller, least_db in ((old, 0.5), (rig.controller, 2)):
        loop = CompiledLoop(controller, tmp_path, "-O3")
        tenth, second = fault_sweep.run_fault(rig, loop, swapped)
        assert (tenth < 10, second < 3) == (True, True)
        quiet = fault_sweep.run_healthy(controller, rig.setup, rig.audio[:24000], loop).quiet
        assert quiet > max(controller.expected_attenuation_db.mean() - 1.5, least_db)


@pytest.mark.timeout(200)
@pytest.mark.parametrize("seed", [187, 189, 198])
def test_rigs_with_little_margin_keep_the_bounds(seed, tmp_path):
    """They are hard for a tap, for a lone microphone under load, and for swapped loudspeakers."""
    rig = fault_sweep.Rig(seed)
    loop = CompiledLoop(rig.controller, tmp_path, "-O3")
    for fault in fault_sweep.all_faults(rig):
        tenth, second = fault_sweep.run_fault(rig, loop, fault)
        assert tenth < 10, fault[:2]
        assert second < 3, fault[:2]


def test_a_long_controller_in_a_reverberant_room_is_not_muted_by_what_leaks(tmp_path):
    rig = fault_sweep.Rig(5, window=1024)
    assert rig.controller.taps.any()
    assert not CompiledLoop(rig.controller, tmp_path, "-O3").run(rig.setup, rig.audio)[2].any()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    setup = headrest(3)
    learned, audio = np.split(setup.play(np.r_[machine(0), machine(1)]), [24000])
    controller = design(setup, learned, window=128)
    return setup, audio, controller, CompiledLoop(controller, tmp_path_factory.mktemp("c"))


def replayed(case, audio, gains=None, start=0):
    """The drive in C, that in Python on the same sensors, and what Python warned of."""
    setup, _, controller, loop = case
    drive = loop.run(setup, audio, None, start, gains)[1]
    heard = (audio + convolve(setup.paths, drive))[:, :9]
    heard[start:] *= 1 if gains is None else gains
    stream = controller.stream()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parts = [stream.process(part[:, :8], part[:, 8:]) for part in np.split(heard, [STEP, 5000])]
    return drive, np.vstack(parts), [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("sensor", "gain", "words"),
    [
        (6, 0, "Microphone 6 is dead"),
        (1, -1, "Microphone 1 is inverted"),
        (8, 4, "Upstream sensor 0 is about 12 dB louder"),
    ],
)
def test_a_failed_sensor_is_named_once(case, sensor, gain, words):
    gains = np.where(np.arange(9) == sensor, gain, 1)
    [message] = replayed(case, case[1][:20000], gains, 6000)[2]
    assert words in message


def test_c_and_python_agree_through_a_tap_and_a_louder_machine_and_name_no_sensor(case):
    audio = case[1][:28000] * np.where(np.arange(28000) < 9000, 1, 4)[:, None]
    audio[5000:5100, 8] *= 30
    compiled, plain, messages = replayed(case, audio)
    assert compiled[12000:].all()
    assert nmse(plain, compiled) < -40
    assert not messages


def test_a_howl_does_not_raise_the_ceiling(case):
    setup, audio, _, loop = case
    usual = loop.run(setup, audio)[1][8000:].var()
    drive = loop.run(setup, audio, -4 * setup.paths, 8000)[1]
    assert 0 < drive[8000:].reshape(-1, 1600).var(axis=1).max() < 6 * usual


def test_bursts_of_12_db_cost_under_3_db_once_their_level_is_proven(case):
    setup, audio, _, loop = case
    seconds = np.arange(len(audio)) / 8000
    bursts = audio * np.where(seconds % 2 > 1, 4, 1)[:, None]
    steady = quieter(loop.run(setup, audio)[0][16000:], audio[16000:, 9:])
    ears, _, mode = loop.run(setup, bursts)
    assert not mode.any()
    assert quieter(ears[16000:], bursts[16000:, 9:]) > steady - 3


def test_a_person_who_talks_in_the_seat_mutes_the_drive_once_at_most(case):
    setup, audio, _, loop = case
    voice = intruder(setup, np.resize(babble(0), len(audio)), 3)
    voice[:8000] = 0
    assert np.sum(np.diff(loop.run(setup, audio + voice)[2]) > 0) <= 1


def test_the_ceiling_sinks_with_the_machine(case):
    setup, audio, _, loop = case
    audio = audio * np.where(np.arange(len(audio)) < 8000, 1, 0.1)[:, None]
    gains = np.r_[np.ones(8), 10]
    ears = loop.run(setup, audio, None, 24000, gains)[0]
    assert quieter(ears[18000:24000], audio[18000:24000, 9:]) > 10
    assert max(fault_sweep.louder(ears[16000:], audio[16000:, 9:])) < 3


def test_a_delay_of_the_main_tones_period_which_the_guard_misses_does_no_harm(tmp_path):
    """A fan, three microphones and one loudspeaker. At full gain a second was 6 dB louder."""
    rig = moving_sweep.MovingRig(moving_sweep.random_rig(313, moving_sweep.OWN_MOVEMENT), (0, 0))
    loop, audio = CompiledLoop(rig.controller, tmp_path, "-O3"), rig.audio[:20000]
    assert rig.controller.taps.any()
    for samples in (28, 34, 36):
        late = fault_sweep.delayed_long(rig.setup.paths, True, samples)
        ears = loop.run(rig.setup, audio, late, 7000)[0]
        assert fault_sweep.louder(ears, audio[:, rig.setup.sensors :])[1] < 3
