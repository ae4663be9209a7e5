"""The headrest and a machine as a sound card: a compiled JACK client, and the nodes around it."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import headrest, quieter, worst
from headrest import SPEAKERS
from helpers import ROOT, wait, write_rig
from scipy.signal import resample, resample_poly

from sfr_ros.sources.simulated.simulation import Simulation

#: 40 ms of each path hold all but -35 dB of it.
LAGS = 320
#: It keeps the upstream microphone below full scale.
LEVEL = 0.2
SCENE, NOISE_IS_ON, POSITION, OVERRUNS, DEAD_SENSORS, POSE_FRAMES = range(6)
DELAY, XRUNS_WANTED, UNPLUGGED, PERIOD, BUFFER = range(6, 11)
RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
RIG |= {"geometry__loudspeakers": SPEAKERS, "upstream_channels": [8], "paths": "paths.npz"}
RIG |= {"source__type": "device", "source__device": "room", "control__broadband": True}
RIG |= {"geometry__motion": [0.0, 0.0]}

#: For mic_array and its child: on a file's appearance, a thread sleeps with the interpreter's lock.
HOLDER = """
import ctypes, os, pathlib, threading, time
def hold(order=pathlib.Path(__file__).with_name("hold")):
    while not order.exists():
        time.sleep(0.05)
    ctypes.PyDLL(None).usleep(int(order.read_text()))
    order.with_name(f"held_{os.getpid()}").touch()
threading.Thread(target=hold, daemon=True).start()
"""
#: A frozen process may hold a lock in Fast DDS's shared memory, so the nodes do without that.
LOCAL = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT"}
LOCAL |= dict.fromkeys(
    ["FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"],
    str(ROOT / "config" / "fastdds_local.xml"),
)


def compile_support(name, output, header, *more):
    flags = ["-std=c11", "-O3", "-Wall", "-Wextra", "-Werror", f"-I{ROOT / 'sfr_ros/anc/runtime'}"]
    has_header = f"echo '#include <{header}>' | cc -E - >/dev/null"
    if subprocess.run(has_header, shell=True, timeout=60).returncode:
        pytest.skip(f"needs cc and {header} (Debian's libjack-jackd2-dev and libasound2-dev)")
    source = ROOT / "test" / "support" / name
    subprocess.run(["cc", *flags, source, "-o", output, *more], check=True, timeout=60)
    return output


def scene(seed, sound):
    """The paths, and a machine that plays this sound again and again with no seam."""
    setup = headrest(seed)
    twice = setup.play(np.r_[sound, sound])
    return setup.paths, LEVEL * twice[len(sound) :]


def looped(noise, count):
    """The first ``count`` samples, into whose start the 400 after them fade."""
    angles = np.linspace(0, np.pi / 2, 400)[:, None]
    start = noise[:400] * np.sin(angles) + noise[count:] * np.cos(angles)
    return np.vstack([start, noise[400:count]])


def simulated_scene(rig, seconds):
    """The same from a rig's simulation."""
    simulation, count = Simulation(rig), 8000 * seconds
    noise = np.c_[simulation.noise(0, count + 400), simulation.listener(EARS).hear(0, count + 400)]
    paths = np.hstack([simulation._playing.responses, simulation.playing(EARS).responses])
    return paths, LEVEL * looped(noise, count)


class CompiledRoom:
    """``scenes`` are (paths, noise) at 8 kHz, each for the sensors and then the ears."""

    def __init__(self, ros, folder, rate, scenes, seconds=110, lags=LAGS, logged_seconds=120):
        self.ros, self.folder, self.rate, self.seconds = ros, folder, rate, seconds
        factor = self.factor = rate // 8000
        # A moving head has one scene, with the paths of many poses.
        paths = [each for p, _ in scenes for each in (p if p.ndim == 4 else [p])]
        paths = np.array([resample(p[:lags], factor * lags).astype("f4") / factor for p in paths])
        noise = np.array([resample(n, factor * len(n)) for _, n in scenes])
        paths.swapaxes(1, 2).astype("f4", order="C").tofile(folder / "paths")
        noise.astype("f4").tofile(folder / "noise")
        self.noise_seconds = noise.shape[1] / rate
        self.state = np.memmap(folder / "state", "i8", "w+", shape=11)
        self.log = np.memmap(folder / "log", "f4", "w+", shape=(logged_seconds * rate, 6))
        self.log[:] = 0
        self.sensors = noise.shape[2] - 2
        sizes = self.sensors, factor * lags, noise.shape[1], len(self.log)
        np.array(sizes, "i8").tofile(folder / "sizes")
        self.start()

    def start(self):
        room = compile_support("compiled_room.c", self.folder / "room", "jack/jack.h", "-ljack")
        self.client = self.ros.spawn([room, self.folder], seconds=self.seconds)
        wait(lambda: self.now > 0, "the room")

    @property
    def now(self):
        """In the room's own seconds, which pass more slowly when the server overruns."""
        return int(self.state[POSITION]) / self.rate

    def measure_paths(self, seconds=4, **settings):
        self.rig = write_rig(self.folder, **RIG | settings)
        command = [sys.executable, "-m", "sfr_ros", "paths", self.rig, "--seconds", seconds]
        child = self.ros.spawn([*command, "-o", self.folder / "paths.npz"])
        assert child.ended(60) == 0, child.log
        return child.log

    def start_nodes(self):
        self.state[NOISE_IS_ON] = 1
        (self.folder / "sitecustomize.py").write_text(HOLDER)
        names = "selection", "reconstruction", "mic_array", "control"
        self.nodes = {name: self.start_node(name) for name in names}
        return self.nodes

    def start_node(self, name):
        environment = os.environ | LOCAL
        if name == "mic_array":
            environment["PYTHONPATH"] = f"{self.folder}:{environment.get('PYTHONPATH', '')}"
        return self.ros.start(name, self.rig, seconds=self.seconds, env=environment)

    def freeze_all_but_mic_array(self, seconds):
        """Return the times between which that could be heard."""
        others = [node for name, node in self.nodes.items() if name != "mic_array"]
        start = self.now
        for node in others:
            node.signal(signal.SIGSTOP)
        self.until(start + seconds)
        for node in others:
            node.signal(signal.SIGCONT)
        return start, self.now + 1

    def hold_interpreter(self, seconds):
        """Hold that of mic_array and that of its child. Return the times as for a freeze."""
        start = self.now
        (self.folder / "order").write_text(str(round(1e6 * seconds)))
        (self.folder / "order").rename(self.folder / "hold")
        wait(lambda: len(list(self.folder.glob("held_*"))) >= 2, "the interpreters")
        return start, self.now + 1

    def sounds_on_after_killing(self, name):
        """Return for how many seconds the loudspeakers still sound."""
        self.nodes[name].kill()
        start = self.now
        return self.last_sound(start, start + 3.5) - start

    def unplug(self, *sensors):
        self.state[DEAD_SENSORS] = sum(1 << sensor for sensor in sensors)

    def show(self, scene):
        self.state[SCENE] = scene

    def until(self, time):
        wait(lambda: self.now >= time, "the room's time", 3 * (time - self.now) + 20)

    def heard(self, start, stop):
        """The ears with no control, the ears as they were, and the drive, at 8 kHz."""
        self.until(stop)
        rows = np.arange(round(start * self.rate), round(stop * self.rate)) % len(self.log)
        return np.hsplit(resample_poly(self.log[rows], 1, self.factor), 3)

    def quieter(self, start, stop):
        before, after, _ = self.heard(start, stop)
        return quieter(after, before)

    def worst(self, start, stop):
        """How many dB louder the worst quarter second was at either ear."""
        before, after, _ = self.heard(start, stop)
        return worst(after, before, 2000)

    def await_quiet(self, least, seconds=60):
        """Return the time at which a whole second has been this many dB quieter."""
        deadline = self.now + seconds
        while self.quieter(self.now - 0.75, self.now + 0.25) < least:
            assert self.now < deadline, self.ros.status("control")
        return self.now

    def last_sound(self, start, stop):
        """The time at which the loudspeakers last sounded."""
        sounding = np.flatnonzero(np.abs(self.heard(start, stop)[2]).max(axis=1) > 1e-7)
        return start + (sounding[-1] / 8000 if len(sounding) else 0)
