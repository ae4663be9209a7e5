"""What a robot needs: plain numbers, and the array's geometry from tf."""

import numpy as np
import pytest
from helpers import ROOT, TARGETS, nmse, wait, write_rig

pytest.importorskip("rclpy")
from robot_tf import mounts, send  # noqa: E402
from std_msgs.msg import Float32MultiArray  # noqa: E402


def numbers(ros, topic):
    found = []
    ros.node.create_subscription(Float32MultiArray, topic, lambda m: found.append(m.data), 10)
    return found


def test_the_level_and_the_expected_error_are_plain_arrays(ros, tmp_path):
    levels, errors = numbers(ros, "level_db"), numbers(ros, "expected_error_db")
    ros.start_all(write_rig(tmp_path, source__type="simulation", simulation__level=74.0))
    wait(lambda: len(levels) > 10 and errors and max(errors[-1]) < -10, "the measured error", 40)
    assert len(errors[-1]) == len(TARGETS)
    assert np.median(levels[:], axis=0) == pytest.approx([74] * len(TARGETS), abs=1.5)


def test_the_microphones_come_from_tf_and_a_moved_one_gives_a_new_filter(ros):
    pytest.importorskip("tf2_ros", reason="needs tf2_ros")
    filters, output, truth = ros.filters(), ros.listen("pressure"), ros.listen("true_pressure")
    frames, places = ros.listen("mic_frames"), mounts()
    ros.start_all(ROOT / "config" / "urdf_head.yaml")
    ros.status("mic_array", lambda s: "no transform from 'microphone_0' to 'head'" in s["message"])
    send(ros, places)
    wait(lambda: len(output) > 300 and len(truth) > 300, "the estimate", 40)
    assert filters[-1].microphones == pytest.approx(np.array([*places.values()][:6]))
    estimates, truths = (
        {block.first: block.audio for block in each[:]} for each in (output, truth)
    )
    common = sorted(estimates.keys() & truths.keys())[-200:]
    assert nmse(*(np.vstack([each[n] for n in common]) for each in (estimates, truths))) < -8

    send(ros, {"microphone_2": [-0.035, 0.07, 0.03]})
    wait(lambda: filters[-1].microphones[2, 1] == pytest.approx(0.07), "the new filter")
    wait(lambda: frames[-1].positions[2, 1] == pytest.approx(0.07), "the frames' new positions")
