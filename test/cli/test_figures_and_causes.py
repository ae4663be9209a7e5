"""The expected error is true, and a cause is named only if undoing it removes the error."""

import json

import faulty_takes
import numpy as np
import pytest
import real_arrays
from faulty_takes import HEXAGON, SQUARE, from_one_side, healthy
from helpers import RING, needs_data, nmse, read_audio, write_audio, write_rig

FAULTS = [
    "hum",
    "vibration",
    "two_clocks",
    "one_sample_late",
    "samples_swapped",
    "slip",
    "unplugged",
    "clicks",
]


@pytest.fixture
def evaluate(sfr, tmp_path):
    def run(take, **settings):
        status, out, run.warnings = sfr("evaluate", *take.write(tmp_path, **settings), "--json")
        assert status == 0, run.warnings
        return json.loads(out)

    return run


@pytest.fixture
def replay(sfr, tmp_path):
    """Returns the expected error that ``sfr reconstruct`` prints, its output and its warnings."""

    def run(take, **settings):
        files = take.write(tmp_path, **settings)
        status, out, warnings = sfr("reconstruct", *files, "-o", tmp_path / "out.wav")
        assert status == 0, warnings
        assert out.startswith("Expected error: ")
        return float(out.split()[2]), read_audio(tmp_path / "out.wav"), warnings

    return run


@pytest.mark.parametrize("fault", FAULTS)
def test_the_expected_error_does_not_flatter(evaluate, replay, fault):
    take = getattr(faulty_takes, fault)()
    expected, output, _ = replay(take)
    assert expected > nmse(output, take.truth) - 3
    assert evaluate(take)["expected_error_db"] > nmse(output, take.truth) - 3


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("hum", "disagree"),
        ("vibration", "disagree"),
        ("two_clocks", "2, 3"),
        ("one_sample_late", "disagree with the others: about 0.06"),
        ("one_sample_late", "1, 3, 5"),
        ("samples_swapped", "disagree with the others"),
        ("samples_swapped", "1, 3, 5"),
        ("slip", "Something changed at 1.2 s"),
        ("unplugged", "Dead"),
        ("clicks", "Noisy"),
    ],
)
def test_both_commands_name_the_one_fault(evaluate, replay, fault, words):
    take = getattr(faulty_takes, fault)()
    report = evaluate(take)
    [problem] = report["problems"]
    assert words in problem
    assert words in replay(take)[2]
    assert report["advice"] == []


def test_sound_up_to_four_tenths_of_the_rate_is_kept(replay):
    take = from_one_side(SQUARE * 0.3, (0.0, 0.0, 0.0), band=(2200, 3200), rate=16000)
    expected, output, warnings = replay(take)
    assert nmse(output, take.truth) < -20
    assert expected > nmse(output, take.truth) - 3
    assert warnings == ""


def test_sound_above_what_the_rate_holds_gets_a_word(replay):
    take = from_one_side(SQUARE, (0.0, 0.0, 0.0), band=(70, 7500), rate=16000)
    assert "About 50% of the sound lies above 4000 Hz" in replay(take)[2]
    assert "lies above" not in replay(take, sample_rate=16000)[2]


def test_an_unplugged_microphone_is_done_without(replay):
    take = faulty_takes.unplugged()
    _, output, warnings = replay(take)
    assert "From 0.4 s on, the filter does without channel 2" in warnings
    assert nmse(output[4000:], take.truth[4000:]) < -10
    assert nmse(replay(take, drop_failed=False)[1][4000:], take.truth[4000:]) > -7


def test_an_unplugged_microphone_is_not_calibrated(sfr, tmp_path):
    files = faulty_takes.unplugged().write(tmp_path)
    status, _, message = sfr("calibrate", *files, "-o", tmp_path / "gains.txt")
    assert status == 1
    assert "Dead or non-finite: channel 2" in message
    assert not (tmp_path / "gains.txt").exists()


def test_a_take_of_a_few_steps_does_not_clip(evaluate, replay):
    take = healthy(HEXAGON, rate=48000, seconds=0.6)
    take = take._replace(audio=np.rint(take.audio * 20) / 32768)
    assert evaluate(take, sensitivity=100)["clipped"] == []
    assert replay(take, sensitivity=100)[2] == ""


def test_an_unnumbered_first_track_comes_first(sfr, replay, tmp_path):
    take = healthy(HEXAGON, (0.03, 0.01, 0.0))
    expected = replay(take)[1]
    (tmp_path / "tracks").mkdir()
    for m, channel in enumerate(take.audio.T):
        write_audio(tmp_path / "tracks" / f"Track{f'-{m + 1}' * bool(m)}.wav", channel)
    sfr("reconstruct", tmp_path / "rig.yaml", tmp_path / "tracks", "-o", tmp_path / "tracks.wav")
    assert np.array_equal(read_audio(tmp_path / "tracks.wav"), expected)


def test_calibration_is_advised_where_it_gains(evaluate):
    take = healthy(RING, (0.08, 0.0, 0.0))
    uneven = take._replace(audio=take.audio * [1.3, 0.8, 1.2, 0.75, 1.1, 0.9, 1.3, 0.8])
    assert "sfr calibrate" in evaluate(uneven)["advice"][0]["change"]
    assert not any("calibrate" in each["change"] for each in evaluate(take)["advice"])


def test_a_target_that_is_no_better_than_silence_gets_a_warning(sfr, evaluate, replay, tmp_path):
    take = healthy(SQUARE, (1.5, 0.0, 0.0))
    words = "no better than silence at target 0"
    assert words in evaluate(take)["warning"]
    assert words in replay(take)[2]
    assert words in sfr("design", tmp_path / "rig.yaml")[2]


@pytest.mark.parametrize(("settings", "warns"), [({}, True), ({"sensitivity": 1}, False)])
def test_a_plot_in_db_spl_needs_a_sensitivity(sfr, tmp_path, settings, warns):
    files = healthy(SQUARE).write(tmp_path, **settings)
    warnings = sfr("learn", *files, "-o", tmp_path / "s.npz", "--plot", tmp_path / "s.png")[2]
    assert ("no sensitivity" in warnings) == warns


@pytest.mark.parametrize("step", [0.3, np.pi / 2, np.pi])
def test_one_source_after_another_is_no_slip(evaluate, step):
    first, second = (from_one_side(SQUARE, (0, 0, 0), 0.4 + k * step, seed=k) for k in range(2))
    assert evaluate(first._replace(audio=np.r_[first.audio, second.audio]))["problems"] == []


def test_a_microphone_that_dies_is_named_with_the_time(evaluate):
    take = healthy(RING)
    take.audio[12000:, 3] = 0
    assert "(source channel 3), from 1.5 s on" in evaluate(take)["problems"][0]


def test_adapt_takes_effect_offline(replay):
    take = from_one_side(RING, (0.16, 0.0, 0.0))
    fixed, learned = (replay(take, adapt=adapt)[1][14000:] for adapt in (False, True))
    assert nmse(learned, take.truth[14000:]) < nmse(fixed, take.truth[14000:]) - 3


@needs_data
@pytest.mark.parametrize("name", real_arrays.NAMES)
def test_a_healthy_real_take_has_no_fault(sfr, tmp_path, name):
    take = real_arrays.take(name)
    centre = take.microphones.mean(axis=0)
    rig = write_rig(tmp_path, geometry__microphones=take.microphones, geometry__targets=centre)
    path = write_audio(tmp_path / "take.wav", take.audio, take.rate)
    report = json.loads(sfr("evaluate", rig, path, "--json")[1])
    # The Kinect's first microphone stands 15 cm from the next, too far to be predicted.
    assert all("The score is poor" in text and name == "kinect" for text in report["problems"])
    assert report["warning"] is None
    warnings = sfr("reconstruct", rig, path, "-o", tmp_path / "out.wav")[2]
    assert all("of the sound lies above" in line for line in warnings.splitlines())
