"""What a node's own housekeeping may cost: the first warning, and an idle worker's memory."""

import os
import platform
import queue
import sys

import pytest

from sfr_ros.ros.runtime.worker import Worker

pytest.importorskip("rclpy")
from harness import wait  # noqa: E402

_TWO_WARNINGS = """
import os, sys, rclpy
from sfr_ros.ros.runtime.diagnostics import Diagnostics
rclpy.init()
health = Diagnostics(rclpy.create_node("warner", namespace=sys.argv[1]), "warner").health
for kind in ("first", "second"):
    calls = []
    sys.setprofile(lambda *_: calls.append(None))
    health.event(kind, "A gap.")
    sys.setprofile(None)
    print("calls", len(calls), flush=True)
os._exit(0)
"""
#: Its job frees 100 MB of small pieces beneath one that stays, so glibc cannot shrink the heap.
_LITTERING_JOBS = """
import os
from sfr_ros.ros.runtime.worker import serve_jobs
class Jobs:
    def litter(self):
        pieces = [b"x" * 10_000 for _ in range(10_000)]
        self.kept = pieces[-1]
        return os.getpid(), int(open("/proc/self/statm").read().split()[1])
serve_jobs(Jobs(), "")
"""


def test_the_first_warning_is_little_more_work_than_the_next(ros):
    child = ros.spawn([sys.executable, "-c", _TWO_WARNINGS, ros.namespace])
    assert child.ended(60) == 0
    lines = child.log.splitlines()
    first, second = (int(line.split()[1]) for line in lines if line.startswith("calls "))
    assert first < 3 * second


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has malloc_trim")
def test_an_idle_worker_hands_back_what_its_job_freed(tmp_path, monkeypatch):
    (tmp_path / "littering_jobs.py").write_text(_LITTERING_JOBS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    answers = queue.SimpleQueue()
    worker = Worker(lambda callback: callback(), "littering_jobs")
    try:
        worker.submit("litter", (), lambda result, error: answers.put(result))
        pid, pages_at_work = answers.get(timeout=60)

        def has_shrunk():
            with open(f"/proc/{pid}/statm") as file:
                return int(file.read().split()[1]) < pages_at_work / 2

        wait(has_shrunk, "the worker to shrink", 10)
    finally:
        worker.close()
