"""``sfr simulate``, and the rooms that it rehearses in."""

import json
import re

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS
from helpers import nmse, read_audio, write_rig
from rooms import ROOMS, room_rig

from sfr_ros.anc.attenuation import attenuation
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.formats.positions.head_movement import read_head_movement
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.moving_head import MovingSimulation
from sfr_ros.sources.simulated.room import Room
from sfr_ros.sources.simulated.simulation import Simulation

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "simulation__field": "room"}


@pytest.mark.timeout(200)
def test_a_rehearsal_saves_what_it_reports_and_a_take_that_the_rig_reads(sfr, tmp_path):
    settings = {"simulation__rt60": 0.2, "simulation__snr_db": 30, "simulation__round_trip": 0.001}
    settings |= {"simulation__source": [2.4, 3.1, 1.5, 2.1, 3.3, 1.2], "upstream_channels": [9, 8]}
    settings |= {"geometry__motion": [0.0, 0.0]}
    rig = write_rig(tmp_path, **RIG, **settings, sensitivity=2.0, paths="not_measured_yet.npz")
    status, out, _ = sfr("simulate", rig, "-o", tmp_path / "out", "--duration", 2, "--json")
    assert status == 0
    report = json.loads(out)
    before, after, take = (
        read_audio(tmp_path / "out" / f"{n}.wav") for n in ("before", "after", "take")
    )
    assert before.shape == after.shape == (16000, 2)
    found = attenuation(before, after, 8000, (70, 1000))
    assert report["attenuation_db"] == pytest.approx(found.db, abs=0.01)
    assert report["attenuation_dba"] == pytest.approx(found.dba, abs=0.01)
    assert min(found.db) > 8
    assert report["expected_attenuation_db"] == pytest.approx(found.db, abs=3)
    assert report["expected_attenuation_dba"] == pytest.approx(found.dba, abs=2)
    assert 2 * take[:, :8].std() == pytest.approx(0.1, rel=0.2)
    assert (tmp_path / "out" / "spectrum.png").stat().st_size
    assert report["level_before_db"] == pytest.approx(20 * np.log10(before.std(0) / 2e-5), abs=0.01)
    assert report["level_after_db"] == pytest.approx(20 * np.log10(after.std(0) / 2e-5), abs=0.01)
    assert 0 < report["drive_peak"] <= 0.5
    assert report["muted_seconds"] == 0


def test_a_rehearsal_in_warmer_air_leads_to_a_controller_and_an_export(sfr, tmp_path):
    settings = {"simulation__warming": 8.0, "simulation__snr_db": 30, "upstream_channels": [8]}
    rig = write_rig(tmp_path, **RIG, **settings, geometry__motion=[0.0, 0.0], control__window=64)
    out = tmp_path / "out"
    said = sfr("simulate", rig, "-o", out, "--duration", 3)[1]
    assert float(re.search(r"air by (\S+) K", said)[1]) == pytest.approx(8, abs=0.7)
    taken = out / "rehearsed.yaml", out / "take.wav", "--seconds", 2
    assert sfr("controller", *taken, "-o", tmp_path / "c.npz")[0] == 0
    status, _, warning = sfr("export", out / "controller.npz", "--format", "c", "-o", out / "c")
    assert status == 0
    assert "simulated" in warning


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"geometry__loudspeakers": ""}, "Set geometry.loudspeakers"),
        ({"simulation__source": [1.0, 2.0]}, "x, y and z of each source"),
        ({"simulation__rt60": 0.4, "simulation__field": "diffuse"}, "needs a room"),
        ({"simulation__rt60": 3.0}, "Lower simulation.rt60"),
        ({"simulation__round_trip": 0.0001}, "simulation.round_trip must be"),
    ],
)
def test_bad_input_gets_its_message_and_nothing_is_written(sfr, tmp_path, settings, words):
    status, _, error = sfr(
        "simulate", write_rig(tmp_path, **RIG | settings), "-o", tmp_path / "out"
    )
    assert (status, words in error, (tmp_path / "out").exists()) == (1, True, False)


@pytest.mark.parametrize("name", ROOMS)
def test_the_rt60_is_the_one_asked_for_and_the_echoes_meet_the_head(name):
    size, rt60 = ROOMS[name]
    seat, source, head = (
        np.array([1.5, 1.3, 1.2]),
        (3.5, 2.9, 1.0),
        propagation_for("head", 343, EARS),
    )
    room = Room(size, rt60, tuple(seat), source, 343.0, 8000.0)
    spectra = room.spectra(EARS, source - seat, -seat, head, 8000)
    responses = np.fft.irfft(spectra, axis=0)[:7900]
    energy = np.cumsum(responses[::-1, 0] ** 2)[::-1]
    decay = 10 * np.log10(energy / energy[0])
    fitted = np.flatnonzero((decay < -5) & (decay > -35))
    assert -60 / np.polyfit(fitted / 8000, decay[fitted], 1)[0] == pytest.approx(rt60, rel=0.08)
    # The late sound is as alike at the ears as a diffuse field is around a head. Undoing the decay
    # and joining a few sources leaves little to chance.
    hertz, late = np.arange(300, 500), np.arange(600, round(0.8 * rt60 * 8000))
    tails = []
    for shift in (0, 0.3, 0.6, 0.9):
        spectra = room.spectra(EARS, source - seat + shift, -seat, head, 8000)
        level = np.fft.irfft(spectra, axis=0)[late] * 10 ** (3 * late / 8000 / rt60)[:, None]
        tails.append(np.fft.rfft(level, 8000, axis=0)[hertz])
    left, right = np.vstack(tails).T
    alike = np.vdot(left, right).real / np.linalg.norm(left) / np.linalg.norm(right)
    around_head = head.diffuse(EARS, EARS, hertz).real.mean(axis=0)
    assert alike == pytest.approx(around_head[0, 1] / around_head[0, 0], abs=0.15)
    assert alike < head.open_air.diffuse(EARS, EARS, hertz)[:, 0, 1].mean() - 0.15


def test_the_round_trip_delays_the_loudspeakers_and_each_sensor_stands_by_its_source():
    rig = room_rig("living room", 0).changed({"simulation.rt60": 0})
    usual, slow = Simulation(rig), Simulation(rig.changed({"simulation.round_trip": 0.005}))
    arrivals = [np.abs(each._playing.responses[:, 0, 0]).argmax() for each in (usual, slow)]
    assert arrivals[1] - arrivals[0] == 24
    sources = np.reshape(rig.simulation.source, (3, 3)) - rig.simulation.array
    sensors = usual._sensors.points[8:] - rig.microphones.mean(axis=0)
    assert np.linalg.norm(sensors - sources, axis=1) == pytest.approx([0.3] * 3)


def test_a_head_that_a_table_holds_at_a_pose_sounds_as_a_still_one_there(tmp_path):
    pose = EARS + (0.03, 0.01, 0)
    np.savetxt(tmp_path / "head.csv", [[time, *pose.ravel()] for time in (0, 1)])
    rig = read_rig(write_rig(tmp_path, **RIG, simulation__snr_db=100))
    moving = MovingSimulation(rig.changed({"simulation.head": str(tmp_path / "head.csv")}))
    there = Simulation(rig.changed({"geometry.targets": pose.ravel()}))
    (noise, playing), (true_noise, true_playing) = moving.at_targets(EARS), there.at_targets(pose)
    drive = np.repeat(np.random.default_rng(0).standard_normal((3000, 2)), 4, axis=0)
    # The noise is only near, since each image source arrives as a plane wave at a whole sample.
    heard, truth = noise.hear(500, 4000), true_noise.hear(500, 4000)
    assert nmse(heard, truth) < -10
    np.savetxt(tmp_path / "home.csv", [[time, *EARS.ravel()] for time in (0, 1)])
    resting = MovingSimulation(rig.changed({"simulation.head": str(tmp_path / "home.csv")}))
    homes = [each.at_targets(EARS)[0].hear(500, 4000) for each in (resting, Simulation(rig))]
    assert nmse(heard - homes[0], truth - homes[1]) < -7
    assert nmse(playing.hear(0, 4000, drive), true_playing.hear(0, 4000, drive)) < -25
    assert nmse(*(each.feedback.hear(0, 4000, drive) for each in (moving, there))) < -30


def test_a_table_runs_backward_at_its_end(tmp_path):
    (tmp_path / "head.csv").write_text("# A note\ntime,x,y,z\n5,0,0,0\n7,0.1,0,0\n")
    movement = read_head_movement(tmp_path / "head.csv", np.zeros((1, 3)))
    assert movement.at(np.array([-1, 1, 2, 3.5, 4.5]))[:, 0, 0] == pytest.approx(
        [0, 0.05, 0.1, 0.025, 0.025]
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("0,0,0.09,0\n1,0,0.09,0", "Line 1 must hold 7 numbers"),
        ("0,0,0.09,0,0,-0.09,0\n1,0,0.09,0,0,oops,0", "Line 2"),
        ("0,0,0.09,0,0,-0.09,0\n0,0,0.09,0,0,-0.09,0", "a time that rises"),
        ("time\n", "two rows or more"),
        ("0,0,9,0,0,-9,0\n1,0,9,0,0,-9,0", "Give metres"),
    ],
)
def test_a_bad_table_of_the_head_is_refused(sfr, tmp_path, table, words):
    (tmp_path / "head.csv").write_text(table)
    rig = write_rig(tmp_path, **RIG, simulation__head="head.csv")
    status, _, err = sfr("simulate", rig, "-o", tmp_path / "out")
    assert (status, words in err) == (1, True), err
