"""``reconstruction`` against a plain rclpy relay, at 1000 frames a second."""

import sys
import time
from collections.abc import Iterator

import numpy as np
from helpers import DISC, RING, noise, wait, write_rig
from live import bench, cpu_seconds
from sensor_msgs.msg import PointCloud2
from timing import Row, span, verdict

import sfr_ros
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.util.block import Block

_FRAMES, _ROUNDS = 10_000, 5
#: It computes nothing: it puts each input's header on one ready-made output, and sends that.
_RELAY = """
import rclpy, sys
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2
rclpy.init()
node = rclpy.create_node("relay", namespace=sys.argv[1])
output = deserialize_message(open(sys.argv[2], "rb").read(), PointCloud2)
publisher = node.create_publisher(PointCloud2, "pressure", 512)
def relay(message):
    output.header = message.header
    publisher.publish(output)
node.create_subscription(PointCloud2, "mic_frames", relay, 512)
rclpy.spin(node)
"""


def _measure(ours: bool) -> list[float]:
    """Return the share of a core, and the median and 99th percentile of the round trip."""
    with bench() as ros:
        fir = sfr_ros.design(RING, DISC)
        fir.save(ros.folder / "f.npz")
        template = Block(noise(8, 81), 8000, 0, 0, "array", DISC, fir.variance)
        (ros.folder / "out").write_bytes(CloudEncoder().encode(template))
        if ours:
            node = ros.start("reconstruction", write_rig(ros.folder, filter_file="f.npz"))
        else:
            node = ros.spawn([sys.executable, "-c", _RELAY, ros.namespace, ros.folder / "out"])
        trips: list[int] = []
        ros.tap("pressure", lambda block, now: trips.append(now - block.stamp))
        publisher, encoder = (
            ros.node.create_publisher(PointCloud2, "mic_frames", 512),
            CloudEncoder(),
        )
        wait(publisher.get_subscription_count)
        audio, start = noise(8 * (_FRAMES + 1000)), time.perf_counter()
        for index in range(_FRAMES + 1000):
            if index == 1000:
                used, seen = cpu_seconds(node.pid), len(trips)
            time.sleep(max(start + index / 1000 - time.perf_counter(), 0))
            block = Block(audio[8 * index :][:8], 8000, 8 * index, time.time_ns(), "array", RING)
            publisher.publish(encoder.encode(block))
        wait(lambda: len(trips) >= seen + _FRAMES)
        share = (cpu_seconds(node.pid) - used) / (_FRAMES / 1000)
        node.kill()
        return [share, *np.percentile(trips[seen:], [50, 99]) / 1e9]


def rows() -> Iterator[Row]:
    """Yield the rows."""
    rounds = np.array([[_measure(True), _measure(False)] for _ in range(_ROUNDS)])
    ours, relay = np.median(rounds, axis=0)
    shares, medians, tails = (rounds[:, 0] / rounds[:, 1]).T
    result = f"{ours[0] / relay[0]:.2f}× ({ours[0]:.2f} against {relay[0]:.2f} of a core)"
    work = "CPU of `reconstruction` against a relay, 1000 frames a second"
    yield Row(work, result, "0.5× at most", verdict(shares <= 0.5))
    result = f"{span(ours[1])} against {span(relay[1])}"
    yield Row("Median latency", result, "no higher", verdict(medians <= 1))
    result = f"{span(ours[2])} against {span(relay[2])}"
    yield Row("99th-percentile latency", result, "1.25× at most", verdict(tails <= 1.25))
