"""What must never be forgotten or played, over DDS."""

import threading

import numpy as np
import pytest
from bodies import EARS, HEADREST
from headrest import SPEAKERS, fan, headrest_filter, measured_paths, noise_at, responses
from helpers import wait, write_rig

from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.formats.stored.paths_file import write_paths

pytest.importorskip("rclpy")
from harness import LATCHED, PointCloud2, cloud, joined  # noqa: E402
from other_driver import OtherDriver  # noqa: E402
from std_msgs.msg import String  # noqa: E402

RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "window": 20, "block_size": 256}
RIG |= {"geometry__motion": [0.0, 0.0]}
ROOM = {"source__type": "simulation", "simulation__field": "room", "simulation__signal": "fan"}


@pytest.fixture
def driver(ros):
    noise = np.hstack(noise_at(20, fan(9)))[8000:]
    running = OtherDriver(ros, HEADREST, SPEAKERS, responses("speakers"), noise)
    yield running
    running.stop()


@pytest.mark.timeout(400)
def test_a_fault_and_restrictions_outlive_settings_and_a_respawn(ros, driver, tmp_path):
    write_paths(tmp_path / "paths.npz", Paths(measured_paths(), None, 8000))
    rig = write_rig(tmp_path, **RIG, paths="paths.npz")
    driver.gains[:] = -1
    selection, control = (
        ros.start("selection", rig, seconds=390),
        [ros.start("control", rig, seconds=390)],
    )

    def state(wanted):
        return ros.status("control", lambda s: s["state"] == wanted, 90)

    def respawn():
        # A status later, the other nodes have heard what this one knows.
        ros.status("control"), ros.status("control")
        control.pop().kill()
        control.append(ros.start("control", rig, seconds=390))
        ros.status("control", lambda s: 0 < int(s["frames"]) < 1e9 and "lead" in s)

    ros.status("control", lambda s: s["level"] == 2 and "inverted" in s["message"], 90)
    driver.gains[:] = 1
    assert ros.set("selection", band=[80.0, 900.0]).successful
    for value in ({"control__enabled": False}, {"control__limit": 0.05}):
        assert ros.set("control", **value).successful
    assert "inverted" in state("off")["message"]
    respawn()
    assert "inverted" in state("off")["message"]
    assert driver.loudest() == 0

    assert ros.set("control", control__enabled=True).successful
    respawn()
    state("cancelling")
    assert 0 < driver.loudest(1) <= np.float32(0.05)

    # A fresh launch starts from the rig file.
    selection.kill(), control.pop().kill()
    ros.start("selection", rig), ros.start("control", rig)
    wait(lambda: driver.played[-1] > 0.06, "the full drive", 90)


def test_the_probe_latches_a_fault_that_no_respawn_or_recorded_note_clears(ros, tmp_path):
    write_paths(tmp_path / "paths.npz", Paths(measured_paths() * (1, -1), None, 8000))
    rig, notes = write_rig(tmp_path, **RIG, **ROOM, paths="paths.npz"), []
    ros.node.create_subscription(String, "control_notes", notes.append, 100)
    nodes, control = ros.start_all(rig), ros.start("control", rig)
    ros.status(
        "control", lambda s: s["state"] == "muted" and "1 seems inverted" in s["message"], 40
    )
    ros.status("mic_array", lambda s: s["paths_check"] in ("failed", "unchecked"))
    bag = ros.node.create_publisher(String, "control_notes", LATCHED)
    for note in notes[:]:
        if "inverted" not in note.data:
            bag.publish(note)
    ros.status("control"), ros.status("control")
    control.kill(), nodes["reconstruction"].kill()
    frames = ros.listen("mic_frames")
    ros.start("reconstruction", rig), ros.start("control", rig)
    status = ros.status(
        "control", lambda s: "round_trip_ms" in s and int(s["frames"]) < len(frames), 40
    )
    assert status["state"] == "muted"
    assert "1 seems inverted" in status["message"]
    assert not joined(frames[:])[:, 8:].any()


def controller(ros, level, ahead=8000, age=0):
    """Answer each frame with a block of drive. ``age`` is how many seconds old its stamps are."""
    publisher, decoder = ros.node.create_publisher(PointCloud2, "drive", 100), CloudDecoder()
    running = threading.Event()
    running.set()

    def answer(raw):
        frame = decoder.decode(raw)
        first = frame.first_sample + ahead
        stamp = frame.time_of(first) - age * 10**9
        if running.is_set():
            publisher.publish(
                cloud(np.full((256, 2), level), first, positions=SPEAKERS, stamp=stamp)
            )

    ros.tap_raw("mic_frames", answer)
    return running


def test_a_replayed_drive_never_plays_a_rival_mutes_and_a_live_one_plays(ros, tmp_path):
    headrest_filter().save(tmp_path / "f.npz")
    frames = ros.listen("mic_frames")
    ros.start("mic_array", write_rig(tmp_path, **RIG, **ROOM, filter_file="f.npz"))

    def played(blocks=40):
        start = len(frames)
        wait(lambda: len(frames) > start + blocks)
        return joined(frames[start:])[:, 8:]

    controller(ros, 0.9, ahead=2048, age=40)
    status = ros.status("mic_array", lambda s: int(s["foreign_drive"]) > 40)
    assert "another run" in status["message"]
    assert status["paths_check"] == "unchecked"
    assert not joined(frames[:])[:, 8:].any()

    controller(ros, 0.25)
    wait(lambda: (frames[-1].audio[:, 8:] == 0.25).all(), "the live drive")
    assert ros.status("mic_array")["paths_check"] == "passed"

    rival = controller(ros, 0.5, ahead=8192)
    ros.status("mic_array", lambda s: "Several nodes publish drive" in s["message"])
    wait(lambda: not frames[-1].audio[:, 8:].any())
    assert not played().any()
    rival.clear()
    wait(lambda: (frames[-1].audio[:, 8:] == 0.25).all(), "the live drive again")
    assert joined(frames[:])[:, 8:].max() < 0.6
