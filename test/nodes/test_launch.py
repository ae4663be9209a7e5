"""The installed package under the real ros2 launch and ros2 param."""

import os
import re
import shutil
import signal
import sys

import numpy as np
import pytest
from helpers import ROOT, nmse, wait, write_rig

pytest.importorskip("launch_ros", reason="needs launch_ros")
from ament_index_python.packages import get_packages_with_prefixes  # noqa: E402
from harness import alive  # noqa: E402
from robot_tf import mounts, send  # noqa: E402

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
    pytest.importorskip("sensor_msgs_py", reason="the README's subscriber needs sensor_msgs_py")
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


def test_the_robot_example_shows_numbers_and_follows_a_moved_microphone(ros):
    filters = ros.filters()
    send(ros, mounts())
    child = launch(ros, "urdf_head.launch.py", "state_publisher:=false")
    wait(lambda: filters, "the filter", 40)
    topic = f"{ros.namespace}/level_db", "std_msgs/msg/Float32MultiArray"
    echo = ros.spawn(["ros2", "topic", "echo", "--no-daemon", "--once", "--field", "data", *topic])
    assert echo.ended(40) == 0
    assert re.search(r"\[[\d.]+, [\d.]+\]", echo.log)
    send(ros, {"microphone_0": [0.08, 0.0, 0.03]})
    wait(lambda: filters[-1].microphones[0, 0] == pytest.approx(0.08), "the new filter")
    stop(child)


def test_slices_from_a_relative_rig(ros, tmp_path):
    write_rig(tmp_path, source__type="simulation")
    heard = [ros.listen(t) for t in ("true_pressure", "slice_0/pressure", "slice_1/pressure")]

    def common_blocks():
        return set.intersection(*({block.first for block in blocks} for blocks in heard))

    child = launch(ros, "rig.launch.py", "rig:=rig.yaml", "slices:=2")
    wait(lambda: len(common_blocks()) > 200, "the same blocks on all three topics")
    stop(child)
    common = sorted(common_blocks())
    streams = [{block.first: block.audio for block in blocks} for blocks in heard]
    true, left, right = (np.vstack([stream[n] for n in common]) for stream in streams)
    assert nmse(np.hstack([left, right]), true) < -14


def test_a_bad_rig_stops_the_launch(ros, tmp_path):
    child = launch(ros, "rig.launch.py", f"rig:={write_rig(tmp_path, windw=3)}", "driver:=false")
    assert child.ended() == 1
    assert "Did you mean 'window'" in child.log


PARENT = """
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import PushRosNamespace, SetParameter

def generate_launch_description():
    return LaunchDescription([DeclareLaunchArgument("namespace"), GroupAction([
        PushRosNamespace(LaunchConfiguration("namespace")),
        SetParameter("base_frame_id", "base_link"), SetParameter("rate", 10.0),
        SetParameter("window", 3),
        IncludeLaunchDescription("{}", launch_arguments=[("rig", "rig.yaml")])])])
"""


def test_a_parents_namespace_and_parameters_hold_over_a_respawn(ros, tmp_path):
    write_rig(tmp_path, source__type="simulation")
    (tmp_path / "robot.launch.py").write_text(PARENT.format(ROOT / "launch" / "rig.launch.py"))
    output, command = ros.listen("pressure"), ["ros2", "launch", "-n", "robot.launch.py"]
    child = ros.spawn([*command, f"namespace:={ros.namespace[1:]}"], cwd=tmp_path)
    wait(lambda: output and "24 of 24 samples" in child.log)
    os.kill(
        int(re.search(r"selection_node-\d\]: process started with pid \[(\d+)", child.log)[1]), 9
    )
    wait(lambda: child.log.count("24 of 24 samples") == 2, "the respawned node's filter")
    stop(child)


@pytest.mark.parametrize("arguments", [[], ["namespace:=/", "slices:=2"]])
def test_a_bare_top_key_that_would_miss_its_node_stops_the_launch(ros, tmp_path, arguments):
    rig = write_rig(tmp_path)
    rig.write_text(rig.read_text() + "reconstruction:\n  ros__parameters:\n    crossfade: 0.1\n")
    child = launch(ros, "rig.launch.py", "rig:=rig.yaml", "driver:=false", *arguments)
    assert (child.ended(), "Write '/**/reconstruction'" in child.log) == (1, True)


def test_a_fault_that_a_restart_cannot_mend_is_not_respawned(ros, tmp_path):
    child = launch(
        ros, "rig.launch.py", f"rig:={write_rig(tmp_path, filter_file='gone')}", "driver:=false"
    )
    child.ended()
    assert (child.log.count("process started"), "is not restarted" in child.log) == (1, True)


def test_control_starts_only_when_asked_and_able(ros, sfr, tmp_path):
    rig = shutil.copy(ROOT / "config" / "anc.yaml", tmp_path)
    assert sfr("paths", rig, "--seconds", 2, "-o", tmp_path / "paths.npz")[0] == 0
    frames = ros.listen("mic_frames")
    child = launch(ros, "rig.launch.py", "rig:=anc.yaml", "control:=true")
    ros.status("control", lambda s: s["state"] == "cancelling", 40)
    wait(lambda: frames and frames[-1].audio[:, 8:].any(), "the drive")
    stop(child)
    child = launch(ros, "demo.launch.py", "control:=true")
    assert (child.ended(), "control needs geometry.loudspeakers" in child.log) == (1, True)


def test_broadband_control_comes_back_after_control_is_killed(ros, sfr, tmp_path):
    rig = shutil.copy(ROOT / "config" / "broadband.yaml", tmp_path)
    assert sfr("paths", rig, "--seconds", 2, "-o", tmp_path / "paths.npz")[0] == 0
    child = launch(ros, "rig.launch.py", "rig:=broadband.yaml", "control:=true")

    def await_state(state):
        wait(lambda: ros.status("control")["state"] == state, f"the state {state}", 60)

    await_state("cancelling")
    os.kill(int(re.search(r"control_node-\d\]: process started with pid \[(\d+)", child.log)[1]), 9)
    await_state("listening")
    await_state("cancelling")
    stop(child)


def test_a_limit_and_the_switch_outlive_all_the_nodes_but_not_the_launch(ros, sfr, tmp_path):
    rig = shutil.copy(ROOT / "config" / "anc.yaml", tmp_path)
    assert sfr("paths", rig, "--seconds", 2, "-o", tmp_path / "paths.npz")[0] == 0
    child = launch(ros, "rig.launch.py", "rig:=anc.yaml", "control:=true")
    assert ros.set("control", control__limit=0.01, control__enabled=False).successful
    wait(lambda: len(child.children()) == 4)
    for pid in child.children():
        os.kill(pid, signal.SIGKILL)
    wait(lambda: "Restored the run-time control.limit, control.enabled" in child.log)
    ros.status("control", lambda s: s["state"] == "off" and s["restored_settings"] == "1")
    stop(child)
    child = launch(ros, "rig.launch.py", "rig:=anc.yaml", "control:=true")
    ros.status("control", lambda s: s["state"] == "cancelling", 40)
    assert "Restored" not in child.log
    stop(child)
