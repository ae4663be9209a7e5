"""Freed memory goes back to the system. None of this needs ROS."""

import mmap
import os
import platform
import queue
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, wait

from sfr_ros.util.worker import Worker

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's malloc")

#: Its job frees 100 MB of small pieces beneath one that stays, so glibc cannot shrink the heap.
_LITTERING_JOBS = """
import os
from sfr_ros.util.worker import serve_jobs
class Jobs:
    def litter(self):
        pieces = [b"x" * 10_000 for _ in range(10_000)]
        self.kept = pieces[-1]
        return os.getpid(), int(open("/proc/self/statm").read().split()[1])
serve_jobs(Jobs(), "")
"""
#: A thread frees 20 MB twice. It prints how many bytes of that the process still holds.
_LARGE_ARRAYS = """
import mmap, threading
from sfr_ros.util.children import keep_no_large_arrays, return_freed_memory
def size():
    return mmap.PAGESIZE * int(open("/proc/self/statm").read().split()[1])
def work():
    before = size()
    for _ in range(2):
        bytearray(20_000_000)
    return_freed_memory()
    print(size() - before)
keep_no_large_arrays()
threading.Thread(target=work).start()
"""


def resident_pages(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1])


@pytest.fixture
def worker(tmp_path, monkeypatch):
    (tmp_path / "littering_jobs.py").write_text(_LITTERING_JOBS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    worker = Worker(lambda callback: callback(), "littering_jobs")
    yield worker
    worker.close()


def test_an_idle_worker_hands_back_what_its_job_freed(worker):
    answers = queue.SimpleQueue()
    worker.submit("litter", (), lambda result, error: answers.put(result))
    pid, pages_at_work = answers.get(timeout=60)
    wait(lambda: resident_pages(pid) < pages_at_work / 2, "the worker to shrink", 10)


def test_the_node_of_an_idle_worker_hands_back_what_it_freed(worker):
    pieces = [b"x" * 10_000 for _ in range(10_000)]
    del pieces[:-1]
    half_of_them = 50_000_000 / mmap.PAGESIZE
    before = resident_pages("self")
    worker.submit("litter", (), lambda result, error: None)
    wait(lambda: resident_pages("self") < before - half_of_them, "this process to shrink")


def test_a_thread_keeps_no_large_array():
    command = [sys.executable, "-c", _LARGE_ARRAYS]
    kept_bytes = int(subprocess.check_output(command, cwd=ROOT, timeout=60))
    assert kept_bytes < 2_000_000
