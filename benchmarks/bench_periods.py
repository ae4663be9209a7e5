"""Twenty minutes of broadband control at 48 kHz and 64 frames, beside a callback that is empty.

The empty one has a server of its own at the same time, so both meet the same machine.
"""

import os
import sys
from collections.abc import Iterator

from bench_callback import machine_room
from compiled_room import CompiledRoom
from exported import compile_c
from harness import Child, wait
from soak import resident
from timing import Row

_MINUTES = 20
#: By then each worker has done its largest job.
_SETTLING_MINUTES = 3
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


def rows() -> Iterator[Row]:
    """Yield the rows."""
    with machine_room(0, _RATE, _PERIOD, seconds=60 * _MINUTES + 300) as room:
        empty = _start_empty(room)
        nodes = room.start_nodes()
        start = room.await_quiet(12)
        first = _late_periods(room, empty)
        pids = [pid for node in nodes.values() for pid in (node.pid, *node.children())]
        quiet, memory = [], []
        for minute in range(1, _MINUTES + 1):
            quiet.append(room.quieter(start + 60 * (minute - 1), start + 60 * minute))
            memory.append(resident(pids))
        last = _late_periods(room, empty)
        load = float(room.ros.status("mic_array")["callback_load"])

    yield Row("The callback's share of its period", f"{load:.0%}", "10%", load < 0.1)
    periods = 60 * _MINUTES * _RATE // _PERIOD
    result = f"{last[0] - first[0]} of {periods}, against {last[1] - first[1]}"
    yield Row(f"Late periods in {_MINUTES} minutes, against an empty callback", result)
    yield Row("Quieter in each minute by", f"{min(quiet):.1f} to {max(quiet):.1f} dB")
    sizes = zip(memory[_SETTLING_MINUTES - 1], memory[-1], strict=True)
    growth = max(late / early - 1 for early, late in sizes)
    yield Row(
        f"The most that one of {len(pids)} processes grew", f"{growth:.1%}", "5%", growth < 0.05
    )
