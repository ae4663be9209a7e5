"""The smallest block that the three nodes carry for a minute with no loss."""

import time
from collections.abc import Iterator

import numpy as np
from helpers import DISC, wait, write_rig
from live import bench, latency
from timing import Row, span

_SECONDS = 60


def _run(rate: int, size: int) -> np.ndarray | None:
    """Return each block's latency, or None if one is lost or the stream falls behind."""
    with bench() as ros:
        ends, latencies = [], []
        ros.tap("pressure", lambda b, now: (ends.append(b.end), latencies.append(latency(b, now))))
        settings = {"sample_rate": rate, "block_size": size, "geometry__targets": DISC}
        ros.start_all(write_rig(ros.folder, source__type="simulation", **settings))
        wait(lambda: ends)
        time.sleep(3)
        seen = len(ends)
        for _ in range(_SECONDS):
            time.sleep(1)
            count = len(ends)
            if ends[count - 1] - ends[seen - 1] != size * (count - seen) or latencies[-1] > 0.5:
                return None
        return np.array(latencies[seen:])


def rows() -> Iterator[Row]:
    """Yield the rows."""
    for rate in (8000, 48_000):
        for size in 2 ** np.arange(11):
            if (latencies := _run(rate, int(size))) is not None:
                median, tail = map(span, np.percentile(latencies, [50, 99]))
                result = f"{size} samples; latency {median}, 99th percentile {tail}"
                break
        else:
            result = "none up to 1024 samples"
        yield Row(f"Smallest block with no loss in {_SECONDS} s at {rate} Hz", result)
