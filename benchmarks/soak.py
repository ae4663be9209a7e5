"""Run the nodes for a long time, with a change of geometry every 5 s, among other nodes."""

import argparse
import itertools
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

from run import prepare

_VISITORS = 200
_VISITOR = """
import rclpy
rclpy.init()
node = rclpy.create_node("visitor")
rclpy.spin_once(node, timeout_sec=0.3)
node.destroy_node()
rclpy.shutdown()
"""


def visit(seconds: float) -> None:
    """Start and stop other nodes in turn, spread over ``seconds``."""
    start = time.monotonic()
    for number in range(_VISITORS):
        time.sleep(max(start + number * seconds / _VISITORS - time.monotonic(), 0))
        subprocess.run([sys.executable, "-c", _VISITOR], check=True, timeout=60)


def resident(pids: list[int]) -> list[float]:
    """Return the resident memory of each process, in MiB."""
    texts = [Path(f"/proc/{pid}/status").read_text() for pid in pids]
    return [int(re.findall(r"VmRSS:\s*(\d+)", text)[0]) / 1024 for text in texts]


def main() -> int:
    """Fail if a block is lost, or if a process grows by 5% after the first minute."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=20, choices=range(2, 1441), metavar="N")
    text = "use config/fastdds_local.xml, which has no shared memory"
    parser.add_argument("--udp", action="store_true", help=text)
    minutes = (arguments := parser.parse_args()).minutes
    prepare()
    if arguments.udp:
        profile = Path(__file__).resolve().parents[1] / "config" / "fastdds_local.xml"
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SYSTEM_DEFAULT"
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(profile)
    from helpers import wait, write_rig
    from live import bench

    from sfr_ros.util.block import Block

    with bench() as ros:
        ends, counts, arrivals = [], [], []

        def take(block: Block, now: int) -> None:
            arrivals.append(now / 1e9)
            counts.append(block.audio.shape[1])
            ends.append(block.end)

        ros.tap("pressure", take)
        rig = write_rig(ros.folder, source__type="simulation", budget=40, block_size=32)
        nodes = ros.start_all(rig, seconds=60 * minutes + 120)
        wait(lambda: len(ends) > 250)
        pids = {name: node.pid for name, node in nodes.items()}
        pids["design worker"] = nodes["selection"].children()[0]
        seen, start = len(ends), time.monotonic()
        visits = threading.Thread(target=visit, args=(60 * minutes - 10,))
        visits.start()
        for change in range(12 * minutes):
            if change == 12:
                early = resident(list(pids.values()))
            count = 20 + 7 * change % 61
            values = {"geometry__targets": f"circle({count}, 0.04)"}
            values["geometry__microphones"] = f"circle(8, {0.09 + change % 20 / 1000})"
            assert ros.set("selection", **values).successful
            wait(lambda n=count: counts[-1] == n, "the new targets")
            time.sleep(max(start + 5 * (change + 1) - time.monotonic(), 0))
        visits.join()
        late, blocks = resident(list(pids.values())), len(ends)
    lost = (ends[blocks - 1] - ends[seen - 1]) // 32 - (blocks - seen)
    print(f"{minutes} minutes, {12 * minutes} changes, {blocks - seen} blocks, {lost} lost")
    stalls = sorted(b - a for a, b in itertools.pairwise(arrivals[seen:blocks]))
    long = sum(stall > 0.3 for stall in stalls)
    print(f"{_VISITORS} other nodes: longest stall {1e3 * stalls[-1]:.0f} ms, {long} over 300 ms")
    for name, a, b in zip(pids, early, late, strict=True):
        print(f"{name}: {a:.1f} to {b:.1f} MiB ({100 * (b / a - 1):+.1f}%)")
    return int(lost != 0 or any(b >= 1.05 * a for a, b in zip(early, late, strict=True)))


if __name__ == "__main__":
    sys.exit(main())
