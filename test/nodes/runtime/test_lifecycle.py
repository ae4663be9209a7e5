"""Signals, kills and restarts."""

import os
import re
import signal
import sys
import tempfile
from pathlib import Path
from shutil import disk_usage

import pytest
from helpers import DISC, SLOW, wait, write_rig

pytest.importorskip("rclpy")
from harness import alive, unbroken  # noqa: E402
from rclpy.utilities import get_rmw_implementation_identifier  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402

STATES = ["idle", "streaming", "designing"]


def reach(ros, tmp_path, state):
    rig = write_rig(tmp_path, source__type="simulation", source__paused=state == "idle")
    output, nodes = ros.listen("pressure"), ros.start_all(rig)
    if state == "idle":
        ros.status("reconstruction", lambda s: s["filter"] != "0")
        ros.status("mic_array")
    else:
        wait(lambda: output, "the stream")
    if state == "designing":
        assert ros.set("selection", **SLOW).successful
    return rig, output, nodes


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("signals", ["INT", "INT INT", "TERM"])
def test_a_signal_ends_each_node_cleanly(ros, tmp_path, state, signals):
    _, _, nodes = reach(ros, tmp_path, state)
    workers = nodes["selection"].children()
    assert workers
    for name in signals.split():
        for node in nodes.values():
            node.signal(signal.Signals["SIG" + name])
    assert [node.ended(10) for node in nodes.values()] == [0, 0, 0]
    assert not any(map(alive, workers))
    # DDS would list a node that left without a word for 20 s more.
    wait(lambda: not ros.node.count_publishers(f"{ros.namespace}/pressure"), "the goodbye", 10)


INTERRUPTED = """
import os, signal, sys
from sfr_ros.cli import main as cli
from sfr_ros.nodes import main as nodes
assert "numpy" not in sys.modules
def interrupt(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        os.kill(os.getpid(), signal.SIGINT)
sys.addaudithook(interrupt)
"""


@pytest.mark.parametrize(
    ("call", "status"), [("nodes.selection()", 0), ("cli.main(['design', 'rig.yaml'])", 130)]
)
def test_sigint_during_the_imports_gives_no_traceback(ros, call, status):
    child = ros.spawn([sys.executable, "-c", INTERRUPTED + call])
    assert (child.ended(), child.log) == (status, "")


def test_a_node_with_no_home_says_so(ros, tmp_path):
    unset = ("HOME", "ROS_HOME", "ROS_LOG_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    node = ros.start("selection", write_rig(tmp_path), env=environment)
    assert node.ended() == 1
    assert "Set HOME or ROS_LOG_DIR" in node.log
    assert "decimal" not in node.log


STUCK = """
import ctypes
from sfr_ros.nodes import main
from sfr_ros.nodes.selection import selection_node as selection
# A PyDLL keeps Python's lock during the call, as rclpy does while it destroys a node.
selection.SelectionNode.close = lambda _: ctypes.PyDLL(None).sleep(100)
main.selection()
"""


def test_a_signal_ends_a_node_whose_teardown_blocks_the_interpreter(ros, tmp_path):
    arguments = ["-r", f"__ns:={ros.namespace}", "--params-file", write_rig(tmp_path)]
    node = ros.spawn([sys.executable, "-c", STUCK, "--ros-args", *arguments])
    ros.status("selection", lambda s: s["filters"] == "1")
    [worker] = node.children()
    node.signal(signal.SIGINT)
    assert node.ended() == 1
    wait(lambda: not alive(worker), "the worker to end")


@pytest.mark.parametrize("state", STATES)
def test_each_node_can_be_killed_and_restarted(ros, tmp_path, state):
    rig, output, nodes = reach(ros, tmp_path, state)
    workers = nodes["selection"].children()
    for name in ("reconstruction", "mic_array", "selection"):
        nodes[name].kill()
        ros.start(name, rig)
    wait(lambda: not any(map(alive, workers)), "the worker to die with its node")
    seen = len(output)
    ros.status("mic_array", lambda s: s["state"] in ("paused", "running"))
    if state == "idle":
        wait(lambda: ros.set("mic_array", source__paused=False).successful)
    wait(lambda: len(output) > seen + 100 and unbroken(output[-50:]) and output[-1].trusted)


def test_a_restarted_selection_keeps_the_geometry_set_at_run_time(ros, tmp_path):
    rig, output, nodes = reach(ros, tmp_path, "streaming")
    assert ros.set("selection", geometry__targets=DISC).successful
    wait(lambda: len(output[-1].positions) == 81)
    moved = len(output) - 1
    nodes["selection"].kill()
    wait(lambda: len(output) > moved + 50, "the stream to go on without selection")
    again = ros.start("selection", rig)
    ros.status("selection", lambda s: s["restored_settings"] == "1" and "81 targets" in s["filter"])
    assert unbroken(output[moved:])
    assert {len(block.positions) for block in output[moved:]} == {81}

    again.kill()
    ros.start("selection", write_rig(tmp_path, window=5))
    ros.status("selection", lambda s: "replaced the run-time geometry.targets" in s["message"])
    wait(lambda: len(output[-1].positions) == 3)


def test_selection_outlives_its_worker(ros, tmp_path):
    node = ros.start("selection", write_rig(tmp_path, **SLOW))
    os.kill(wait(node.children)[0], signal.SIGKILL)
    ros.status("selection", lambda s: s["level"] == 2 and "died" in s["message"])
    assert ros.set("selection", window=4, budget=0).successful
    assert ros.call(Trigger, "selection/recompute").success
    ros.status("selection", lambda s: s["level"] == 0)


def test_a_node_frees_the_shared_memory_of_a_killed_one_and_of_no_other(ros):
    def start(below):
        node = ros.start("reconstruction", below=f"/{below}")
        ros.status(f"{below}/reconstruction")
        # It maps its own segment, whose lock it holds, and maybe those of other processes.
        held = [os.path.realpath(file) for file in Path(f"/proc/{node.pid}/fd").iterdir()]
        names = re.findall(r"(/dev/shm/fast[a-z]+_[0-9a-f]+)_el", " ".join(held))
        large = [Path(name) for name in names if os.path.getsize(name) > 2**25]
        return node, large

    if "fastrtps" not in get_rmw_implementation_identifier() or disk_usage("/dev/shm").free < 2**29:
        pytest.skip("needs Fast DDS and 512 MiB in /dev/shm")
    (killed, [abandoned]), (_, [in_use]) = start("a"), start("b")
    killed.kill()
    # Another program's data-sharing segment has the same size and no lock.
    with tempfile.NamedTemporaryFile(prefix="fast_datasharing_", dir="/dev/shm") as foreign:
        foreign.truncate(in_use.stat().st_size)
        start("c")
        assert os.path.exists(foreign.name)
    assert (abandoned.exists(), in_use.exists()) == (False, True)


def test_a_node_whose_port_was_replaced_says_so_and_ends(ros):
    if "fastrtps" not in get_rmw_implementation_identifier():
        pytest.skip("needs Fast DDS")
    node = ros.start("reconstruction")
    ros.status("reconstruction")
    held = [os.path.realpath(file) for file in Path(f"/proc/{node.pid}/fd").iterdir()]
    ports = re.findall(r"(/dev/shm/fast[a-z]+_port\d+)_el", " ".join(held))
    assert ports
    # As a sender does to a listener that seems dead.
    for port in map(Path, ports):
        content = port.read_bytes()
        port.unlink()
        port.write_bytes(content)
    assert node.ended() == 1
    assert "hears nothing" in node.log


def broken(ros, name, rig, sabotage):
    code = f"{sabotage}\nfrom sfr_ros.nodes.main import {name}\n{name}()"
    arguments = ["--ros-args", "-r", f"__ns:={ros.namespace}", "--params-file", rig]
    return ros.spawn([sys.executable, "-c", code, *arguments])


def test_a_forecast_that_fails_is_reported_and_the_stream_runs_on(ros, tmp_path):
    rig, output = write_rig(tmp_path, source__type="simulation"), ros.listen("pressure")
    ros.start("selection", rig), ros.start("mic_array", rig)
    sabotage = (
        "from sfr_ros.quality.error.expected_error import ErrorMeter; ErrorMeter.measure = None"
    )
    broken(ros, "reconstruction", rig, sabotage)
    status = ros.status("reconstruction", lambda s: int(s["failed_forecasts"]) > 1)
    assert status["level"] == 2
    assert "Cannot work out expected_error" in status["message"]
    assert (wait(lambda: output)[-1].expected_error == 1).all()


def test_any_other_thread_that_dies_ends_its_node(ros, tmp_path):
    sabotage = "from sfr_ros.sources.pacing import Pacer; Pacer.wait = None"
    node = broken(ros, "mic_array", write_rig(tmp_path, source__type="simulation"), sabotage)
    ros.children.remove(node)
    assert node.ended() == 1
    assert "TypeError" in node.log
