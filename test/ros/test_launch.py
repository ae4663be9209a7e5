"""The installed package under the real ros2 launch and ros2 param."""

import os
import re
import shutil
import signal
import sys

import numpy as np
import pytest
from helpers import ROOT, nmse, write_rig

pytest.importorskip("launch_ros", reason="needs launch_ros")
from ament_index_python.packages import get_packages_with_prefixes  # noqa: E402
from harness import alive, wait  # noqa: E402

pytestmark = pytest.mark.skipif(
    not shutil.which("ros2") or "sfr_ros" not in get_packages_with_prefixes(),
    reason="needs the ros2 command and a sourced workspace with sfr_ros",
)


def launch(ros, file, *arguments):
    return ros.spawn(
        ["ros2", "launch", "-n", "sfr_ros", file, f"namespace:={ros.namespace}", *arguments],
        cwd=ros.folder,
    )


def stop(child):
    nodes = child.children()
    child.signal(signal.SIGINT)
    assert child.ended() == 0
    assert not any(map(alive, nodes))


def test_the_demo_launches_takes_parameters_and_respawns(ros):
    output, child = ros.listen("pressure"), launch(ros, "demo.launch.py")
    wait(lambda: output)
    name = f"{ros.namespace}/selection"
    arguments = ["ros2", "param", "set", "--no-daemon", "--spin-time", 3, name, "geometry.targets"]
    assert ros.spawn([*arguments, "[0.0, 0.02, 0.0]"]).ended() == 0
    wait(lambda: len(output[-1].positions) == 1)

    example = re.search(
        r"```python\n(import [^`]*rclpy[^`]*)```", (ROOT / "README.md").read_text()
    )[1]
    reader = ros.spawn(
        [sys.executable, "-uc", example, "--ros-args", "-r", f"__ns:={ros.namespace}"]
    )
    wait(lambda: " Pa" in reader.log, "the README's subscriber")
    reader.kill()

    os.kill(
        int(re.search(r"reconstruction_node-\d\]: process started with pid \[(\d+)", child.log)[1]),
        9,
    )
    seen = len(output)
    wait(lambda: len(output) > seen + 100, "the respawned node")
    stop(child)


def test_slices_from_a_relative_rig(ros, tmp_path):
    write_rig(tmp_path, source__type="simulation")
    truth, *slices = (
        ros.listen(t) for t in ("true_pressure", "slice_0/pressure", "slice_1/pressure")
    )
    child = launch(ros, "rig.launch.py", "rig:=rig.yaml", "slices:=2")
    wait(lambda: min(map(len, slices)) > 200)
    stop(child)
    streams = [{block.first: block.audio for block in blocks} for blocks in (truth, *slices)]
    common = sorted(set.intersection(*map(set, streams)))
    true, left, right = (np.vstack([stream[n] for n in common]) for stream in streams)
    assert nmse(np.hstack([left, right]), true) < -14


def test_a_bad_rig_stops_the_launch(ros, tmp_path):
    child = launch(ros, "rig.launch.py", f"rig:={write_rig(tmp_path, windw=3)}", "driver:=false")
    assert child.ended() == 1
    assert "Did you mean 'window'" in child.log
