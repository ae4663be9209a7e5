"""Run the nodes for a long time, with a change of geometry every 5 s."""

import argparse
import re
import sys
import time
from pathlib import Path

from run import prepare


def resident(pids: list[int]) -> list[float]:
    """Return the resident memory of each process, in MiB."""
    texts = [Path(f"/proc/{pid}/status").read_text() for pid in pids]
    return [int(re.findall(r"VmRSS:\s*(\d+)", text)[0]) / 1024 for text in texts]


def main() -> int:
    """Fail if a block is lost, or if a process grows by 5% after the first minute."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=20, choices=range(2, 1441), metavar="N")
    minutes = parser.parse_args().minutes
    prepare()
    from harness import wait
    from helpers import write_rig
    from live import bench

    with bench() as ros:
        ends, counts = [], []
        ros.tap("pressure", lambda b, _: (ends.append(b.end), counts.append(b.audio.shape[1])))
        rig = write_rig(ros.folder, source__type="simulation", budget=40, block_size=32)
        nodes = ros.start_all(rig, seconds=60 * minutes + 120)
        wait(lambda: len(ends) > 250)
        pids = {name: node.pid for name, node in nodes.items()}
        pids["design worker"] = nodes["selection"].children()[0]
        seen, start = len(ends), time.monotonic()
        for change in range(12 * minutes):
            if change == 12:
                early = resident(list(pids.values()))
            count = 20 + 7 * change % 61
            values = {"geometry__targets": f"circle({count}, 0.04)"}
            values["geometry__microphones"] = f"circle(8, {0.09 + change % 20 / 1000})"
            assert ros.set("selection", **values).successful
            wait(lambda n=count: counts[-1] == n, "the new targets")
            time.sleep(max(start + 5 * (change + 1) - time.monotonic(), 0))
        late, blocks = resident(list(pids.values())), len(ends)
    lost = (ends[blocks - 1] - ends[seen - 1]) // 32 - (blocks - seen)
    print(f"{minutes} minutes, {12 * minutes} changes, {blocks - seen} blocks, {lost} lost")
    for name, a, b in zip(pids, early, late, strict=True):
        print(f"{name}: {a:.1f} to {b:.1f} MiB ({100 * (b / a - 1):+.1f}%)")
    return int(lost != 0 or any(b >= 1.05 * a for a, b in zip(early, late, strict=True)))


if __name__ == "__main__":
    sys.exit(main())
