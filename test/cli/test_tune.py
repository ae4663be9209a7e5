"""``sfr tune``."""

import json

import numpy as np
import pytest
import real_arrays
from helpers import RING, diffuse, needs_data, nmse, read_audio, write_audio, write_rig

from sfr_ros.formats.rig.rig import read_rig

GAINS = 10 ** (np.array([3, -3, 2, 0, -2, 3, -3, 0]) / 20)


def tuned(sfr, folder, audio, **settings):
    """Return the report, and the paths of the rig and of its tuned form."""
    rig, new = write_rig(folder, **settings), folder / "tuned.yaml"
    status, out, error = sfr(
        "tune", rig, write_audio(folder / "take.wav", audio), "-o", new, "--json"
    )
    assert status == 0, error
    return json.loads(out), rig, new


def error_of(sfr, rig, audio, truth):
    take, output = write_audio(rig.parent / "later.wav", audio), rig.parent / "out.wav"
    assert sfr("reconstruct", rig, take, "-o", output)[0] == 0
    return nmse(read_audio(output), truth)


def test_uneven_gains_are_mended_and_the_true_error_falls(sfr, tmp_path):
    audio, truth = diffuse()
    report, *rigs = tuned(sfr, tmp_path, audio[:16000] * GAINS)
    before, after = (error_of(sfr, rig, audio[16000:] * GAINS, truth[16000:]) for rig in rigs)
    assert after < before - 0.3
    assert report["after_db"] < report["before_db"] - 3
    assert np.array(read_rig(rigs[1]).gain_factors) * GAINS == pytest.approx(1, abs=0.05)


def test_a_matched_array_in_a_diffuse_field_gets_no_file(sfr, tmp_path):
    report, *_ = tuned(sfr, tmp_path, diffuse()[0], spectrum="flat")
    assert {path.name for path in tmp_path.iterdir()} == {"rig.yaml", "take.wav", "tuned.yaml"}
    assert report["after_db"] < report["nearest_db"]


def test_a_dead_channel_is_left_out_and_the_rig_reads_the_same_card(sfr, tmp_path):
    audio, truth = diffuse()
    wired = np.c_[truth[:, 0], audio * (np.arange(8) != 3)]
    settings = {"channels": list(range(1, 9)), "sensitivity": [1.0] * 8}
    report, _, new = tuned(sfr, tmp_path, wired[:16000], **settings)
    assert report["left_out"] == [3]
    assert read_rig(new).channel_map == (1, 2, 3, 5, 6, 7, 8)
    assert read_rig(new).microphones == pytest.approx(np.delete(RING, 3, axis=0))
    assert error_of(sfr, new, wired[16000:], truth[16000:]) < -14


def test_exchanged_channels_are_refused_and_nothing_is_written(sfr, tmp_path):
    take = write_audio(tmp_path / "take.wav", diffuse()[0][:, [4, 1, 2, 3, 0, 5, 6, 7]])
    status, _, error = sfr("tune", write_rig(tmp_path), take, "-o", tmp_path / "tuned.yaml")
    assert status == 1
    assert "Cannot tune. Out of order" in error
    assert not (tmp_path / "tuned.yaml").exists()


def test_a_file_beside_the_rig_that_is_not_its_own_is_kept(sfr, tmp_path):
    (tmp_path / "tuned_gains.txt").write_text("1.0\n")
    take = write_audio(tmp_path / "take.wav", diffuse()[0] * GAINS)
    status, _, error = sfr("tune", write_rig(tmp_path), take, "-o", tmp_path / "tuned.yaml")
    assert status == 1
    assert "is in the way" in error
    assert (tmp_path / "tuned_gains.txt").read_text() == "1.0\n"


@needs_data
def test_a_real_pump_gets_a_scene_that_helps_and_can_be_tuned_again(sfr, tmp_path):
    take = real_arrays.take("pump").at(8000)
    first, second = np.array_split(take.audio, 2)
    points = {
        "geometry__microphones": take.microphones[1:],
        "geometry__targets": take.microphones[:1],
    }
    for _ in range(2):
        report, *rigs = tuned(sfr, tmp_path, first[:, 1:], **points)
    before, after = (error_of(sfr, rig, second[:, 1:], second[:, :1]) for rig in rigs)
    assert report["scene"] == "tuned_scene.npz"
    assert after < before - 0.5
