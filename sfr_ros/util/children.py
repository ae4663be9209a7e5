"""Setting up this process and its children. Imports nothing heavy."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from sfr_ros.util.errors import SfrError

#: A child started in this folder imports this very copy of the package.
IMPORT_ROOT = Path(__file__).parents[2]
_PR_SET_PDEATHSIG = 1
#: Their place in /proc/PID/stat, counted from after the name.
_USER_AND_SYSTEM_TIME = slice(11, 13)
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
#: More than a block's arrays need.
_KEPT_BYTES = 2**24
#: An array of this size is rare enough to be paged in each time.
_LARGE_BYTES = 2**20
#: A frame may wait this long for a slow thread. With shorter turns, moving targets lag.
_TURN_SECONDS = 0.0003
#: Longer than the work on one frame.
_PAUSE_SECONDS = 0.0003


def limit_blas_threads() -> None:
    """Keep BLAS to one thread, here if NumPy is not imported yet, and in children.

    Its idle threads spin, and the products here are too small to gain from them.
    """
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def keep_freed_memory() -> None:
    """Have glibc keep what NumPy frees. Otherwise each block's arrays are paged in anew."""
    _tune_heap(largest_array=_KEPT_BYTES, most_spare=_KEPT_BYTES)


def keep_no_large_arrays() -> None:
    """Have glibc hand back each large array as it is freed.

    Otherwise each thread keeps up to twice the largest so far, which ``malloc_trim`` cannot reach.
    """
    _tune_heap(largest_array=_LARGE_BYTES, most_spare=2 * _LARGE_BYTES)


def _tune_heap(largest_array: int, most_spare: int) -> None:
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(_M_MMAP_THRESHOLD, largest_array)
        tune(_M_TRIM_THRESHOLD, most_spare)


def return_freed_memory() -> None:
    """Have glibc hand back what has been freed. Otherwise it keeps as much as chance decides."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def switch_threads_often() -> None:
    """Have a thread wait 0.2 ms for the interpreter at most, where the default is 5 ms."""
    sys.setswitchinterval(0.0002)


def give_way_often() -> None:
    """Have the calling thread pause between its calls, after each 0.3 ms of work.

    Linux often wakes a stream's thread on the same core, where it would wait for several
    milliseconds. A low priority is no cure: a starved thread may hold the interpreter's lock.
    """
    due = 0.0

    def pause_if_due(*_: object) -> None:
        nonlocal due
        if time.monotonic() > due:
            time.sleep(_PAUSE_SECONDS)
            due = time.monotonic() + _TURN_SECONDS

    sys.setprofile(pause_if_due)


def keep_dds_local(domain: str = "") -> None:
    """Keep DDS on this machine, here and in children, in ``domain`` or else one of its own."""
    os.environ["ROS_DOMAIN_ID"] = domain or str(1 + os.getpid() % 100)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    else:
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"


def die_with_parent() -> None:
    """Have Linux kill this process when its parent dies, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Child:
    """A module of this package, run as a child process at the other end of ``connection``.

    It dies with the thread that starts it, and leaves Ctrl-C to its parent.
    """

    def __init__(self, module: str) -> None:
        self.connection, theirs = Pipe()
        # The child inherits the mask, so not even its start-up can be interrupted.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            command = [sys.executable, "-m", module, str(theirs.fileno())]
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()], cwd=IMPORT_ROOT)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()

    @property
    def alive(self) -> bool:
        """Whether it still runs."""
        return self._process.poll() is None

    @property
    def processor_ticks(self) -> int | None:
        """How much processor time it has used, where the system tells."""
        try:
            fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(") ")[2].split()
        except OSError:
            return None
        return sum(map(int, fields[_USER_AND_SYSTEM_TIME]))

    def kill(self, after: float = 0.0) -> None:
        """End it, whatever it is doing, unless it ends by itself within ``after`` seconds."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(after)
        self._process.kill()
        self._process.wait()

    @staticmethod
    def serve(main: Callable[[Connection], None]) -> None:
        """In the child: run ``main`` until the parent goes. An ``SfrError`` is sent to it."""
        die_with_parent()
        threading.excepthook = _end_with_thread
        connection = Connection(int(sys.argv[1]))
        with contextlib.suppress(EOFError, OSError):
            try:
                main(connection)
            except SfrError as error:
                connection.send(error)
        os._exit(0)


def _end_with_thread(failure: Any) -> None:
    """A child that has lost a thread ends, so that its parent notices."""
    traceback.print_exception(failure.exc_value)
    os._exit(1)
