"""Following the air's temperature: in the stream, under supervision, and in an export."""

from dataclasses import replace

import numpy as np
import pytest
from broadband import close_loop, intruder, quieter
from compiled_loop import CompiledLoop
from fault_sweep import louder
from helpers import ROOT, nmse
from real_sound import babble
from rooms import in_air
from supervised_loop import SupervisedLoop

import sfr_ros
from sfr_ros.anc.design.noise_model import Wanted
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.warming import stretched, warmed
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.util.poses import parse_motion

RIG = read_rig(ROOT / "config" / "broadband.yaml").changed({"paths": ""})


@pytest.fixture(scope="module")
def designed():
    setup, noise = in_air(RIG, 0, 0, 4)
    given = {"body": "head", "loudspeakers": RIG.loudspeakers, "paths": setup.paths[:, :8]}
    fir = sfr_ros.design(RIG.microphones, RIG.targets, **given)
    sensors = noise[:, :8], noise[:, 8:9], setup.paths[:, 8:9]
    return fir, sfr_ros.design_controller(fir, *sensors, motion=(0, 0))


@pytest.fixture(scope="module")
def warm():
    return in_air(RIG, 10, 4, 6)


def test_a_stretched_path_has_each_delay_shorter_by_the_speed_of_sound():
    taps = np.zeros((400, 1, 1))
    taps[[16, 300]] = 1
    cycles, ratio = np.linspace(0, 0.25, 50), np.sqrt(1 + 10 / 293)
    found = np.exp(-2j * np.pi * np.outer(cycles, np.arange(400))) @ stretched(taps, 10, 16)[:, 0]
    wanted = np.exp(-2j * np.pi * np.outer(cycles, [16, 16 + 284 / ratio])).sum(axis=1)
    assert np.abs(found[:, 0] - wanted).max() < 0.01


def test_a_stored_stream_finds_10_k_and_wins_the_attenuation_back(designed, warm, tmp_path):
    designed[1].save(tmp_path / "controller.npz")
    controller, (setup, noise) = sfr_ros.load(tmp_path / "controller.npz"), warm
    stream = controller.stream()
    ears = close_loop(controller, setup, noise, stream=stream)[0]
    assert stream.warming_k == pytest.approx(10, abs=0.7)
    assert quieter(ears[6000:12000], noise[6000:12000, 9:]) < 13
    assert quieter(ears[32000:], noise[32000:, 9:]) > 16


def test_a_voice_in_unchanged_air_changes_nothing(designed):
    setup, noise = in_air(RIG, 0, 4, 6)
    noise += intruder(setup, np.resize(babble(0), len(noise)), 3)
    stream = designed[1].stream()
    close_loop(designed[1], setup, noise, stream=stream)
    assert abs(stream.warming_k) < 0.5


def test_supervision_follows_a_step_with_no_new_design_and_then_designs_for_that_air(designed):
    (setup, before), (later, after) = in_air(RIG, 0, 0, 9), in_air(RIG, 10, 9, 12)
    paths = SecondaryPaths(designed[0], setup.paths[:, 8:9], (0.0, 0.0))
    loop = SupervisedLoop(Wanted(paths, 256, 0.5, parse_motion((0, 0))))
    loop.run(setup.paths, before)
    ears = loop.run(later.paths, after[:48000])
    assert [when for when, _ in loop.plans if when > 9] == []
    assert quieter(ears[32000:], after[32000:48000, 9:]) > 16

    loop.wanted = loop.wanted._replace(limit=0.4)
    ears = loop.run(later.paths, after[48000:])
    assert loop.plans[-1][1].warming == pytest.approx(10, abs=0.7)
    assert quieter(ears[32000:], after[80000:, 9:]) > 16


def test_sfr_warm_gives_the_filters_of_the_stream(designed, warm, tmp_path):
    controller, (setup, noise) = designed[1], warm
    told = CompiledLoop(controller, tmp_path).run(setup, noise[:16000], warming=10)[1]
    stretched_loop = CompiledLoop(replace(controller, loop=warmed(controller.loop, 10)), tmp_path)
    assert nmse(told, stretched_loop.run(setup, noise[:16000])[1]) < -60


@pytest.mark.parametrize("kelvin", [-1e5, -15, 30, np.nan, np.inf])
def test_a_wrong_thermometer_does_no_harm(designed, warm, kelvin, tmp_path):
    setup, noise = warm
    loop = CompiledLoop(designed[1], tmp_path, "-ffast-math")
    ears = loop.run(setup, noise[:24000], start=8000, warming=kelvin)[0]
    tenth, second = louder(ears, noise[:24000, 9:])
    assert tenth < 10
    assert second < 3
