import io
import json
import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from filter_files import CONTENT, FIR, edited
from helpers import RING, ROOT, TARGETS, diffuse, nmse, noise, write_rig
from hypothesis import given
from hypothesis import strategies as st
from numpy_controller.stream import ControllerStream, reference_stream

import sfr_ros
from sfr_ros.anc.runtime import rules
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import encode_filter
from sfr_ros.formats.messages.bags import Bag
from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.stored.filter_file import decode_filter
from sfr_ros.formats.stored.gains_file import read_gains
from sfr_ros.formats.stored.paths_file import read_paths
from sfr_ros.formats.stored.scene_file import read_scene, write_scene

#: Files written by release 6342e54. They must open in every later release: never regenerate them.
VERSION_1 = ROOT / "test" / "version_1"
#: Likewise by aac473f, with a body and a loudspeaker. Only filter.npz and scene.npz are version 2.
VERSION_2 = ROOT / "test" / "version_2"


def test_a_filter_survives_a_file_under_exactly_its_name(tmp_path):
    FIR.save(tmp_path / "filter")
    loaded = sfr_ros.load(tmp_path / "filter")
    assert os.listdir(tmp_path) == ["filter"]
    for name in ("taps", "samples", "variance", "targets", "horizon", "band", "sample_rate"):
        assert np.array_equal(getattr(loaded, name), getattr(FIR, name))
    assert np.array_equal(loaded.stream().process(noise(50)), FIR.stream().process(noise(50)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "corrupt"),
        (CONTENT[:-100], "corrupt"),
        (edited({"version": 5}), "version 5.*Update sfr_ros"),
        (edited({"version": 2}), "version 2 has loudspeakers"),
        (edited({"format": "sfr_ros scene"}), "not an sfr_ros filter"),
        (edited(weights=np.full((81, 30), np.nan)), "not finite"),
        (edited(weights=np.ones((81, 30))), "disagree"),
        (edited(weights=np.ones((81, 29))), "shape"),
        (edited(samples=FIR.samples + 10), "outside the window"),
        (edited(variance=np.array([{"pickled": 1}])), "not numbers"),
        (edited({"version": -1}), "no version that there ever was"),
        (edited({"sample_rate": 10**400}), "f.npz"),
        (edited({"band": [70, 10**400]}), "f.npz"),
    ],
    ids=range(13),
)
def test_a_bad_filter_file_is_refused(tmp_path, content, message):
    (tmp_path / "f.npz").write_bytes(content)
    with pytest.raises(sfr_ros.SfrError, match=message):
        sfr_ros.load(tmp_path / "f.npz")


@given(st.integers(0, len(CONTENT) - 1), st.integers(1, 255))
def test_any_changed_byte_is_refused_or_harmless(position, flip):
    content = bytearray(CONTENT)
    content[position] ^= flip
    try:
        fir = decode_filter(bytes(content))[0]
    except sfr_ros.SfrError:
        return
    assert np.array_equal(fir.taps, FIR.taps)


@pytest.mark.parametrize("action", ["SIG_IGN", "SIG_DFL"], ids=["fails", "is killed"])
def test_a_write_that_does_not_finish_leaves_the_earlier_file(tmp_path, action):
    FIR.save(tmp_path / "f.npz")
    before = (tmp_path / "f.npz").read_bytes()
    script = (
        "import resource, signal, sys; from sfr_ros.cli.main import main;"
        f"signal.signal(signal.SIGXFSZ, signal.{action});"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); sys.exit(main())"
    )
    command = [
        sys.executable,
        "-B",
        "-c",
        script,
        "design",
        write_rig(tmp_path),
        "-o",
        tmp_path / "f.npz",
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert (tmp_path / "f.npz").read_bytes() == before
    if action == "SIG_DFL":
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert done.stderr.startswith("sfr: Cannot write")
        assert sorted(os.listdir(tmp_path)) == ["f.npz", "rig.yaml"]


def test_a_scene_survives_a_file(tmp_path):
    scene = sfr_ros.learn_scene(diffuse()[0][:8000], RING)
    write_scene(tmp_path / "scene.npz", scene)
    assert read_scene(tmp_path / "scene.npz") == scene
    by_path = sfr_ros.design(RING, TARGETS, scene=tmp_path / "scene.npz")
    assert np.array_equal(by_path.taps, sfr_ros.design(RING, TARGETS, scene=scene).taps)


def test_newer_text_formats_are_refused(tmp_path):
    (tmp_path / "gains.txt").write_text("# sfr_ros gains, version 2\n1\n")
    with pytest.raises(sfr_ros.SfrError, match="version 2"):
        read_gains(tmp_path / "gains.txt")
    with pytest.raises(sfr_ros.SfrError, match="rig_version is 2"):
        read_rig(write_rig(tmp_path, rig_version=2))


def test_version_1_files_open():
    rig, fir = read_rig(VERSION_1 / "rig.yaml"), sfr_ros.load(VERSION_1 / "filter.npz")
    assert rig.gain_factors == (1.0, -0.5, 2.0)
    again = sfr_ros.design(
        rig.microphones, rig.targets, window=2, band=rig.band, scene=rig.loaded_scene
    )
    assert nmse(again.taps, fir.taps) < -100


def test_a_version_1_bag_opens(sfr, tmp_path):
    pytest.importorskip("rosbags")
    status, out, _ = sfr(
        "reconstruct", VERSION_1 / "rig.yaml", VERSION_1 / "frames.mcap", "-o", tmp_path / "o.wav"
    )
    assert (status, "1 targets at 8000 Hz" in out) == (0, True)


def version(content):
    return json.loads(np.load(io.BytesIO(content))["header"].tobytes())["version"]


def test_every_file_is_written_in_the_newest_version(tmp_path):
    write_scene(tmp_path / "scene.npz", read_scene(VERSION_1 / "scene.npz"))
    with_body = sfr_ros.design(RING, TARGETS, body="rigid_sphere(0.1)", incident=True)
    contents = (tmp_path / "scene.npz").read_bytes(), CONTENT, encode_filter(with_body)
    assert list(map(version, contents)) == [2, 4, 4]


def test_version_2_files_open(sfr, tmp_path):
    fir, again = (
        sfr_ros.load(VERSION_2 / "filter.npz"),
        Designer().design(read_rig(VERSION_2 / "rig.yaml").problem()),
    )
    assert [
        version((VERSION_2 / f"{n}.npz").read_bytes()) for n in ("filter", "scene", "paths")
    ] == [2, 2, 1]
    assert nmse(again.taps, fir.taps) < -60
    assert nmse(again.secondary_paths, fir.secondary_paths) < -60
    assert fir.acoustics.propagation.radius == 0.08
    assert sfr_ros.load(VERSION_2 / "trained.npz").acoustics.measured.at_targets.shape == (33, 2)
    pytest.importorskip("rosbags")
    assert (
        sfr(
            "reconstruct",
            VERSION_2 / "rig.yaml",
            VERSION_2 / "frames.mcap",
            "-o",
            tmp_path / "o.mcap",
        )[0]
        == 0
    )
    stored, made = (
        [CloudDecoder().decode(raw) for _, raw in Bag(path).messages("/pressure")]
        for path in (VERSION_2 / "pressure.mcap", tmp_path / "o.mcap")
    )
    assert nmse(*(np.vstack([block.audio for block in blocks]) for blocks in (made, stored))) < -60
    assert np.array_equal(stored[0].expected_error, stored[0].variance)


def test_version_2_has_a_file_of_every_format_that_its_release_writes():
    headers = [json.loads(np.load(path)["header"].tobytes()) for path in VERSION_2.glob("*.npz")]
    stored = {(header["format"].removeprefix("sfr_ros "), header["version"]) for header in headers}
    assert stored == {("filter", 1), ("filter", 2), ("scene", 2), ("paths", 1)}
    assert read_gains(VERSION_2 / "gains.txt") == (1.0, -0.5, 2.0)
    learned = sfr_ros.load(VERSION_2 / "learned.npz").acoustics
    assert (learned.incident, learned.propagation.radius) == (True, 0.08)
    assert learned.directions.shape[1] == 8
    pytest.importorskip("rosbags")
    mcap, db3 = (
        list(Bag(VERSION_2 / f"pressure.{s}").messages("/pressure")) for s in ("mcap", "db3")
    )
    audio = [np.vstack([CloudDecoder().decode(raw).audio for _, raw in bag]) for bag in (mcap, db3)]
    assert nmse(*audio) < -60


@pytest.fixture
def with_offsets_kept(monkeypatch):
    """The stored runs were made by a stream that took no DC offset away."""
    monkeypatch.setattr(ControllerStream, "_without_offset", lambda _, frame: frame)


def played(stream, run):
    """The drive for a stored run. One with a pose has a new one every 100 samples."""
    drive = []
    for block in np.array_split(run, len(run) // 100):
        stream.move(block[0, 5:] if run.shape[1] > 5 else None)
        drive.append(stream.process(block[:, :3], block[:, 3:4]))
    return np.vstack(drive)


@pytest.mark.parametrize("folder", ["version_3", "version_4", "version_5"])
def test_the_compiled_stream_plays_a_stored_controller_as_the_reference_does(folder):
    controller = sfr_ros.load(ROOT / "test" / folder / "controller.npz")
    run = np.load(ROOT / "test" / folder / "controller_run.npy")
    assert nmse(played(controller.stream(), run), played(reference_stream(controller), run)) < -60


def test_taking_offsets_away_hardly_changes_a_stored_run():
    folder = ROOT / "test" / "version_3"
    run = np.load(folder / "controller_run.npy")
    assert nmse(played(sfr_ros.load(folder / "controller.npz").stream(), run), run[:, 4:]) < -40


def test_version_3_files_open(with_offsets_kept):
    """A round trip of 1 s at 8 kHz, paths to the targets and upstream, and a controller."""
    folder = ROOT / "test" / "version_3"
    assert [
        version((folder / f"{n}.npz").read_bytes()) for n in ("filter", "paths", "controller")
    ] == [3, 2, 1]
    paths, fir = read_paths(folder / "paths.npz"), sfr_ros.load(folder / "filter.npz")
    assert [
        np.abs(each).argmax(axis=0).ravel().tolist()
        for each in (paths.responses, paths.to_targets, paths.to_upstream)
    ] == [[8000, 8001, 8002], [8003], [8004]]
    assert nmse(fir.secondary_paths, paths.to_targets) < -100
    controller, expected = (
        sfr_ros.load(folder / "controller.npz"),
        np.load(folder / "controller_run.npy"),
    )
    drive = reference_stream(controller).process(expected[:, :3], expected[:, 3:4])
    assert nmse(drive, expected[:, 4:]) < -60


def test_version_4_files_open(with_offsets_kept, monkeypatch):
    """A controller with its ceiling, and a run in which the upstream sensor is tapped."""
    # The run was stored by a ceiling that followed the drive equally fast in both weightings.
    monkeypatch.setattr(rules, "_HIGH_DRIVE_SECONDS", rules._DRIVE_SECONDS)
    folder = ROOT / "test" / "version_4"
    controller = sfr_ros.load(folder / "controller.npz")
    expected = np.load(folder / "controller_run.npy")
    drive = reference_stream(controller).process(expected[:, :3], expected[:, 3:4])
    assert nmse(drive, expected[:, 4:]) < -60


def test_version_5_files_open(with_offsets_kept):
    """A controller for a range of poses, and a run with a pose every 100 samples."""
    folder = ROOT / "test" / "version_5"
    stream, expected = (
        reference_stream(sfr_ros.load(folder / "controller.npz")),
        np.load(folder / "controller_run.npy"),
    )
    drive = []
    for block in np.split(expected, len(expected) // 100):
        stream.move(block[0, 5:])
        drive.append(stream.process(block[:, :3], block[:, 3:4]))
    assert nmse(np.vstack(drive), expected[:, 4:5]) < -60


def test_version_6_files_open():
    """Paths and a controller that say how the paths were measured."""
    folder = ROOT / "test" / "version_6"
    for stored in (read_paths(folder / "paths.npz"), sfr_ros.load(folder / "controller.npz")):
        assert stored.origin.codec_rate == 48000
        assert stored.origin.lacks_round_trip


def test_a_damaged_range_of_poses_is_refused(tmp_path):
    arrays = dict(np.load(ROOT / "test" / "version_5" / "controller.npz"))
    for name, value in (
        ("factors", arrays["factors"] + 5),
        ("control_changes", 1e12 * arrays["control_changes"]),
        ("feedback_changes", arrays["feedback_changes"][1:]),
        ("needs_changes", arrays["needs_changes"][:, 0]),
        ("gains", arrays["gains"][1:]),
    ):
        np.savez(tmp_path / "c.npz", **arrays | {name: value})
        with pytest.raises(sfr_ros.SfrError, match="it is corrupt"):
            sfr_ros.load(tmp_path / "c.npz")


@pytest.mark.parametrize("folder", ["version_3", "version_4", "version_5"])
def test_an_old_controller_is_saved_in_the_newest_version_and_plays_the_same(folder, tmp_path):
    old = sfr_ros.load(ROOT / "test" / folder / "controller.npz")
    run = np.load(ROOT / "test" / folder / "controller_run.npy")
    old.save(tmp_path / "c.npz")
    assert version((tmp_path / "c.npz").read_bytes()) == 4
    new = sfr_ros.load(tmp_path / "c.npz")
    assert np.array_equal(played(new.stream(), run), played(old.stream(), run))
    assert np.array_equal(new.expected_attenuation_db, old.expected_attenuation_db)


def test_version_7_files_open():
    """A filter with no loudspeakers, and a controller with no range and no signature."""
    folder = ROOT / "test" / "version_7"
    assert [version((folder / f"{n}.npz").read_bytes()) for n in ("filter", "controller")] == [4, 4]
    fir, controller = (sfr_ros.load(folder / f"{n}.npz") for n in ("filter", "controller"))
    assert np.array_equal(fir.taps, sfr_ros.load(VERSION_1 / "filter.npz").taps)
    run = np.load(ROOT / "test" / "version_3" / "controller_run.npy")
    assert nmse(played(controller.stream(), run), run[:, 4:]) < -40


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_version_8_files_open():
    """A controller with the lean watch. In its run a sensor has failed, and poses begin halfway."""
    folder = ROOT / "test" / "version_8"
    controller, run = (
        sfr_ros.load(folder / "controller.npz"),
        np.load(folder / "controller_run.npy"),
    )
    loop, tracking = controller.loop, controller.tracking
    without_one_watch = (
        replace(controller, loop=loop._replace(leaning=None)),
        replace(controller, tracking=tracking._replace(loud_places=None)),
    )
    errors = [nmse(played(each.stream(), run), run[:, 4:5]) for each in without_one_watch]
    assert nmse(played(controller.stream(), run), run[:, 4:5]) < -40 < min(errors)


def test_a_damaged_controller_file_is_refused(tmp_path):
    content = (ROOT / "test" / "version_4" / "controller.npz").read_bytes()
    arrays = dict(np.load(io.BytesIO(content)))
    for name, value in (
        ("control", 1e12 * arrays["control"]),
        ("watch", arrays["watch"][:, :, :2]),
        ("watch", 0 * arrays["watch"]),
        ("feedback", np.nan * arrays["feedback"]),
        ("estimate", arrays["estimate"][:, :1]),
        ("needs", -arrays["needs"]),
        ("signature", arrays["signature"][1:]),
    ):
        np.savez(tmp_path / "c.npz", **arrays | {name: value})
        with pytest.raises(sfr_ros.SfrError, match="not an sfr_ros controller, or it is corrupt"):
            sfr_ros.load(tmp_path / "c.npz")
