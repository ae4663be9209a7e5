import json

import numpy as np
import pytest
from helpers import RING, TARGETS, diffuse, flat, needs_data, write_audio, write_rig
from real_sound import babble, line_room, machine, ring_room, rumble, speech, true_error

import sfr_ros

FIR = flat(RING, TARGETS)
AUDIO = diffuse()[0]


def db(shares):
    return 10 * np.log10(np.mean(shares))


@pytest.mark.parametrize(
    "settings", [{}, {"horizon": 2, "snr_db": 35}, {"horizon": -4, "budget": 30}]
)
@pytest.mark.parametrize("sound", [babble, rumble, machine, pytest.param(speech, marks=needs_data)])
@pytest.mark.parametrize("place", ["ring", pytest.param("line", marks=needs_data)])
def test_the_expected_error_is_near_the_true_one(place, sound, settings):
    rooms = [ring_room(index) for index in range(20, 23)] if place == "ring" else [line_room()]
    fir = sfr_ros.design(rooms[0].microphones, rooms[0].targets, **settings)
    takes = [room.play(sound(0)[:24000]) for room in rooms]
    excess = [db(fir.expected_error(heard)) - true_error(fir, heard, true) for heard, true in takes]
    assert min(excess) > -3
    assert abs(np.median(excess)) < 2


def test_on_the_papers_field_it_is_the_variance_also_from_a_file(tmp_path):
    FIR.save(tmp_path / "f.npz")
    found = sfr_ros.load(tmp_path / "f.npz").expected_error(AUDIO)
    assert 10 * np.log10(found / FIR.variance) == pytest.approx(0, abs=1)


def test_very_many_targets_follow_their_nearest():
    fir = flat(RING, sfr_ros.read_positions("grid(70, 70, 0.002)"), window=3)
    assert 10 * np.log10(fir.expected_error(AUDIO[:4000]) / fir.variance) == pytest.approx(0, abs=2)


@pytest.mark.parametrize(
    ("audio", "message"), [(0 * AUDIO, "silent"), (AUDIO[:100], "at least"), (AUDIO.T, "8 mic")]
)
def test_a_recording_that_cannot_tell_is_refused(audio, message):
    with pytest.raises(sfr_ros.SfrError, match=message):
        FIR.expected_error(audio)


def test_the_commands_report_it_and_the_advice_holds(sfr, tmp_path):
    pytest.importorskip("matplotlib")
    room = ring_room(0)
    heard, truth = room.play(babble(0))
    rig, path = (
        write_rig(tmp_path, geometry__targets=room.targets),
        write_audio(tmp_path / "in.wav", heard),
    )
    true = true_error(sfr_ros.design(RING, room.targets), heard, truth)
    assert "Largest gain outside the band" in sfr("design", rig)[1]
    _, out, warnings = sfr("reconstruct", rig, path, "-o", tmp_path / "out.wav")
    assert float(out.partition("Expected error: ")[2].split()[0]) == pytest.approx(true, abs=2)
    assert warnings == ""
    out = sfr("evaluate", rig, path, "--plot", tmp_path / "e.png")[1]
    assert out.startswith("Expected error at the targets")
    assert "No channel looks faulty" in out
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads(sfr("evaluate", rig, path, "--json")[1])
    assert report["expected_error_db"] == pytest.approx(true, abs=2)
    assert sum(octave["error_share"] for octave in report["octaves"]) == pytest.approx(1)
    [advice] = [each for each in report["advice"] if "sfr learn" in each["change"]]
    learned = sfr_ros.design(RING, room.targets, scene=sfr_ros.learn_scene(heard, RING))
    assert advice["gain_db"] == pytest.approx(true - true_error(learned, heard, truth), abs=3)
