"""Broadband control live: PortAudio on a JACK dummy server, whose compiled client plays the room.

Each run starts from the rig file, ``sfr paths`` and the four nodes. The machine plays the first
half of its clip until the ears are quiet. It is then scored on the second, which is new to it.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from bodies import EARS
from compiled_room import CompiledRoom, scene
from jack_servers import jack_servers
from live import bench
from real_sound import machine_clips
from timing import Row

_FIRST_SEED = 40
_CLIP_SAMPLES = 80_000
_LEARNED, _NEW, _MOVED = range(3)
_MOVE = 0.03
_QUIET_DB = 12
_START_SECONDS = 20
#: The quiet is judged over stretches of this many seconds, which start at steps of the second.
_STRETCH_SECONDS = 0.5
_STEP_SECONDS = 0.05


class Run(NamedTuple):
    """The quiet and the start's worst quarter second in dB, and the seconds until it was quiet."""

    quiet: float
    worst: float
    seconds: float


@contextlib.contextmanager
def machine_room(clip: int, rate: int, period: int, seconds: float = 200) -> Iterator[CompiledRoom]:
    """Yield the room with its paths measured. The server is real-time where this user may."""
    sound = list(machine_clips().values())[clip][:_CLIP_SAMPLES]
    first, second = np.array_split(sound[: len(sound) // 2 * 2], 2)
    seed = _FIRST_SEED + clip
    scenes = [scene(seed, first), scene(seed, second), scene(seed, first, _MOVE)]
    with bench() as ros, jack_servers(ros, "sfr_ros_benchmark") as start_server:
        start_server(rate, period, "--realtime", seconds=seconds)
        room = CompiledRoom(ros, ros.folder, rate, scenes, seconds)
        room.measure_paths()
        yield room


def _start(room: CompiledRoom) -> Run:
    start = room.now
    room.start_nodes()
    now = start + 1
    while now < start + _START_SECONDS and room.quieter(now - 1, now) < _QUIET_DB:
        now += 0.25
    room.until(now + 1)
    room.show(_NEW)
    shown = room.now
    quiet = room.quieter(shown + 0.25, shown + 4)
    room.show(_LEARNED)
    return Run(quiet, room.worst(start + 0.1, now), now - start)


def _recovery(room: CompiledRoom) -> tuple[float, float]:
    """Move the head. Return the seconds until the quiet was back, and the dB that it lost."""
    period = room.noise_seconds
    # The same stretch of the noise serves before and after.
    room.until(room.now + period + 0.5)
    room.show(_MOVED)
    start = room.now
    assert room.ros.set("selection", geometry__targets=EARS + (_MOVE, 0, 0)).successful
    times = start + np.arange(0, 2.5, _STEP_SECONDS)
    before, after = (
        np.array([room.quieter(at, at + _STRETCH_SECONDS) for at in times - earlier])
        for earlier in (period, 0)
    )
    lost = before - after
    settled = float(np.median(lost[-10:]))
    back = np.flatnonzero(lost < 3)
    return float(times[back[0]] - start) if len(back) else np.inf, settled


def _machines(rate: int, period: int, moving: bool) -> Iterator[Row]:
    runs, moves = [], []
    for clip in range(len(machine_clips())):
        with machine_room(clip, rate, period) as room:
            runs.append(_start(room))
            if moving:
                moves.append(_recovery(room))
    quiet, worst, seconds = np.array(runs).T
    card = f"{rate // 1000} kHz, {period} frames"
    result = f"{np.median(quiet):.1f} dB, at worst {quiet.min():.1f} dB"
    yield Row(f"{card}: quieter", result, f"{_QUIET_DB} dB", bool(np.median(quiet) >= _QUIET_DB))
    result = f"{np.median(seconds):.1f} s, at worst {seconds.max():.1f} s"
    in_time = bool(np.median(seconds) < _START_SECONDS)
    yield Row(f"{card}: {_QUIET_DB} dB after", result, f"{_START_SECONDS} s", in_time)
    result = f"{worst.max():+.1f} dB"
    yield Row(f"{card}: the start's worst quarter second", result, "+3 dB", bool(worst.max() <= 3))
    if moving:
        back, lost = np.array(moves).T
        result = f"{np.median(back):.2f} s, {np.sum(back <= 1)} of {len(back)} within 1 s. "
        result += f"The new place costs {np.median(lost):.1f} dB, at worst {lost.max():.1f} dB"
        work = "The head moves 3 cm forward: back within 3 dB after"
        yield Row(work, result, "1 s", bool(np.median(back) <= 1))


def _mishaps() -> Iterator[Row]:
    with machine_room(0, 16000, 16) as room:
        nodes = room.start_nodes()
        room.await_quiet(_QUIET_DB)
        for work, mishap in (
            ("Every node but mic_array frozen", room.freeze_all_but_mic_array),
            ("mic_array's interpreters held", room.hold_interpreter),
        ):
            quiet = room.quieter(*mishap(0.8))
            yield Row(f"{work} for 0.8 s: quieter", f"{quiet:.1f} dB", "8 dB", bool(quiet >= 8))
        for name in list(nodes):
            room.await_quiet(_QUIET_DB)
            seconds = room.sounds_on_after_killing(name)
            yield Row(f"{name} killed: silent after", f"{seconds:.1f} s", "3 s", bool(seconds < 3))
            nodes[name] = room.start_node(name)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    yield from _mishaps()
    yield from _machines(16000, 16, moving=True)
    yield from _machines(48000, 64, moving=False)
