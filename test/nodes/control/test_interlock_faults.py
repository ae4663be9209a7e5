"""What may befall the exchange between control and mic_array, under noise control over DDS."""

import array
import json
import os
import signal
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, wait, write_rig

from sfr_ros.anc.formats.controller_file import decode_controller
from sfr_ros.anc.runtime.controller import encode_controller
from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.anc.supervision.control_messages import Command, controller_name
from sfr_ros.estimator.model.loudspeakers import Paths, longest_path
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.stored.paths_file import write_paths
from sfr_ros.sources.simulated.simulation import Simulation

pytest.importorskip("rclpy")
from compiled_room import LOCAL  # noqa: E402
from harness import LATCHED, joined  # noqa: E402
from std_msgs.msg import String, UInt8MultiArray  # noqa: E402

pytestmark = pytest.mark.skipif(not is_compiled(), reason="sfr_ros was installed with no compiler")
EXAMPLE = read_rig(ROOT / "config" / "broadband.yaml").changed({"paths": ""})
LIMIT = 0.04
#: Longer than DDS takes to give a silent node up.
LONG_FREEZE_SECONDS = 26


class Loop:
    """selection, mic_array and control on the simulated headrest."""

    def __init__(self, ros, folder):
        self.ros = ros
        paths = Simulation(EXAMPLE)._playing.responses[:400]
        write_paths(folder / "paths.npz", Paths(paths[:, :8], None, 8000, to_upstream=paths[:, 8:]))
        names = "geometry.body", "source.type", "simulation.field", "simulation.signal"
        names += "simulation.level", "simulation.snr_db", "window"
        self.rig = write_rig(
            folder,
            **{name.replace(".", "__"): EXAMPLE.values[name] for name in names},
            geometry__microphones=EXAMPLE.microphones,
            geometry__targets=EXAMPLE.targets,
            geometry__loudspeakers=EXAMPLE.loudspeakers,
            upstream_channels=[8],
            paths="paths.npz",
            block_size=400,
            control__broadband=True,
            control__window=128,
            control__limit=LIMIT,
        )
        self.frames, self.controllers = ros.listen("mic_frames"), []
        ros.node.create_subscription(
            UInt8MultiArray, "controller", self.controllers.append, LATCHED
        )
        self.nodes = {name: self.start(name) for name in ("selection", "mic_array", "control")}
        self.await_cancelling()

    def start(self, name, *extra):
        return self.ros.start(name, self.rig, *extra, seconds=280, env=os.environ | LOCAL)

    def await_cancelling(self):
        status = self.ros.status(
            "control", lambda s: s["state"] == "cancelling" and "attenuation_db" in s, 90
        )
        wait(self.sounds, "the drive")
        return status

    def sounds(self):
        return joined(self.frames[-4:])[:, 8:10].any()

    def loudest(self):
        return max(np.abs(frame.audio[:, 8:10]).max() for frame in self.frames[:])

    def signal_workers(self, number):
        threads = Path(f"/proc/{self.nodes['control'].process.pid}/task")
        for listing in threads.glob("*/children"):
            for pid in listing.read_text().split():
                os.kill(int(pid), number)


def shows_figures(status):
    return "attenuation_db" in status or "expected_attenuation_db" in status


@pytest.mark.timeout(300)
def test_a_long_freeze_and_a_second_control_end_in_the_same_quiet_and_limit(ros, tmp_path):
    loop = Loop(ros, tmp_path)
    frozen_at = time.monotonic()
    loop.nodes["control"].signal(signal.SIGSTOP)
    wait(lambda: not loop.sounds(), "silence")
    silent_from = len(loop.frames)
    wait(lambda: time.monotonic() > frozen_at + LONG_FREEZE_SECONDS, "the freeze", 60)
    assert not joined(loop.frames[silent_from:])[:, 8:10].any()
    loop.nodes["control"].signal(signal.SIGCONT)
    loop.await_cancelling()

    second = loop.start("control", "-r", "__node:=second", "-p", "control.limit:=1.0")
    ros.status("second", lambda s: "obeys another control" in s["message"] and s["level"], 60)
    assert loop.sounds()
    second.kill()
    since = len(loop.frames)
    wait(lambda: len(loop.frames) > since + 80, "more than a lease")
    loop.await_cancelling()
    assert loop.loudest() <= np.float32(LIMIT)
    # How near a designed drive comes to its limit is chance, so show that this limit holds it back.
    assert ros.set("control", control__limit=1.0).successful
    wait(lambda: loop.loudest() > LIMIT, "a louder drive with no limit", 90)


@pytest.mark.timeout(300)
def test_a_second_control_takes_over_with_the_limit_that_was_set_last(ros, tmp_path):
    loop = Loop(ros, tmp_path)
    loop.start("control", "-r", "__node:=second")
    ros.status("second", lambda s: "obeys another control" in s["message"], 60)
    for share in (0.8, 0.6):
        assert ros.set("control", control__limit=share * LIMIT).successful
    loop.nodes["control"].kill()
    wait(lambda: not loop.sounds(), "silence")
    loop.frames.clear()
    ros.status("second", lambda s: s["state"] == "cancelling", 90)
    wait(lambda: len(loop.frames) > 4 and loop.sounds(), "the second's drive")
    assert loop.loudest() <= np.float32(0.6 * LIMIT)


@pytest.mark.timeout(300)
def test_no_old_figure_is_shown_and_no_failed_design_is_ok(ros, tmp_path):
    loop = Loop(ros, tmp_path)
    loop.signal_workers(signal.SIGSTOP)
    assert ros.set("selection", geometry__targets=EXAMPLE.targets + (0.02, 0, 0)).successful
    status = ros.status("control", lambda s: "froze" in s["message"] and not shows_figures(s), 60)
    assert status["level"] == 1
    loop.await_cancelling()

    # For control, a paused source is a card that has gone.
    assert ros.set("mic_array", source__paused=True).successful
    status = ros.status("control", lambda s: "No mic_frames" in s["message"])
    assert (status["state"], shows_figures(status)) == ("waiting", False)
    assert ros.set("mic_array", source__paused=False).successful
    loop.await_cancelling()

    across = np.linspace(-0.02, 0.02, 7)
    grid = np.array([*EXAMPLE.targets, *((x, 0.12, z) for x in across for z in across)])[:49]
    assert ros.set("selection", geometry__targets=grid).successful
    status = ros.status("control", lambda s: "the limit is 32" in s["message"], 60)
    assert status["level"] == 1
    wait(lambda: "the limit is 32" in loop.nodes["control"].log, "the log")


def impersonate_control(ros, command):
    """Answer each status of mic_array with this command."""
    publisher = ros.node.create_publisher(String, "control_notes", LATCHED)

    def answer(message):
        status = json.loads(message.data)
        if status["kind"] == "Status":
            head = {"kind": "Command", "run": "test", "sent": time.monotonic()}
            echoes = {"echoes": {status["run"]: status["sent"]}}
            publisher.publish(String(data=json.dumps(head | echoes | command._asdict())))

    ros.node.create_subscription(String, "control_notes", answer, 10)


@pytest.mark.timeout(120)
def test_too_many_lags_are_refused_and_the_card_runs_on(ros, jack_server, tmp_path):
    from compiled_room import RIG, CompiledRoom, scene
    from real_sound import machine

    jack_server(16000, 64, "--no-realtime", "--sync", seconds=110)
    CompiledRoom(ros, tmp_path, 16000, [scene(3, machine(0))])
    stored = decode_controller((ROOT / "test" / "version_4" / "controller.npz").read_bytes())
    loop = stored.loop
    lags = longest_path(8000) + 1
    reference = np.pad(loop.reference, ((0, lags - len(loop.reference)), (0, 0), (0, 0)), "edge")
    content = encode_controller(replace(stored, loop=loop._replace(reference=reference)))
    geometry = {"microphones": stored.microphones, "targets": stored.targets}
    geometry |= {"loudspeakers": stored.loudspeakers, "body": ""}
    settings = RIG | {f"geometry__{name}": value for name, value in geometry.items()}
    ros.start("mic_array", write_rig(tmp_path, **settings | {"channels": [0, 1, 2], "paths": ""}))
    publisher = ros.node.create_publisher(UInt8MultiArray, "controller", LATCHED)
    publisher.publish(UInt8MultiArray(data=array.array("B", content)))
    impersonate_control(ros, Command("check", 0, True, 0.5, controller_name(content)))
    status = ros.status("mic_array", lambda s: "more lags than" in s["message"], 40)
    later = ros.status("mic_array", lambda s: int(s["frames"]) > int(status["frames"]) + 100)
    assert (later["state"], later["source_errors"]) == ("running", "0")
