"""Noise control live: PortAudio on a JACK dummy server, whose compiled client plays the room.

Each run starts from the rig file, ``sfr paths`` and the four nodes. The machine plays the first
half of its clip until the ears are quiet. It is then scored on the second, which is new to it.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import rooms
from bodies import EARS
from compiled_room import CompiledRoom, scene, simulated_scene
from fault_sweep import louder
from harness import LATCHED
from jack_servers import jack_servers
from live import bench
from moving_room import MovingRoom
from real_sound import machine_clips
from std_msgs.msg import UInt8MultiArray
from timing import Row, gated

from sfr_ros.anc.attenuation import attenuation
from sfr_ros.anc.design.trials import together
from sfr_ros.anc.formats.controller_file import decode_controller

_FIRST_SEED = 40
_CLIP_SAMPLES = 80_000
_NEW = 1
_QUIET_DB = 12
_START_SECONDS = 20
_TIMED_POSES = 12
#: The drive has faded at this share of its peak. A probe after an xrun may play on below that.
_FADED = 0.25
_MOVING_LAGS = 800
_LONG_SECONDS = 60
_LONG_LAGS = 1280
_LOAD_SECONDS = 20


class Start(NamedTuple):
    """The worst quarter second in dB, and the seconds until a whole second was quiet."""

    worst: float
    seconds: float


@contextlib.contextmanager
def machine_room(clip: int, rate: int, period: int, seconds: float = 200) -> Iterator[CompiledRoom]:
    """Yield the room with its paths measured. The server is real-time where this user may."""
    sound = list(machine_clips().values())[clip][:_CLIP_SAMPLES]
    first, second = np.array_split(sound[: len(sound) // 2 * 2], 2)
    seed = _FIRST_SEED + clip
    scenes = [scene(seed, first), scene(seed, second)]
    with bench() as ros, jack_servers(ros, "sfr_ros_benchmark") as start_server:
        start_server(rate, period, "--realtime", seconds=seconds)
        room = CompiledRoom(ros, ros.folder, rate, scenes, seconds)
        room.measure_paths()
        yield room


def _start(room: CompiledRoom) -> Start:
    start = room.now
    room.start_nodes()
    now = start + 1
    while now < start + _START_SECONDS and room.quieter(now - 1, now) < _QUIET_DB:
        now += 0.25
    return Start(room.worst(start + 0.1, now), now - start)


def _quiet_on_new_noise(room: CompiledRoom) -> float:
    room.until(room.now + 1)
    room.show(_NEW)
    return room.quieter(room.now + 0.25, room.now + room.noise_seconds)


def _machines(rate: int, period: int) -> Iterator[Row]:
    runs = []
    for clip in range(len(machine_clips())):
        with machine_room(clip, rate, period) as room:
            runs.append([*_start(room), _quiet_on_new_noise(room)])
    worst, seconds, quiet = np.array(runs).T
    card = f"{rate // 1000} kHz, {period} frames"
    result = f"{np.median(quiet):.1f} dB, at worst {quiet.min():.1f} dB"
    yield Row(f"{card}: quieter", result, f"{_QUIET_DB} dB", bool(np.median(quiet) >= _QUIET_DB))
    result = f"{np.median(seconds):.1f} s, at worst {seconds.max():.1f} s"
    in_time = bool(np.median(seconds) < _START_SECONDS)
    yield Row(f"{_QUIET_DB} dB quieter after", result, f"{_START_SECONDS} s", in_time)
    result = f"{worst.max():+.1f} dB"
    yield Row("The start's worst quarter second", result, "+3 dB", bool(worst.max() <= 3))


def _faults() -> Iterator[Row]:
    with machine_room(0, 16000, 16) as room:
        nodes = room.start_nodes()
        room.await_quiet(_QUIET_DB)
        for work, fault in (
            ("Every node but mic_array frozen", room.freeze_all_but_mic_array),
            ("mic_array's interpreters held", room.hold_interpreter),
        ):
            quiet = room.quieter(*fault(0.8))
            yield Row(f"{work} for 0.8 s: quieter", f"{quiet:.1f} dB", "8 dB", bool(quiet >= 8))
        for name in ("selection", "mic_array", "control"):
            seconds = room.sounds_on_after_killing(name)
            yield Row(f"{name} killed: silent after", f"{seconds:.1f} s", "3 s", bool(seconds < 3))
            nodes[name] = room.start_node(name)
            room.await_quiet(_QUIET_DB)
        start = room.now
        room.unplug(2)
        room.ros.status("control", lambda status: "Microphone 2 is dead" in status["message"])
        named = room.now - start
        back = room.await_quiet(_QUIET_DB - 2)
        before, after, _ = room.heard(start - 1, back)
        tenth, second = louder(after, before)
        result = f"{named:.1f} s, {back - start:.1f} s; {tenth:+.1f} and {second:+.1f} dB"
        work = "A microphone dies: named, 10 dB quieter again; the worst 100 ms and second"
        yield Row(work, result, "+10 and +3 dB", bool(tenth <= 10 and second <= 3))


def _present_load(room: CompiledRoom) -> float:
    """Diagnostics give the mean since the start, when no controller ran."""
    totals = []
    for _ in range(2):
        room.until(room.now + _LOAD_SECONDS)
        status = room.ros.status("mic_array")
        totals.append(int(status["frames"]) * np.array([float(status["callback_load"]), 1]))
    busy, frames = totals[1] - totals[0]
    return float(busy / frames)


def _living_room() -> Iterator[Row]:
    """The noise repeats only after the nodes have learned it and been scored on the rest."""
    with bench() as ros, jack_servers(ros, "sfr_ros_benchmark") as start_server:
        rig = rooms.room_rig("living room", _FIRST_SEED)
        rig = rooms.with_spectrum_of(machine_clips()["jet"], rig, ros.folder, 3 * _LONG_SECONDS)
        scenes = [simulated_scene(rig, _LONG_SECONDS)]
        # The room's long paths are slow to play, so the server waits for it.
        start_server(16000, 16, "--no-realtime", "--sync", seconds=400)
        room = CompiledRoom(ros, ros.folder, 16000, scenes, 400, _LONG_LAGS)
        room.measure_paths(upstream_channels=[8, 9, 10], control__window=0, block_size=256)
        controllers = []
        ros.node.create_subscription(UInt8MultiArray, "controller", controllers.append, LATCHED)
        room.start_nodes()
        ros.status("control", lambda status: int(status["controllers"]) >= 2, 200)
        before, after, _ = room.heard(room.now + 2, room.now + 8)
        window = len(decode_controller(bytes(controllers[-1].data)).taps)
        load = _present_load(room)
    db, dba = map(together, attenuation(before, after, 8000, (70, 1000)))
    result = f"{db:.1f} dB, {dba:.1f} dB(A), with a window of {window}"
    yield Row("The living room, a machine of three parts: quieter", result, "13 dB", db >= 13)
    yield Row("The callback's share of its period", f"{load:.0%}", "25%", load < 0.25)


def _pose_delays(room: MovingRoom) -> list[float]:
    """Return the seconds from a pose that silences the drive until it has faded."""
    delays: list[float] = []
    while len(delays) < _TIMED_POSES:
        room.tracker = lambda targets: targets
        room.until(room.now + 1.5)
        sent: list[float] = []

        def far_away(targets: np.ndarray, sent: list[float] = sent) -> np.ndarray:
            sent.append(room.now)
            return targets + 0.3

        room.tracker = far_away
        room.until(room.now + 0.5)
        drive = np.abs(room.heard(sent[0], sent[0] + 0.4)[2]).max(axis=1)
        # A drive that was already muted shows no delay.
        if drive.any():
            delays.append(np.flatnonzero(drive > _FADED * drive.max())[-1] / 8000)
    return delays


def _moving_head(movement: str) -> Iterator[Row]:
    """The head moves from the launch on. The same noise and room then serve a still head."""
    quiet = {}
    for name in ("moving", "still"):
        with bench() as ros, jack_servers(ros, "sfr_ros_benchmark") as start_server:
            rig = rooms.room_rig("living room", _FIRST_SEED)
            rig = rooms.with_spectrum_of(machine_clips()["jet"], rig, ros.folder, 3 * _LONG_SECONDS)
            table = rooms.with_head(movement, rig, ros.folder, 30).simulation.head
            settings = {"upstream_channels": [8, 9, 10], "block_size": 256}
            if name == "moving":
                settings["geometry__motion"] = [0.05, 45.0]
            else:
                np.savetxt(table, [[second, *EARS.ravel()] for second in range(20)], delimiter=",")
            start_server(16000, 16, "--no-realtime", "--sync", seconds=400)
            with MovingRoom(ros, ros.folder, rig, table, 10, 400, _MOVING_LAGS) as room:
                room.measure_paths(**settings)
                launch = time.monotonic()
                room.start_nodes()
                if name == "still":
                    room.tracker = None
                    ros.status("control", lambda status: int(status["controllers"]) >= 2, 200)
                    quiet[name] = room.quieter_over_a_turn()
                    continue
                ros.status("mic_array", lambda status: status["tracking"] == "tracked", 200)
                in_force = time.monotonic() - launch
                quiet[name] = room.quieter_over_a_turn()
                delays = 1e3 * np.array(_pose_delays(room))
    result = "{moving:.1f} dB, and {still:.1f} dB still".format(**quiet)
    holds = bool(quiet["still"] - quiet["moving"] <= 4)
    yield Row(f"The living room, W = 256, a {movement} head: quieter", result, "within 4 dB", holds)
    yield Row("Tracking is in force after", f"{in_force:.0f} s", "45 s", gated(in_force, 45, 55))
    result = f"{np.median(delays):.0f} ms, at worst {delays.max():.0f} ms"
    yield Row("A pose is heard after", result, "40 ms", bool(np.median(delays) <= 40))


def rows() -> Iterator[Row]:
    """Yield the rows."""
    yield from _faults()
    yield from _living_room()
    yield from _moving_head("calm")
    yield from _moving_head("lively")
    yield from _machines(16000, 16)
    yield from _machines(48000, 64)
