"""Following the scene, the targets and the health of the microphones, live."""

import time

import numpy as np
import pytest
import reference
from bodies import EARS
from helpers import RING, ROOT, TARGETS, diffuse, nmse, wait, write_rig

import sfr_ros

pytest.importorskip("rclpy")
from geometry_msgs.msg import Point, Pose, PoseArray  # noqa: E402
from harness import Feed, joined, unbroken  # noqa: E402


def poses(points, frame):
    message = PoseArray(poses=[Pose(position=Point(x=x, y=y, z=z)) for x, y, z in points.tolist()])
    message.header.frame_id = frame
    return message


def test_the_newest_pose_wins_and_another_frame_is_refused(ros, tmp_path):
    output, publisher = ros.listen("pressure"), ros.node.create_publisher(PoseArray, "targets", 10)
    ros.start_all(write_rig(tmp_path, source__type="simulation", frame_id="head_rest"))
    wait(lambda: output and publisher.get_subscription_count())
    start = len(output)
    for step in range(30):
        ears = TARGETS[:2] + (0, step / 1000, 0)
        publisher.publish(poses(ears, "head_rest"))
        wait(lambda n=start + 8 * step: len(output) > n)
    wait(lambda: output[-1].positions.shape == (2, 3) and np.allclose(output[-1].positions, ears))
    publisher.publish(poses(TARGETS, "map"))
    ros.status("selection", lambda s: "'map'" in s["message"] and "'head_rest'" in s["message"])
    assert output[-1].positions == pytest.approx(ears)
    assert unbroken(output[start:])


def test_a_faulty_tracker_is_named_and_the_last_targets_are_kept(ros, tmp_path):
    filters, publisher = ros.filters(), ros.node.create_publisher(PoseArray, "targets", 10)
    ros.start("selection", write_rig(tmp_path, geometry__targets=EARS))
    wait(lambda: filters and publisher.get_subscription_count())
    old = poses(EARS + 0.01, "")
    old.header.stamp.sec = int(time.time()) - 60

    def says(message, words):
        def is_said(status):
            publisher.publish(message)
            return words in status["message"] and status["level"]

        return ros.status("selection", is_said)

    says(poses(0 * EARS, ""), "all zeros")
    says(poses(100 * EARS, ""), "centimetres")
    says(PoseArray(), "no poses")
    says(old, "s old")
    assert len(filters) == 1
    for step in range(1, 7):
        publisher.publish(poses(EARS + step / 100, ""))
        wait(lambda n=step: np.allclose(filters[-1].targets, EARS + n / 100))
    ros.status("selection", lambda s: "tracker has stopped" in s["message"] and s["level"])


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_failed_microphone_is_left_out_and_comes_back(ros, tmp_path, value):
    rig, filters = write_rig(tmp_path), ros.filters()
    ros.start("selection", rig), ros.start("reconstruction", rig)
    feed, good = Feed(ros).connect(), diffuse()[0][:5600]
    wait(lambda: feed.publisher.get_subscription_count() == 2)
    broken = np.where(np.arange(8) == 3, value, good)
    feed.play(broken)
    ros.status(
        "reconstruction", lambda s: "70 of 80" in s["filter"] and s["failed_channels"] == "3"
    )
    assert "channel 3" in ros.status("selection")["message"]
    seven = sfr_ros.design(np.delete(RING, 3, axis=0), TARGETS)
    blocks = feed.play(broken[:640])
    assert (
        nmse(
            joined(blocks)[100:],
            reference.convolve(seven.taps, np.delete(good, 3, axis=1))[100:640],
        )
        < -80
    )
    assert blocks[-1].trusted
    feed.play(good)
    wait(lambda: len(filters[-1].samples) == 80, "the channel to come back")


def test_the_scene_is_learned_and_relearned_when_the_source_jumps(ros, tmp_path):
    pytest.importorskip("rir_generator")
    frames, truth, output = (ros.listen(t) for t in ("mic_frames", "true_pressure", "pressure"))
    room = {"source__type": "simulation", "simulation__field": "room", "block_size": 80}
    ros.start_all(write_rig(tmp_path, adapt=True, window=20, **room))
    paper = sfr_ros.design(RING, TARGETS, window=20)

    def gain():
        """Over the paper's model, in dB, on the latest half second."""
        # DDS finds each topic at another moment, so the three begin at different samples.
        wait(lambda: len(output) > 60 and truth and frames)
        wait(lambda: max(truth[0].first, frames[0].first) <= output[-50].first)
        blocks = output[-50:]
        wait(lambda: min(truth[-1].end, frames[-1].end) >= blocks[-1].end)
        heard, true = (
            joined([b for b in s if blocks[0].first <= b.first < blocks[-1].end])
            for s in (frames, truth)
        )
        if len(true) != 4000:
            return 0
        return nmse(paper.stream().process(heard)[20:], true[20:]) - nmse(
            joined(blocks)[20:], true[20:]
        )

    wait(lambda: gain() > 2, "a gain from learning")
    adopted = int(ros.status("selection")["scenes_adopted"])
    assert ros.set("mic_array", simulation__source=[0.5, 0.5, 2.2]).successful
    jump = len(output)
    ros.status("selection", lambda s: int(s["scenes_adopted"]) > adopted)
    wait(lambda: len(output) > jump + 60 and gain() > 1, "the gain to return")
    assert unbroken(output[10:])


def turned(step):
    """The ears of a head that turns 60° and moves 5 cm in 60 steps."""
    angle = np.radians(step)
    return (step / 1200, 0, 0) + 0.0875 * np.outer([1, -1], [-np.sin(angle), np.cos(angle), 0])


def test_a_turning_head_is_followed_with_no_lost_block(ros, tmp_path):
    output, publisher = ros.listen("pressure"), ros.node.create_publisher(PoseArray, "targets", 10)
    filters = ros.filters()
    ros.start_all(ROOT / "config" / "headrest.yaml")
    wait(lambda: output and publisher.get_subscription_count())
    start = len(output)
    for step in range(61):
        publisher.publish(poses(turned(step), ""))
        wait(lambda n=start + 8 * step: len(output) > n)
    wait(lambda: np.allclose(output[-1].positions, turned(60), atol=1e-6))
    assert wait(lambda: filters[-1].acoustics.propagation.centre == pytest.approx((0.05, 0, 0)))
    assert unbroken(output[start:])


def test_targets_come_from_tf(ros, tmp_path):
    tf2_ros = pytest.importorskip("tf2_ros", reason="needs tf2_ros")
    from geometry_msgs.msg import TransformStamped

    def link(parent, child, y, turn=0.0):
        message = TransformStamped(child_frame_id=child)
        message.header.frame_id, message.header.stamp = parent, ros.node.get_clock().now().to_msg()
        message.transform.translation.y, rotation = y, message.transform.rotation
        rotation.z, rotation.w = np.sin(turn / 2), np.cos(turn / 2)
        return message

    filters, publisher = ros.filters(), ros.node.create_publisher(PoseArray, "targets", 10)
    rig = write_rig(tmp_path, geometry__targets="", target_frames=["left", "right"])
    ros.start("selection", rig)
    ros.status("selection", lambda s: "no transform from 'left' to 'mic_array'" in s["message"])
    static, moving = (
        tf2_ros.StaticTransformBroadcaster(ros.node),
        tf2_ros.TransformBroadcaster(ros.node),
    )
    static.sendTransform([link("head", "left", 0.04), link("head", "right", -0.04)])

    def head_at(y, wanted):
        moving.sendTransform(link("mic_array", "head", y, np.pi / 2))
        return filters and filters[-1].targets == pytest.approx(np.array(wanted), abs=1e-9)

    wait(lambda: head_at(0.01, [[-0.04, 0.01, 0], [0.04, 0.01, 0]]))
    head_at(0.0103, [])
    ros.status("selection", lambda s: "stale" in s["message"])
    assert len(filters) == 1
    assert ros.set("selection", target_frames="").successful
    publisher.publish(poses(np.array([[0.02, 0, 0]]), "head"))
    wait(lambda: head_at(0.0, [[0, 0.02, 0]]))


def test_tf_is_followed_again_after_time_has_jumped_back(ros, tmp_path):
    tf2_ros = pytest.importorskip("tf2_ros", reason="needs tf2_ros")
    from geometry_msgs.msg import TransformStamped

    filters, broadcaster = ros.filters(), tf2_ros.TransformBroadcaster(ros.node)
    ros.start("selection", write_rig(tmp_path, geometry__targets="", target_frames=["ear"]))

    def send(y, seconds_ahead):
        message = TransformStamped(child_frame_id="ear")
        message.header.frame_id, message.transform.translation.y = "mic_array", y
        message.header.stamp = ros.node.get_clock().now().to_msg()
        message.header.stamp.sec += seconds_ahead
        broadcaster.sendTransform(message)
        return True

    ros.status("selection", lambda s: send(0.03, 100) and "in the future" in s["message"])
    assert not filters
    wait(lambda: send(0.01, 0) and filters)
    assert filters[0].targets[0, 1] == pytest.approx(0.01)
