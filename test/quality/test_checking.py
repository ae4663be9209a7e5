import json

import numpy as np
import pytest
from helpers import DATA, RING, diffuse, needs_data, noise, read_audio, write_audio, write_rig

import sfr_ros
from sfr_ros.estimator.crossval import LeaveOneOut
from sfr_ros.estimator.problem import make_problem
from sfr_ros.formats.rig.rig import read_rig

AUDIO = diffuse()[0]


def errors(seed):
    rng = np.random.default_rng(seed)
    return 10 ** (rng.uniform(-3, 3, 8) / 20) * np.where(np.arange(8) == rng.integers(8), -1, 1)


@pytest.mark.parametrize("seed", range(5))
def test_gain_errors_and_an_inverted_channel_are_recovered(seed):
    left = sfr_ros.calibrate(AUDIO * errors(seed), RING) * errors(seed)
    assert (left > 0).all()
    assert np.ptp(20 * np.log10(left)) < 0.3


@needs_data
def test_the_loud_centre_microphone_is_found():
    folder = DATA / "open_sphere"
    audio, positions = (
        read_audio(next(folder.glob("*.wav"))),
        sfr_ros.read_positions(folder / "mic_positions.csv"),
    )
    level = 20 * np.log10(sfr_ros.calibrate(audio, positions, 48000))
    assert level[:6].mean() - level[6] == pytest.approx(6.2, abs=1)


@pytest.mark.parametrize(
    ("audio", "message"),
    [
        (AUDIO * 0, "silent"),
        (AUDIO * (np.arange(8) != 2), "Dead or non-finite: channel 2"),
        (noise(16000), "share no sound"),
        (AUDIO[:100], "Record at least"),
        (AUDIO.T, "8 microphones"),
    ],
    ids=range(5),
)
def test_a_recording_that_cannot_calibrate_is_refused(audio, message):
    with pytest.raises(sfr_ros.SfrError, match=message):
        sfr_ros.calibrate(audio, RING)


@pytest.fixture
def evaluate(sfr, tmp_path):
    def run(audio, **settings):
        path = write_audio(tmp_path / "in.wav", audio)
        status, out, message = sfr("evaluate", write_rig(tmp_path, **settings), path, "--json")
        assert status == 0, message
        return json.loads(out)

    return run


def test_saved_gains_go_into_the_rig_and_mend_the_error(sfr, evaluate, tmp_path):
    wrong = evaluate(AUDIO * errors(0))["nmse_db"]
    for _ in range(2):
        rig = write_rig(tmp_path, gains="gains.txt")
        status, out, _ = sfr("calibrate", rig, tmp_path / "in.wav", "-o", tmp_path / "gains.txt")
        assert (status, "inverted" in out, "gains: gains.txt" in out) == (0, True, True)
        assert np.ptp(read_rig(rig).gain_factors * errors(0)) < 0.03
    assert evaluate(AUDIO * errors(0), gains="gains.txt")["nmse_db"] < min(wrong - 10, -17)


@pytest.mark.parametrize(("snr_db", "horizon"), [(0, 0), (20, 2), (60, 0)])
def test_closed_form_leave_one_out_equals_designing_without_the_microphone(snr_db, horizon):
    validation = LeaveOneOut(make_problem(RING, RING, snr_db=snr_db, horizon=horizon))
    found = validation.predictors(validation.estimator.model.noise)[:, 3].reshape(10, 8)
    problem = make_problem(RING, RING[3:4], snr_db=snr_db, horizon=horizon)
    others = np.flatnonzero(np.arange(80) % 8 != 3)
    estimator = validation.estimator
    direct = estimator.filter(
        problem, estimator.kuy(RING[3:4], horizon), others, estimator.model.noise
    )
    assert found == pytest.approx(direct.taps[:, 0], abs=1e-5)


def test_evaluate_scores_a_sound_rig_and_finds_its_snr(evaluate):
    result = evaluate(AUDIO, spectrum="flat")
    assert result["nmse_db"] == pytest.approx(-18.7, abs=1)
    assert result["per_microphone_db"] == pytest.approx([result["nmse_db"]] * 8, abs=1)
    assert result["best_snr_db"] == pytest.approx(20, abs=4)
    assert result["problems"] == []


@pytest.mark.parametrize(
    ("key", "damage", "named"),
    [
        ("dead", lambda a: a * (np.arange(8) != 4), [4]),
        ("clipped", lambda a: np.c_[a[:, :7], np.clip(a[:, 7], -0.12, 0.12)], [7]),
        ("inverted", lambda a: a * np.where(np.arange(8) == 0, -1, 1), [0]),
        ("swapped", lambda a: a[:, [0, 1, 3, 2, 4, 5, 6, 7]], [[2, 3]]),
    ],
)
def test_evaluate_names_a_faulty_channel(evaluate, key, damage, named):
    result = evaluate(damage(AUDIO))
    assert (result[key], len(result["problems"])) == (named, 1)


@pytest.mark.parametrize("level", [0.1, 30])
def test_a_noisy_channel_is_named_and_the_others_kept(evaluate, level):
    result = evaluate(AUDIO + level * noise(len(AUDIO), seed=5) * (np.arange(8) == 2))
    assert (result["noisy"], result["dead"], len(result["problems"])) == ([2], [], 1)
    assert result["nmse_db"] < -15


def test_a_fault_is_named_by_microphone_and_source_channel(evaluate):
    result = evaluate(np.c_[AUDIO[:, :2], AUDIO * (np.arange(8) != 3)], channels=[*range(2, 10)])
    assert "Dead or non-finite: microphone 3 (source channel 5)" in result["problems"][0]


def test_the_order_that_fits_is_given(evaluate):
    some = [0, 1, 2, 4, 7]
    rolled, rig = np.roll(AUDIO[:, some], 2, axis=1), {"geometry__microphones": RING[some]}
    assert "in the order [2, 3, 4, 0, 1]" in evaluate(rolled, **rig)["problems"][0]
    assert evaluate(rolled, channels=[2, 3, 4, 0, 1], **rig)["problems"] == []
    shuffled = AUDIO[:, [0, 5, 1, 3, 4, 2, 6, 7]]
    assert evaluate(shuffled)["order"] == [0, 2, 5, 3, 4, 1, 6, 7]


def test_a_poor_score_gets_no_all_clear(evaluate):
    assert "The score is poor" in evaluate(noise(8000) / 10)["problems"][0]


def test_an_offset_and_rumble_are_named_and_the_advice_spares_the_band(evaluate):
    assert "Set remove_dc" in evaluate(AUDIO + 0.5)["problems"][0]
    wind = np.fft.irfft(np.fft.rfft(noise(len(AUDIO), seed=3), axis=0)[:120], len(AUDIO), axis=0)
    windy = AUDIO + 0.5 * wind / wind.std()
    result = evaluate(windy)
    assert ["Rumble" in problem for problem in result["problems"]] == [True]
    assert evaluate(windy, snr_db=result["best_snr_db"])["nmse_db"] < result["nmse_db"] + 1
