"""Choosing the window, many weak sensors, and advice that has been tried."""

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import Setup, headrest, quieter
from compiled_loop import CompiledLoop
from headrest import SPEAKERS
from helpers import noise
from real_sound import machine
from rooms import weak_sensors

import sfr_ros
from sfr_ros.anc.design.advice import advise, rank
from sfr_ros.anc.design.design_inputs import longest_window
from sfr_ros.anc.design.study import Study


def test_many_weak_sensors_work_together_from_2_s_and_the_useless_one_is_left_out(tmp_path):
    heard, sensors = weak_sensors(seconds=6)
    paths = headrest(3).paths[:256, 9:]
    fir = sfr_ros.design(EARS, EARS, loudspeakers=SPEAKERS, paths=paths, target_paths=paths)
    with pytest.warns(UserWarning, match="sensor 12 is unrelated") as caught:
        controller = sfr_ros.design_controller(
            fir, heard[:16000], sensors[:16000], window=0, motion=(0, 0)
        )
    assert [str(each.message) for each in caught[1:]] == []
    assert len(controller.taps) < 256
    assert not controller.taps[:, :, -1].any()
    setup = Setup(None, np.hstack([paths, np.zeros((256, 13, 2)), paths]), microphones=2)
    ears, _, mode = CompiledLoop(controller, tmp_path).run(
        setup, np.c_[heard, sensors, heard][16000:]
    )
    gained = quieter(ears[8000:], heard[24000:])
    assert gained > 4
    assert not mode.any()
    assert controller.expected_attenuation_db.mean() == pytest.approx(gained, abs=0.7)


@pytest.fixture(scope="module")
def headrest_audio():
    setup = headrest(3)
    given = {"body": "head", "loudspeakers": SPEAKERS, "paths": setup.paths[:, :8]}
    return sfr_ros.design(HEADREST, EARS, **given), setup.play(machine(0))[:24000]


def test_useless_sensors_are_named_the_others_ranked_and_a_copy_is_not_needed(headrest_audio):
    fir, audio = headrest_audio
    good = audio[:, 8]
    poor = good + good.std() * noise(24000, 1, seed=5)[:, 0]
    upstream = np.c_[0 * good, poor, noise(24000, 1), np.roll(good, 200), good]
    study = Study(fir, audio[:, :8], upstream, None, 128, 0.5)
    for caution, words in zip(
        study.cautions, ("0 is silent", "2 is unrelated", "3 hears"), strict=True
    ):
        assert words in caution
    assert rank(study, study.chosen()) == ([4, 1], 1)


def test_a_window_too_short_for_the_lead_gets_the_blame_and_the_gain_is_true(headrest_audio):
    fir, audio = headrest_audio
    study = Study(fir, audio[:, :8], np.roll(audio[:, 8:9], -100), None, 32, 0.5)
    trial = study.chosen()
    first, *others = advise(study, trial)
    assert first.startswith("Length: a control.window of 256 would gain")
    assert not any(text.startswith(("Coherence", "Delay: upstream")) for text in others)
    longer = Study(fir, audio[:, :8], np.roll(audio[:, 8:9], -100), None, 256, 0.5).chosen()
    assert float(first.split()[7]) == pytest.approx(longer.quiet - trial.quiet, abs=1)


def test_a_machine_with_no_sensor_is_blamed_on_coherence(headrest_audio):
    audio = headrest(3, 1, machines=2).play(*noise(24000, 2).T)
    study = Study(headrest_audio[0], audio[:, :8], audio[:, 8:9], None, 128, 0.5)
    assert any(text.startswith("Coherence") for text in advise(study, study.chosen()))


def test_no_window_is_chosen_that_the_audio_or_the_callback_cannot_bear():
    paths = np.ones((1500, 11, 2))
    assert longest_window(48000, paths, 8000) == 2048
    assert longest_window(16000, paths, 8000) == 512
    assert longest_window(10**6, paths, 16000) == 512
