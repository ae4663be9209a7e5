"""Twenty minutes of noise control at 48 kHz and 64 frames, beside a callback that is empty.

The empty one has a server of its own at the same time, so both meet the same machine.
"""

import os
import sys
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from bench_callback import machine_room
from compiled_room import CompiledRoom
from exported import compile_c
from harness import Child
from helpers import wait
from soak import resident
from timing import Row

_MINUTES = 20
#: A worker swells by a third for each job, so sizes are means over these minutes, counted from 0.
_EARLY_MINUTES = slice(1, 4)
_LATE_MINUTES = slice(-3, None)
_RATE = 48_000
_PERIOD = 64
_EMPTY_SERVER = "sfr_ros_benchmark_empty"
_EMPTY_CALLBACK = """
long late;
int callback(void *in, void *out, long frames, void *times, long flags, void *data)
{
    (void)in, (void)out, (void)frames, (void)times, (void)data;
    late += (flags & 0xF) != 0;
    return 0;
}
"""
_EMPTY_STREAM = """
import ctypes, sys, time, sounddevice as sd
library = ctypes.CDLL(sys.argv[1])
callback = sd._ffi.cast("PaStreamCallback*", ctypes.cast(library.callback, ctypes.c_void_p).value)
stream = sd._StreamBase("duplex", device="system", channels=2, callback=callback)
stream.start()
while True:
    print("late", ctypes.c_long.in_dll(library, "late").value, flush=True)
    time.sleep(0.5)
"""


def _start_empty(room: CompiledRoom) -> Child:
    (room.folder / "empty.c").write_text(_EMPTY_CALLBACK)
    compile_c(room.folder, "-shared", "-fPIC", "empty.c", "-o", "empty.so")
    options = {"seconds": room.seconds, "env": os.environ | {"JACK_DEFAULT_SERVER": _EMPTY_SERVER}}
    server = ["jackd", "--realtime", "-n", _EMPTY_SERVER, "-d", "dummy", "-r", _RATE, "-p", _PERIOD]
    room.ros.spawn(server, **options)
    assert room.ros.spawn(["jack_wait", "-w", "-t", 20], **options).ended(30) == 0
    # It ends at once on the signal that the probe sends, with no traceback.
    code = "import signal; signal.signal(signal.SIGINT, signal.SIG_DFL)" + _EMPTY_STREAM
    stream = room.ros.spawn([sys.executable, "-c", code, room.folder / "empty.so"], **options)
    wait(lambda: "late" in stream.log, "the empty callback")
    return stream


def _late_periods(room: CompiledRoom, empty: Child) -> tuple[int, int]:
    counts = [line.split()[1] for line in empty.log.splitlines() if line.startswith("late ")]
    return int(room.ros.status("mic_array")["late_periods"]), int(counts[-1])


def _mean_sizes(room: CompiledRoom, pids: list[int], start: float) -> np.ndarray:
    """Return each process's mean resident memory in the minute from ``start``."""
    sizes = []
    for second in range(60):
        room.until(start + second)
        sizes.append(resident(pids))
    return np.mean(sizes, axis=0)


def _pauses(statuses: list[dict[str, str]]) -> list[str]:
    """Return the reason for each pause of the drive that ``control`` reported."""
    return [
        later["reason"]
        for earlier, later in pairwise(statuses)
        if earlier["state"] == "cancelling" and later["state"] != "cancelling"
    ]


def rows() -> Iterator[Row]:
    """Yield the rows."""
    with machine_room(0, _RATE, _PERIOD, seconds=60 * _MINUTES + 300) as room:
        empty = _start_empty(room)
        nodes = room.start_nodes()
        start = room.await_quiet(12)
        first = _late_periods(room, empty)
        earlier_statuses = len(room.ros.statuses("control"))
        pids = [pid for node in nodes.values() for pid in (node.pid, *node.children())]
        quiet, memory = [], []
        for minute_start in start + 60 * np.arange(_MINUTES):
            memory.append(_mean_sizes(room, pids, minute_start))
            quiet.append(room.quieter(minute_start, minute_start + 60))
        last = _late_periods(room, empty)
        pauses = _pauses(room.ros.statuses("control")[earlier_statuses:])
        load = float(room.ros.status("mic_array")["callback_load"])

    yield Row("The callback's share of its period", f"{load:.0%}", "10%", load < 0.1)
    periods = 60 * _MINUTES * _RATE // _PERIOD
    result = f"{last[0] - first[0]} of {periods}, against {last[1] - first[1]}"
    yield Row(f"Late periods in {_MINUTES} minutes, against an empty callback", result)
    yield Row("Quieter in each minute by", f"{min(quiet):.1f} to {max(quiet):.1f} dB")
    yield Row("Pauses of the drive", " ".join([f"{len(pauses)}.", *sorted(set(pauses))]))
    early = np.mean(memory[_EARLY_MINUTES], axis=0)
    late = np.mean(memory[_LATE_MINUTES], axis=0)
    growth = float(np.max(late / early - 1))
    yield Row(
        f"The most that one of {len(pids)} processes grew", f"{growth:.1%}", "5%", growth < 0.05
    )
