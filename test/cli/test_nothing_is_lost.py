"""What a command may replace, and what it must leave alone."""

import os

import numpy as np
import pytest
import yaml
from bodies import EARS, HEADREST
from headrest import SPEAKERS, measured_paths
from helpers import RING, TARGETS, noise, write_audio, write_rig

import sfr_ros
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.formats.stored.paths_file import read_paths, write_paths

SIMULATED = {"geometry__microphones": HEADREST, "geometry__targets": EARS}
SIMULATED |= {"geometry__loudspeakers": SPEAKERS, "source__type": "simulation"}
SIMULATED |= {"simulation__field": "room", "geometry__motion": [0.0, 0.0]}


@pytest.fixture
def refused(sfr, tmp_path, monkeypatch):
    """Run a command in a folder with the user's files. It must fail, and change none of them."""
    monkeypatch.chdir(tmp_path)
    write_rig(tmp_path, **SIMULATED)
    write_audio(tmp_path / "take.wav", noise(8000))
    write_paths(tmp_path / "paths.npz", Paths(measured_paths(), None, 8000))
    sfr_ros.design(RING, TARGETS).save(tmp_path / "filter.npz")
    np.savez(tmp_path / "own.npz", values=RING)
    for name in ("notes.txt", "sfr.conf", "snr.csv"):
        (tmp_path / name).write_text("The user's own.")

    def run(command):
        before = {file: file.read_bytes() for file in tmp_path.iterdir()}
        status, _, message = sfr(*command.split())
        assert (status, {file: file.read_bytes() for file in tmp_path.iterdir()}) == (1, before)
        return message

    return run


@pytest.mark.parametrize(
    "command",
    [
        "design rig.yaml -o take.wav",
        "design rig.yaml -o paths.npz",
        "design rig.yaml -o own.npz",
        "paths rig.yaml -o filter.npz",
        "controller rig.yaml take.wav -o paths.npz",
        "train rig.yaml take.wav -o notes.txt",
        "learn rig.yaml take.wav -o filter.npz",
        "calibrate rig.yaml take.wav -o notes.txt",
        "place rig.yaml --microphones 2 --among circle(8,0.1) -o notes.txt",
    ],
)
def test_a_file_of_another_kind_is_never_replaced(refused, command):
    assert "another kind of file" in refused(command)


@pytest.mark.parametrize(
    "command",
    [
        "simulate rig.yaml -o .",
        "export filter.npz --format jconvolver -o .",
        "demo --anc --broadband --plot take.png",
        "paper --quick --out .",
    ],
)
def test_a_file_that_was_not_named_is_never_replaced(refused, command):
    if command.startswith(("demo", "paper")):
        pytest.importorskip("rclpy" if command.startswith("demo") else "rir_generator")
    assert "is in the way" in refused(command)


def test_simulated_paths_never_replace_measured_ones(refused):
    assert "may hold measured paths" in refused("paths rig.yaml -o paths.npz")


def test_simulated_paths_say_so_and_replace_their_like(sfr, tmp_path):
    rig, paths = write_rig(tmp_path, **SIMULATED), tmp_path / "paths.npz"
    for _ in range(2):
        status, out, _ = sfr("paths", rig, "--seconds", 1, "-o", paths)
        assert (status, "simulated" in out) == (0, True)
    assert read_paths(paths).origin.is_simulated


@pytest.mark.slow
@pytest.mark.timeout(200)
def test_a_rehearsal_replaces_its_own_files(sfr, tmp_path):
    rig = write_rig(tmp_path, **SIMULATED, control__window=32)
    assert [sfr("simulate", rig, "-o", tmp_path, "--duration", 1)[0] for _ in "12"] == [0, 0]


def test_an_export_leaves_the_same_rigs_other_format_and_nothing_of_another_rig(sfr, tmp_path):
    def export(count, form):
        rig = write_rig(tmp_path, geometry__targets=TARGETS[:count])
        assert sfr("export", rig, "--format", form, "-o", tmp_path / "out")[0] == 0
        return sorted(os.listdir(tmp_path / "out"))

    export(3, "jconvolver")
    assert len(export(3, "c")) == 5
    assert export(1, "jconvolver") == ["sfr.conf", "sfr_target_0.wav"]
    assert export(2, "c") == ["sfr_filter.h"]


def test_another_nodes_keys_stay_text_in_a_placed_rig(sfr, tmp_path):
    theirs = {"a: b": 1, "yes": 2, "12": 3, "# c": 4}
    rig = write_rig(tmp_path)
    rig.write_text(rig.read_text() + yaml.safe_dump({"camera": {"ros__parameters": theirs}}))
    among = "--microphones", 2, "--among", "circle(8, 0.1)"
    assert sfr("place", rig, *among, "-o", tmp_path / "placed.yaml")[0] == 0
    placed = yaml.safe_load((tmp_path / "placed.yaml").read_text())
    assert placed["camera"]["ros__parameters"] == theirs


def test_a_misspelt_limit_is_refused_as_the_node_refuses_it(sfr, tmp_path):
    rig = write_rig(tmp_path)
    section = {"/control": {"ros__parameters": {"control": {"limt": 0.1}}}}
    rig.write_text(rig.read_text() + yaml.safe_dump(section))
    status, _, message = sfr("design", rig)
    assert (status, "Did you mean 'control.limit'" in message) == (1, True)
