"""Bad frames, bad filters and slow neighbours, against a real reconstruction process."""

import array
import os
import signal
import sys
import time

import numpy as np
import pytest
import reference
from filter_files import edited
from helpers import RING, TARGETS, diffuse, nmse, noise, wait, write_rig

import sfr_ros
from sfr_ros.estimator.filter import encode_filter

pytest.importorskip("rclpy")
from harness import LATCHED, Feed, Probe, cloud, joined, missing_samples, unbroken  # noqa: E402
from sensor_msgs.msg import PointCloud2  # noqa: E402
from std_msgs.msg import UInt8MultiArray  # noqa: E402

FIR = sfr_ros.design(RING, TARGETS)
AUDIO = noise(320)
EXPECTED = reference.convolve(FIR.taps, AUDIO)
PAUSED = {"source__type": "simulation", "source__paused": True}


def start(ros):
    filters = ros.node.create_publisher(UInt8MultiArray, "filter", LATCHED)
    filters.publish(UInt8MultiArray(data=array.array("B", encode_filter(FIR))))
    node = ros.start("reconstruction")
    return node, Feed(ros).connect(), filters


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One process meets all the bad frames in turn."""
    with Probe("/faults", tmp_path_factory.mktemp("faults")) as ros:
        yield ros, *start(ros)


def assert_recovers(feed):
    """Good data gives trusted, exact output from one window on."""
    blocks = feed.play(AUDIO, size=10)
    assert nmse(joined(blocks)[9:], EXPECTED[9:]) < -80
    assert all(block.trusted for block in blocks[1:])
    assert all(np.isfinite(block.audio).all() for block in feed.output)
    return blocks


def changed(message, **fields):
    for name, value in fields.items():
        setattr(message, name, value)
    return message


BAD = {
    "empty": lambda n: [PointCloud2(), cloud(AUDIO[:0], n)],
    "truncated": lambda n: [changed(cloud(AUDIO[:32], n), data=array.array("B", bytes(99)))],
    "missing_field": lambda n: [
        cloud(AUDIO[:32], n, omit=name) for name in ("first_sample", "pressure", "x")
    ],
    "wrong_rate": lambda n: [cloud(AUDIO[:32], n, rate=16000)],
    "wrong_channels": lambda n: [cloud(AUDIO[:32, :7], n, positions=RING[:7])],
    "too_large": lambda n: [cloud(np.zeros((70_000, 1)), n, positions=RING[:1])],
    "malformed": lambda n: [
        cloud(AUDIO[:32], float("nan"), stamp=0),
        changed(cloud(AUDIO[:32], n), height=2),
        changed(cloud(AUDIO[:32], n), point_step=16),
    ],
}


@pytest.mark.parametrize("kind", BAD)
def test_an_unusable_frame_is_dropped_counted_and_named(shared, kind):
    ros, _, feed, _ = shared
    messages, before = BAD[kind](feed.next), len(feed.output)
    for message in messages:
        feed.publisher.publish(message)
    feed.next += 32
    blocks = assert_recovers(feed)
    assert not blocks[0].trusted
    assert len(feed.output) == before + len(blocks)
    assert ros.status("reconstruction", lambda s: s[kind] == str(len(messages)))["level"] == 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -3e38])
def test_corrupt_samples_give_finite_output_that_is_marked(shared, value):
    ros, _, feed, _ = shared
    audio = AUDIO[:32].copy()
    audio[-1, 6] = value
    assert not feed.play(audio)[0].trusted
    assert not assert_recovers(feed)[0].trusted
    ros.status("reconstruction", lambda s: s["non_finite"] != "0" and "channel 6" in s["message"])


def test_byte_order_padding_and_block_size_change_nothing(shared):
    ros, _, feed, _ = shared
    parts = [
        (AUDIO[:7], {"order": ">"}),
        (AUDIO[7:8], {"pad": 3}),
        (AUDIO[8:], {"order": ">", "pad": 8}),
    ]
    feed.play(np.zeros((32, 8)))
    blocks = [feed.play(part, len(part), **options)[0] for part, options in parts]
    assert nmse(joined(blocks), EXPECTED) < -80
    ros.status(
        "reconstruction",
        lambda s: all(s[k] != "0" for k in ("block_size_changes", "big_endian", "padded")),
    )


def test_lost_repeated_and_reordered_frames(ros):
    node, feed, _ = start(ros)
    before = ros.status("reconstruction")
    first = feed.next
    for index in [0, 1, 1, 2, 4, 3, 5, 2, 6, 7, 8, 9] + [9] * 100:
        feed.publisher.publish(cloud(AUDIO[32 * index :][:32], first + 32 * index))
    feed.next += 320
    status = ros.status("reconstruction", lambda s: s["repeated"] == "102")
    assert (status["out_of_order"], int(status["lost_samples"]) - int(before["lost_samples"])) == (
        "1",
        32,
    )
    assert [(b.first - first) // 32 for b in feed.output] == [0, 1, 2, 4, 5, 6, 7, 8, 9]
    for block in feed.output:
        assert block.trusted == (block.first - first != 128)
        assert (nmse(block.audio, EXPECTED[block.first - first :][:32]) < -80) == block.trusted
    assert node.log.count("repeated frame") == 1


def test_a_late_frame_keeps_its_stamp_and_is_named(ros):
    _, feed, _ = start(ros)
    before = int(ros.status("reconstruction")["late"])
    feed.play(AUDIO[:32], stamp=time.time_ns())
    old = time.time_ns() - 10**9
    assert feed.play(AUDIO[:32], stamp=old)[0].stamp == old
    ros.status("reconstruction", lambda s: int(s["late"]) > before and "late" in s["message"])


def test_two_publishers_are_named_and_their_mix_is_not_trusted(ros):
    _, feed, _ = start(ros)
    rival = ros.node.create_publisher(PointCloud2, "mic_frames", 100)
    ros.status("reconstruction", lambda s: "2 publishers" in s["message"])
    rival.publish(cloud(-AUDIO[:32], feed.next))
    feed.play(AUDIO[:32])
    ros.status("reconstruction", lambda s: s["repeated"] == "1")
    assert not any(block.trusted for block in feed.play(AUDIO))
    ros.withdraw(rival)
    feed.play(noise(8000), 400)
    assert_recovers(feed)


def test_output_that_rests_on_a_dead_channel_is_not_trusted(ros):
    _, feed, _ = start(ros)
    audio = np.clip(noise(6400) * [1, 1, 0, 1, 1, 9, 1, 1], -5, 5)
    assert not feed.play(audio, 160)[-1].trusted
    status = ros.status("reconstruction", lambda s: "Dead or non-finite: channel 2" in s["message"])
    assert status["clipped_channels"] == "5"


def test_bad_filters_are_refused_and_the_old_one_runs_on(ros, tmp_path):
    _, feed, filters = start(ros)
    for count, (content, reason) in enumerate(
        [(b"\x80\x04junk", "corrupt"), (edited({"version": 3}), "version 3")], 1
    ):
        filters.publish(UInt8MultiArray(data=array.array("B", content)))
        status = ros.status("reconstruction", lambda s, n=count: s["refused_filters"] == str(n))
        assert reason in status["message"]
        (tmp_path / "bad.npz").write_bytes(content)
        assert reason in ros.set("reconstruction", filter_file=str(tmp_path / "bad.npz")).reason
        assert_recovers(feed)


STALLER = """
import rclpy, sys, threading
from sensor_msgs.msg import PointCloud2
def hear(_):
    print("heard", flush=True)
    if sys.argv[2] == "hung":
        threading.Event().wait()
rclpy.init()
node = rclpy.create_node("stalled", namespace=sys.argv[1])
node.create_subscription(PointCloud2, "pressure", hear, 10)
rclpy.spin(node)
"""


def test_a_stalled_subscriber_does_not_stall_the_stream(ros, tmp_path):
    output = ros.listen("pressure")
    ros.start_all(write_rig(tmp_path, geometry__targets="disc(0.05, 0.01)", **PAUSED))
    ros.play_from_pause("reconstruction")

    def subscriber(kind):
        staller = ros.spawn([sys.executable, "-c", STALLER, ros.namespace, kind])
        wait(lambda: "heard" in staller.log, "the subscriber")
        return staller

    def outlast():
        # More than a publisher queues.
        end = len(output) + 640
        wait(lambda: len(output) > end, "the stream to go on")

    hung = subscriber("hung")
    outlast()
    assert unbroken(output[:])
    # They start first: a process that takes over a killed one's Fast DDS port may hear nothing.
    others = [subscriber("frozen") for _ in range(3)]
    hung.kill()
    # What each pins in the sender's shared memory stays there, so the later ones are worse.
    for staller in others:
        staller.signal(signal.SIGSTOP)
        outlast()
        staller.kill()
    # One that freezes inside a lock of Fast DDS costs the node some input. Nothing else may go.
    ros.pause_and_drain(output)
    assert int(ros.status("reconstruction")["lost_samples"]) == missing_samples(output)


OVERLOADED = """
import ctypes, os, sys, threading
from sfr_ros.nodes import main
def overload(pipe):
    with open(pipe, "rb") as file:
        # A PyDLL keeps Python's lock during the call, as a long computation would.
        ctypes.PyDLL(None).read(file.fileno(), ctypes.create_string_buffer(1), 1)
threading.Thread(target=overload, args=[sys.argv.pop(1)], daemon=True).start()
main.reconstruction()
"""


def test_after_an_overload_latency_returns_and_the_loss_is_reported(ros, tmp_path):
    frames, output = ros.listen("mic_frames"), ros.listen("pressure")
    rig, pipe = write_rig(tmp_path, **PAUSED), tmp_path / "pipe"
    os.mkfifo(pipe)
    arguments = ["--ros-args", "-r", f"__ns:={ros.namespace}"]
    ros.spawn([sys.executable, "-c", OVERLOADED, pipe, *arguments])
    ros.start("selection", rig), ros.start("mic_array", rig)
    ros.play_from_pause("reconstruction")
    wait(lambda: output)
    with open(pipe, "wb"):
        start = len(frames)
        wait(lambda: len(frames) > start + 1024)
    ros.status("reconstruction", lambda s: s["late"] != "0" and s["lost_samples"] != "0")
    ros.status("reconstruction", lambda s: float(s["latency_ms"]) < 100)
    ros.pause_and_drain(output)
    assert int(ros.status("reconstruction")["lost_samples"]) == missing_samples(output) > 0


def test_silence_an_offset_noise_and_a_wrong_order_are_named(ros):
    _, feed, _ = start(ros)
    levels, sound = ros.listen("pressure_level"), diffuse()[0][:9600]

    def named(audio, text, times=1):
        blocks = feed.play(np.tile(audio, (times, 1)), 160)
        ros.status("reconstruction", lambda s: text in s["message"])
        return blocks

    assert not any(block.trusted for block in named(0 * sound, "All microphones are silent"))
    assert named(sound + 3, "DC offset on channels 0, 1")[-1].trusted
    assert levels[-1].level == pytest.approx(74, abs=2)
    hiss = noise(9600, seed=4)
    assert not named(sound + 9 * hiss * (np.arange(8) == 2), "Noisy: channel 2")[-1].trusted
    feed.play(sound, 160)
    named(sound + 0.1 * hiss * (np.arange(8) == 6), "Noisy: channel 6", 5)
    named(sound[:, [0, 4, 2, 3, 1, 5, 6, 7]], "order [0, 4, 2, 3, 1, 5, 6, 7]", 5)


@pytest.mark.parametrize("index", [None, 1], ids=["whole", "a slice"])
def test_the_expected_error_follows_the_sound(ros, tmp_path, index):
    FIR.save(tmp_path / "f.npz")
    sliced = {} if index is None else {"slice__count": 3, "slice__index": index}
    node = ros.start("reconstruction", write_rig(tmp_path, filter_file="f.npz", **sliced))
    feed, levels, sound = Feed(ros).connect(), ros.listen("pressure_level"), diffuse()[0][:8000]
    first = feed.play(sound, 160)[0]
    assert (first.expected_error == 1).all()
    ros.status("reconstruction", lambda s: s["expected_error_db"] != "0")
    last = feed.play(sound[:160])[-1]
    expected = FIR.expected_error(sound)[slice(None) if index is None else [index]]
    assert 10 * np.log10(last.expected_error.ravel() / expected) == pytest.approx(0, abs=2)
    loud = sound + np.sin(2 * np.pi * 2500 * (np.arange(8000)[:, None] / 8000 - RING[:, 0] / 343))
    feed.play(np.tile(loud, (3, 1)), 160)
    ros.status("reconstruction", lambda s: "no better than silence at target" in s["message"])
    wait(lambda: "Expected error: " in node.log, "the log")
    wait(lambda: feed.play(loud[:1600], 160)[-1].expected_error.min() > 0.3, "the field")
    wait(lambda: levels[-1].expected_error.min() > -6, "pressure_level")
