"""Rigs on which one fault under a leaning head is hard to bear."""

import moving_sweep
import pytest
from compiled_loop import CompiledLoop
from fault_sweep import Fault, swapped
from helpers import needs_data

from sfr_ros.anc.design import guarded_faults
from sfr_ros.util.geometry import distances

SWAP = Fault("", "", paths=swapped)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(300),
    needs_data,
    pytest.mark.filterwarnings("ignore:Within geometry.motion"),
]


def leaning_to_the_nearest(seed, folder):
    moving = moving_sweep.with_real_movement(seed, folder)
    nearest = distances(moving.rig.targets, moving.rig.loudspeakers).min(axis=0).argmin()
    return moving, moving.leaning(nearest, folder)


def test_a_swap_at_a_pose_whose_gain_is_too_low_for_the_guard(tmp_path):
    moving = moving_sweep.with_real_movement(523, tmp_path)
    leaning = moving.leaning(1, tmp_path)
    loop = CompiledLoop(moving.controller, tmp_path, "-O2")
    assert moving_sweep.run_fault(leaning, loop, moving_sweep.while_followed(leaning, SWAP))[1] < 2


def test_a_swap_in_tones_that_the_guard_barely_hears(tmp_path):
    moving, leaning = leaning_to_the_nearest(514, tmp_path)
    loop = CompiledLoop(moving.interim(), tmp_path, "-O2")
    assert moving_sweep.run_fault(leaning, loop, SWAP)[1] < 2


def test_a_wrong_temperature_at_a_place_that_no_failed_sensor_makes_loud(tmp_path):
    moving, leaning = leaning_to_the_nearest(474, tmp_path)
    loop = CompiledLoop(moving.interim(), tmp_path, "-O2")
    assert moving_sweep.run_fault(leaning, loop, Fault("", "", warming=-30))[1] < 2


def test_a_wrong_temperature_whose_harm_the_lean_watch_underrates(tmp_path):
    moving = moving_sweep.with_real_movement(535, tmp_path)
    second = distances(moving.rig.targets, moving.rig.loudspeakers).min(axis=0).argsort()[1]
    leaning = moving.leaning(second, tmp_path)
    loop = CompiledLoop(moving.interim(), tmp_path, "-O2")
    assert moving_sweep.run_fault(leaning, loop, Fault("", "", warming=30))[1] < 2.5


def test_a_loudspeaker_that_is_too_loud_for_a_guard_that_hears_much_noise(tmp_path):
    moving = moving_sweep.with_real_movement(608, tmp_path)
    loop = CompiledLoop(moving.controller, tmp_path, "-O2")
    fault = Fault("", "", paths=lambda paths: paths * (4, 1))
    assert moving.controller.tracking
    for loudspeaker in (0, 1):
        assert moving_sweep.run_fault(moving.leaning(loudspeaker, tmp_path), loop, fault)[1] < 2.5


def test_a_swap_that_seems_a_voice_stays_ducked(tmp_path, monkeypatch):
    """The design counts on the guard to end this swap, but the guard only ducks it."""
    monkeypatch.setattr(guarded_faults, "_MISREAD_GAIN", 0)
    monkeypatch.setattr(guarded_faults, "_LEANING_NOISE", 1)
    moving, leaning = leaning_to_the_nearest(514, tmp_path)
    loop = CompiledLoop(moving.interim(), tmp_path, "-O2")
    assert moving_sweep.run_fault(leaning, loop, SWAP)[1] < 2.4
