"""A head that moves, through PortAudio on a JACK server whose compiled client plays the room."""

import numpy as np
import pytest
from helpers import ROOT, wait

from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.formats.rig.rig import read_rig

pytest.importorskip("rclpy")
from geometry_msgs.msg import TransformStamped, Vector3  # noqa: E402
from moving_room import MovingRoom  # noqa: E402

pytestmark = [
    pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler"),
    pytest.mark.timeout(400),
]
SMALL_RANGE = {"block_size": 256, "geometry__motion": [0.05, 45.0], "control__window": 128}


def mean_of(text):
    return np.array(text.split(", "), float).mean()


def test_poses_reach_the_callback_and_a_failed_tracker_is_named(ros, jack_server, tmp_path):
    jack_server(16000, 16, "--no-realtime", "--sync", seconds=390)
    rig = read_rig(ROOT / "config" / "broadband.yaml")
    with MovingRoom(ros, tmp_path, rig, ROOT / "config" / "head_movement.csv", 4, 390) as room:
        room.measure_paths(**SMALL_RANGE)
        filters = ros.filters()
        room.start_nodes()
        ros.status("control", lambda s: s["range"] == "being designed", 120)
        ros.status("mic_array", lambda s: s["tracking"] == "tracked", 240)
        tracked = room.quieter_over_a_turn()
        assert tracked > 8
        # The untracked forecast is under 6 dB.
        ros.status("control", lambda s: mean_of(s.get("attenuation_db", "0")) > 7, 60)
        assert len({fir.targets.tobytes() for fir in filters}) > 3

        room.tracker = lambda targets: 0 * targets
        for node in ("mic_array", "selection"):
            ros.status(node, lambda s: "all zeros" in s["message"] and s["level"])
        ros.status("mic_array", lambda s: s["tracking"] == "untracked")
        assert 3 < room.quieter_over_a_turn() < tracked - 2

        room.tracker = lambda targets: targets + (0.2, 0, 0)
        ros.status("mic_array", lambda s: "beyond the range" in s["message"])
        assert abs(room.quieter(room.now + 0.25, room.now + 0.75)) < 0.5
        wait(lambda: abs(room.quieter(room.now, room.now + 0.5)) < 0.1, "silence")

        room.tracker = lambda targets: targets
        room.await_quiet(8)
        room.tracker = lambda targets: targets if room.now % 3 < 0.5 else rig.targets
        ros.status(
            "mic_array", lambda s: "repeats" in s["message"] and s["tracking"] == "untracked"
        )
        room.tracker = None
        ros.status(
            "mic_array", lambda s: "has stopped." in s["message"] and s["tracking"] == "untracked"
        )
        jitter = np.random.default_rng(0)
        room.tracker = lambda _: rig.targets + jitter.normal(0, 0.001, (2, 3))
        ros.status(
            "mic_array", lambda s: "has not moved" in s["message"] and s["tracking"] == "untracked"
        )
        assert ros.status("mic_array")["guard_trips"] == "0"
        assert 0 <= int(ros.status("mic_array")["lean_dip_percent"]) < 50


def test_transforms_reach_the_callback_unless_they_are_stuck(ros, jack_server, tmp_path):
    broadcaster = pytest.importorskip("tf2_ros", reason="needs tf2_ros").TransformBroadcaster(
        ros.node
    )
    frames = ["left_ear", "right_ear"]

    def send_transforms(targets):
        links = [TransformStamped(child_frame_id=frame) for frame in frames]
        for link, (x, y, z) in zip(links, targets.tolist(), strict=True):
            link.header.frame_id, link.header.stamp = (
                "mic_array",
                ros.node.get_clock().now().to_msg(),
            )
            link.transform.translation = Vector3(x=x, y=y, z=z)
        broadcaster.sendTransform(links)

    jack_server(16000, 16, "--no-realtime", "--sync", seconds=390)
    rig = read_rig(ROOT / "config" / "broadband.yaml")
    with MovingRoom(ros, tmp_path, rig, ROOT / "config" / "head_movement.csv", 4, 390) as room:
        room.send, room.tracker = send_transforms, lambda targets: rig.targets
        room.measure_paths(**SMALL_RANGE, target_frames=frames)
        room.start_nodes()
        ros.status(
            "mic_array", lambda s: "repeats" in s["message"] and s["tracking"] == "untracked", 240
        )
        untracked = room.quieter_over_a_turn()

        room.tracker = lambda targets: targets
        ros.status("mic_array", lambda s: s["tracking"] == "tracked")
        assert room.quieter_over_a_turn() > untracked + 2 > 2

        room.tracker = None
        ros.status("mic_array", lambda s: "stale" in s["message"] and s["tracking"] == "untracked")
