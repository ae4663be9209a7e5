"""What a bag of every topic does to running nodes, and what replay does to their clocks."""

import math

import numpy as np
import pytest
import yaml
from audio_drivers import write_bag
from helpers import RING, ROOT, TARGETS, diffuse, wait, write_rig

import sfr_ros
from sfr_ros.estimator.filter import encode_filter
from sfr_ros.formats.stored.filter_file import decode_filter
from sfr_ros.nodes.runtime.health import Health
from sfr_ros.nodes.runtime.stream_monitor import StreamMonitor
from sfr_ros.util.block import Block

pytest.importorskip("rclpy")
from harness import LATCHED, PointCloud2  # noqa: E402
from std_msgs.msg import UInt8MultiArray  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402


def test_the_running_selection_wins_over_a_recorded_one(ros, tmp_path):
    rig, recorded = write_rig(tmp_path), []
    recorder = ros.node.create_subscription(UInt8MultiArray, "filter", recorded.append, LATCHED)
    first = [ros.start(name, rig) for name in ("selection", "reconstruction")]
    assert ros.set("selection", window=4).successful
    wait(lambda: recorded and decode_filter(bytes(recorded[-1].data))[0].window == 4)
    for node in first:
        node.signal(2)
    for node in first:
        node.ended()
    wait(lambda: not ros.node.count_publishers(f"{ros.namespace}/filter"))

    # With no selection, the recorded filter is taken. A new selection then replaces it.
    ros.withdraw(recorder)
    player = ros.node.create_publisher(UInt8MultiArray, "filter", LATCHED)
    ros.node.create_publisher(PointCloud2, "pressure", 1)
    player.publish(recorded[-1])
    ros.start("reconstruction", rig)
    ros.status(
        "reconstruction", lambda s: "32 of 32" in s["filter"] and "pressure too" in s["message"]
    )
    ros.start("selection", rig)
    ros.status("reconstruction", lambda s: "80 of 80" in s["filter"])
    player.publish(recorded[-1])
    status = ros.status("reconstruction", lambda s: "Ignored a recorded filter" in s["message"])
    assert "80 of 80" in status["filter"]
    player.publish(UInt8MultiArray(data=encode_filter(sfr_ros.design(RING, TARGETS, window=2))))
    ros.status("reconstruction", lambda s: "16 of 16" in s["filter"])


def monitored(*latencies):
    """Return diagnostics after frames with these latencies in seconds. None is no clock."""
    health = Health(lambda level, text: None)
    monitor = StreamMonitor(health)
    for index, latency in enumerate(latencies):
        block = Block(np.zeros((32, 1)), 8000, 32 * index, 10**12)
        monitor.admit(
            block, 0 if latency is None else block.time_of(block.end) + int(latency * 1e9)
        )
    return monitor.report(None)["latency_ms"], health.status()[1]


def test_latency_is_never_negative_nor_against_another_clock():
    assert monitored(None, -0.3, -0.008) == (0, "OK")
    assert monitored(0.01, 0.51) == (510, "Frames are late, by 500 ms.")
    for latency, message in ((None, "OK"), (3e7, "OK"), (-10, "Stamps are ahead")):
        found = monitored(latency)
        assert math.isnan(found[0])
        assert found[1].startswith(message)


def test_a_missing_clock_is_named_and_a_bag_is_timed_as_it_plays(ros, tmp_path):
    write_bag(tmp_path / "bag", "AudioFrame", diffuse()[0], 8000)
    rig = write_rig(tmp_path, source__type="bag", source__path="bag", source__delay=0)
    ros.start("mic_array", rig), ros.start("reconstruction", rig, "-p", "use_sim_time:=true")
    ros.status("mic_array", lambda s: s["frames"] != "0" and float(s["latency_ms"]) < 1000)
    status = ros.status("reconstruction", lambda s: s["frames"] != "0")
    assert (status["latency_ms"], status["level"], "/clock" in status["message"]) == (
        "nan",
        1,
        True,
    )


def test_the_recorders_overrides_match_the_streams():
    from sfr_ros.nodes.runtime.subscriptions import STREAM_DEPTH

    overrides = yaml.safe_load((ROOT / "config" / "record_qos.yaml").read_text())
    assert overrides["/mic_frames"]["depth"] == overrides["/pressure"]["depth"] == STREAM_DEPTH


def test_a_filter_that_comes_before_its_publisher_is_discovered_is_taken(ros, tmp_path):
    """Here the publisher that the filter names really is made later."""
    ros.start("reconstruction", write_rig(tmp_path))
    early = ros.node.create_publisher(UInt8MultiArray, "filter", LATCHED)
    # With this service, the probe looks like a running selection.
    ros.node.create_service(Trigger, "~/recompute", lambda _, response: response)
    wait(early.get_subscription_count)
    ros.status("reconstruction"), ros.status("reconstruction")
    [own] = ros.node.get_publishers_info_by_topic(early.topic_name)
    gid = bytes(own.endpoint_gid)
    # DDS numbers a participant's entities in order.
    senders = [
        (gid[:12] + (int.from_bytes(gid[12:15], "big") + n).to_bytes(3, "big") + gid[15:]).hex()
        for n in range(1, 9)
    ]
    lineage = {"senders": senders, "serial": 1}
    early.publish(UInt8MultiArray(data=encode_filter(sfr_ros.design(RING, TARGETS), lineage)))
    assert ros.status("reconstruction")["filter"] == "0"
    ros.node.create_publisher(UInt8MultiArray, "filter", LATCHED)
    ros.status("reconstruction", lambda s: "80 of 80" in s["filter"])
