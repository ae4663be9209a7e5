import json

import numpy as np
import pytest
from bodies import training_scores
from helpers import RING, TARGETS, diffuse, needs_data, write_audio, write_rig
from real_sound import machine, ring_room, true_error

import sfr_ros


@needs_data
@pytest.mark.parametrize("index", [1, 7])
def test_training_on_speech_is_as_good_as_least_squares_and_knows_its_error(index):
    error, variance, expected, plain = training_scores(index)
    assert error < plain + 0.2
    assert abs(variance - error) < 3
    assert expected > error - 3


def test_a_trained_filter_notices_that_the_source_has_moved():
    here, there = ring_room(0), ring_room(1)
    fir = sfr_ros.train(*here.play(machine(0)), RING, here.targets)
    for room in (here, there):
        heard, truth = room.play(machine(1), seed=1)
        expected = 10 * np.log10(fir.expected_error(heard).mean())
        assert expected == pytest.approx(true_error(fir, heard, truth), abs=3)


def test_too_little_or_too_narrow_a_sound_warns():
    audio, truth = diffuse()
    with pytest.warns(UserWarning, match="too short"):
        sfr_ros.train(audio[:2000], truth[:2000], RING, TARGETS)
    tone = np.sin(np.arange(len(audio)) / 4)[:, None]
    with pytest.warns(UserWarning, match="narrow"):
        sfr_ros.train(tone + audio / 10, tone + truth / 10, RING, TARGETS)
    with pytest.raises(sfr_ros.SfrError, match="Reference 0 is silent"):
        sfr_ros.train(audio, 0 * truth, RING, TARGETS)


def test_sfr_train_gives_a_filter_file_and_evaluate_its_true_error(sfr, tmp_path):
    audio, truth = diffuse()
    first, second = np.split(np.c_[truth, audio] / 5, 2)
    settings = {"reference_channels": [0, 1, 2], "sensitivity": 5, "horizon": 1}
    rig = write_rig(tmp_path, filter_file="f.npz", **settings)
    status, _, warnings = sfr(
        "train", rig, write_audio(tmp_path / "a.wav", first), "-o", tmp_path / "f.npz"
    )
    assert (status, warnings) == (0, "")
    report = json.loads(sfr("evaluate", rig, write_audio(tmp_path / "b.wav", second), "--json")[1])
    error = true_error(sfr_ros.load(tmp_path / "f.npz"), audio[16000:], truth[16000:])
    assert error < -15
    assert report["true_error_db"] == pytest.approx(error, abs=0.3)
    assert report["variance_db"] == pytest.approx(error, abs=1)
