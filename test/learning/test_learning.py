from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    DATA,
    RING,
    TARGETS,
    diffuse,
    needs_data,
    nmse,
    noise,
    read_audio,
    write_audio,
    write_rig,
)
from real_sound import (
    babble,
    line_room,
    machine,
    office_line,
    ring_room,
    rumble,
    speech,
    true_error,
)
from scores import score, trained_score

import sfr_ros
from sfr_ros.estimator.problem import make_problem
from sfr_ros.learning.adaptation import better_scene
from sfr_ros.paper.runs import room_run


def room(index, samples=24000, signal="noise"):
    pytest.importorskip("rir_generator")
    run = room_run(index, 0, samples, signal, TARGETS)
    return run.heard(), run.truth


def test_a_learned_scene_gains_in_the_room_and_survives_a_move():
    runs = [room(index) for index in range(20)]
    scenes = [sfr_ros.learn_scene(audio[:16000], RING) for audio, _ in runs]
    assert np.mean([score(*r) - score(*r, s) for r, s in zip(runs, scenes, strict=True)]) >= 4
    assert np.mean([scene.snr_db for scene in scenes]) == pytest.approx(20, abs=1)
    assert max(score(*r, s) for r, s in zip(runs, scenes[1:], strict=False)) < -8


def test_a_fan_is_predicted_nearly_as_well_as_by_a_trained_filter():
    losses = []
    for index in range(3):
        audio, truth = room(index, 48000, "fan")
        scene = sfr_ros.learn_scene(audio[:16000], RING)
        ours = score(audio, truth, scene, start=40000, window=128, horizon=32)
        losses.append(ours - trained_score(audio, truth, 40000))
    assert np.mean(losses) < 1.5


def test_learning_costs_nothing_in_a_diffuse_field():
    audio, truth = diffuse()
    assert score(audio, truth, sfr_ros.learn_scene(audio[:16000], RING)) < score(audio, truth) + 0.3


@needs_data
def test_learning_costs_nothing_on_the_measured_line():
    folder = DATA / "line_room"
    audio, truth = read_audio(folder / "mics.wav"), read_audio(folder / "truth.wav")
    rig = [sfr_ros.read_positions(folder / name) for name in ("mics.csv", "targets.csv")]
    scene = sfr_ros.learn_scene(audio[:8000], rig[0])
    assert score(audio, truth, scene, *rig, 8000) < score(audio, truth, None, *rig, 8000) + 0.3


@needs_data
def test_the_scene_of_a_line_array_does_not_depend_on_rounding():
    folder = DATA / "line_room"
    audio = read_audio(folder / "mics.wav")[:12000]
    rig = [sfr_ros.read_positions(folder / name) for name in ("mics.csv", "targets.csv")]
    scenes = [sfr_ros.learn_scene(audio * (1 + d * noise(12000, 16)), rig[0]) for d in (0, 1e-6)]
    assert nmse(*(sfr_ros.design(*rig, scene=scene).taps for scene in scenes)) < -40


def test_a_new_scene_needs_evidence():
    here, there = room(0)[0], room(1)[0]
    problem = make_problem(RING, TARGETS, window=20, spectrum="flat")
    scene, gain = better_scene(problem, here[:10000])
    assert gain > 0.2
    assert better_scene(replace(problem, scene=scene), here[10000:20000]) is None
    assert better_scene(replace(problem, scene=scene), there[:10000]) is not None
    assert better_scene(problem, diffuse()[0][:10000]) is None


@pytest.mark.parametrize("level", [0, 1e-4])
def test_silence_teaches_nothing(level):
    silence = level * noise(10000).astype(float)
    assert better_scene(make_problem(RING, TARGETS), silence) is None
    with pytest.raises(sfr_ros.SfrError, match="no sound"):
        sfr_ros.learn_scene(silence, RING)


def test_a_scene_refuses_what_it_cannot_speak_for():
    scene = sfr_ros.learn_scene(diffuse()[0][:8000], RING)
    for message, settings in (
        ("learned at 8000", {"sample_rate": 16000}),
        ("1024 at most", {"horizon": 2000}),
        ("holds within", {"targets": [[4.5, 0, 0]]}),
    ):
        with pytest.raises(sfr_ros.SfrError, match=message):
            sfr_ros.design(**{"microphones": RING, "targets": TARGETS, "scene": scene, **settings})


def test_sfr_learn_saves_and_draws_a_scene_that_the_rig_takes(sfr, tmp_path):
    pytest.importorskip("matplotlib")
    audio, truth = room(0, signal="fan")
    path, rig = (
        write_audio(tmp_path / "in.wav", audio),
        write_rig(tmp_path, scene="s.npz", window=128, horizon=32),
    )
    assert (
        sfr(
            "learn",
            rig,
            path,
            "--seconds",
            2,
            "-o",
            tmp_path / "s.npz",
            "--plot",
            tmp_path / "s.png",
        )[0]
        == 0
    )
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert sfr("reconstruct", rig, path, "-o", tmp_path / "out.wav")[0] == 0
    assert nmse(read_audio(tmp_path / "out.wav")[16000:], truth[16000:]) < -14


def learned_gain(room, sound, rate=8000, window=20):
    """Over the paper's filter, on another take. Also checks the learned filter's own forecast."""
    scene = sfr_ros.learn_scene(room.play(sound(0, rate), seed=1)[0], room.microphones, rate)
    heard, truth = room.play(sound(1, rate))
    paper, learned = (sfr_ros.design(*room[:2], rate, window, scene=s) for s in (None, scene))
    error = true_error(learned, heard, truth)
    assert 10 * np.log10(learned.expected_error(heard).mean()) > error - 3
    return true_error(paper, heard, truth) - error


@pytest.mark.parametrize(
    ("sound", "rate", "least"),
    [(babble, 8000, 6), (rumble, 8000, 2), (machine, 16000, 4), (babble, 48000, 4)],
)
def test_a_scene_covers_the_whole_spectrum(sound, rate, least):
    assert learned_gain(ring_room(21, rate), sound, rate, rate // 400) > least


@needs_data
def test_speech_gains_in_simulated_and_measured_rooms():
    assert np.mean([learned_gain(ring_room(index), speech) for index in range(20, 23)]) > 6
    assert learned_gain(office_line(4), speech) > 1
    assert learned_gain(line_room(), speech) > 3
