"""Running the nodes on a simulation, and watching them as a user's node would."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray

from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.main import command
from sfr_ros.nodes.runtime.subscriptions import LATCHED, STREAM_DEPTH
from sfr_ros.quality.scoring import Score
from sfr_ros.util.block import Block
from sfr_ros.util.children import IMPORT_ROOT, die_with_parent
from sfr_ros.util.errors import SfrError

_NODES = ("selection", "reconstruction", "mic_array")
_PATIENCE_SECONDS = 60.0
_RANGE_PATIENCE_SECONDS = 900.0
#: Control will not begin if it gives the same reason, other than these, for this many seconds.
_PASSING_REASONS = ("Listening", "Waiting", "Handing", "mic_array is checking", "The guard")
_STUCK_SECONDS = 8.0


class _ControlState(NamedTuple):
    """What ``control`` last said, when it did, and since when it has given that reason."""

    state: str = ""
    reason: str = ""
    heard_at: float = 0.0
    since: float = 0.0

    @property
    def obstacle(self) -> str:
        """The reason, once it has lasted."""
        return self.reason if self.heard_at > self.since + _STUCK_SECONDS else ""


class Demo(Node):
    """Scores ``pressure`` against ``true_pressure``, from when both are flowing."""

    def __init__(
        self, namespace: str, children: dict[str, subprocess.Popen[bytes]], rig: Rig
    ) -> None:
        super().__init__("demo", namespace=namespace)
        self.score = Score(rig.horizon, always_move=bool(rig.simulation.head))
        #: Estimates received, those that never came, and the seconds that both cover.
        self.frames = self.lost_frames = 0
        self.seconds = 0.0
        self._children = children
        self._expected = -1
        self._estimates = CloudDecoder()
        self._truths = CloudDecoder()
        for topic, take in (("pressure", self._on_estimate), ("true_pressure", self._on_truth)):
            self.create_subscription(PointCloud2, topic, take, STREAM_DEPTH, raw=True)
        self._control = _ControlState()
        # The latest warning or error of each node.
        self._complaints: dict[str, str] = {}
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def start_sound(self) -> None:
        """Let the simulation play once every node has been heard from.

        Fast DDS can hold up a process for 333 ms when it finds another, and so make frames late.
        """
        self.wait(lambda: self._complaints.keys() >= self._children.keys(), "diagnostics")
        self.set("mic_array", "source.paused", False)

    def run_until(self, seconds: float) -> None:
        """Watch until this much of the stream has passed."""
        self.wait(lambda: self.seconds >= seconds, "estimates")

    def catch_up(self) -> None:
        """Wait for the truth of the estimates so far, which lags after a move in a room."""
        last = self._expected
        truths = self.score.truths
        self.wait(lambda: bool(truths) and truths[-1].end >= last, "true pressure")

    def await_estimate(self, targets: np.ndarray) -> None:
        """Watch until an estimate for these targets has been scored."""

        def is_scored() -> bool:
            self.score.update()
            positions = self.score.recent[-1][0].positions if self.score.recent else None
            return positions is not None and np.allclose(positions, targets)

        self.wait(is_scored, "estimate for the new targets")

    def await_controller(self, targets: np.ndarray, tracking: bool = False) -> None:
        """Watch until ``control`` has a controller for these targets, or one ``tracking`` them."""
        from sfr_ros.anc.formats.controller_file import decode_controller
        from sfr_ros.anc.supervision.control_messages import CONTROLLER_TOPIC

        designed_for: list[np.ndarray] = []

        def take(message: UInt8MultiArray) -> None:
            controller = decode_controller(bytes(message.data))
            if controller.tracking or not tracking:
                designed_for.append(controller.targets)

        subscription = self.create_subscription(UInt8MultiArray, CONTROLLER_TOPIC, take, LATCHED)

        def has_come() -> bool:
            if obstacle := self._control.obstacle:
                raise SfrError(f"control has no controller to play. {obstacle}")
            return any(np.allclose(each, targets) for each in designed_for)

        self.wait(
            has_come, "controller", _RANGE_PATIENCE_SECONDS if tracking else _PATIENCE_SECONDS
        )
        self.destroy_subscription(subscription)

    def await_control(self) -> str:
        """Watch until ``control`` next says that it cancels. If it will not, return its reason."""
        now = time.monotonic()

        def is_settled() -> bool:
            state, _, heard_at, _ = self._control
            return heard_at > now and (state == "cancelling" or bool(self._control.obstacle))

        self.wait(is_settled, "control")
        return "" if self._control.state == "cancelling" else self._control.obstacle

    def result(self) -> dict[str, Any]:
        """Return the figures for ``--json``."""
        errors = {"nmse_db": self.score.nmse_db, "expected_error_db": self.score.expected_db}
        return {**errors, "frames": self.frames, "lost_frames": self.lost_frames}

    def set(self, node: str, name: str, value: object) -> None:
        """Set a parameter as ``ros2 param set`` would."""
        client = self.create_client(SetParameters, f"{node}/set_parameters")
        self.wait(client.service_is_ready, "parameter service")
        parameter = Parameter(name, value=value).to_parameter_msg()
        reply = client.call_async(SetParameters.Request(parameters=[parameter]))
        self.wait(reply.done, f"reply from {node}")
        if not (result := reply.result().results[0]).successful:
            raise SfrError(f"{node} refused {name}: {result.reason}")

    def record(self, topic: str) -> list[Block]:
        """Return a list that fills with a topic's blocks."""
        blocks: list[Block] = []
        decoder = CloudDecoder()

        def take(raw: Any) -> None:
            blocks.append(decoder.decode(raw))

        self.create_subscription(PointCloud2, topic, take, STREAM_DEPTH, raw=True)
        return blocks

    def close(self) -> None:
        """Leave the graph."""
        self._spinner.shutdown()
        self.destroy_node()

    def wait(
        self, condition: Callable[[], bool], what: str, seconds: float = _PATIENCE_SECONDS
    ) -> None:
        """Watch until the condition holds. ``what`` names what it waits for."""
        deadline = time.monotonic() + seconds
        while not condition():
            self._spinner.spin_once(0.1)
            for name, child in self._children.items():
                if child.poll() is not None:
                    raise SfrError(f"{name} stopped. Its message is above.")
            if time.monotonic() > deadline:
                causes = [f"{name}: {text}" for name, text in self._complaints.items() if text]
                raise SfrError(" ".join([f"No {what} came.", *causes]))

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            namespace, _, name = status.name.rpartition("/")
            if namespace != self.get_namespace():
                continue
            self._complaints[name] = "" if status.message == "OK" else status.message
            if name == "control":
                self._follow_control({each.key: each.value for each in status.values})

    def _follow_control(self, values: dict[str, str]) -> None:
        now = time.monotonic()
        # While control is off, only its design can be what holds it up.
        reason = values.get("design" if values.get("state") == "off" else "reason", "")
        if reason.startswith(_PASSING_REASONS):
            reason = ""
        since = self._control.since if reason == self._control.reason else now
        self._control = _ControlState(values.get("state", ""), reason, now, since)

    def _on_estimate(self, raw: bytes) -> None:
        block = self._estimates.decode(raw)
        if self.score.truths:
            if self.frames:
                self.lost_frames += max(block.first_sample - self._expected, 0) // len(block.audio)
            self.frames += 1
            self._expected = block.end
            self.seconds = (self.frames + self.lost_frames) * len(block.audio) / block.sample_rate
            self.score.estimates.append(block)

    def _on_truth(self, raw: bytes) -> None:
        self.score.truths.append(self._truths.decode(raw))


def _become_a_node() -> None:
    """Leave Ctrl-C to the demo, but stay in its session.

    Linux shares the cores by session, and only within one does a design give way to the frames.
    """
    die_with_parent()
    os.setpgrp()


@contextlib.contextmanager
def running(rig: Rig, quiet: bool, control: bool = False) -> Iterator[Demo]:
    """Start the nodes as processes of their own, and end them however the block ends."""
    namespace = f"/sfr_demo_{os.getpid()}"
    # The rig's own top keys need not match in this namespace, so the nodes get its values.
    values = {name: value for name, value in rig.values.items() if value != ()}
    values["source.paused"] = True
    file = tempfile.NamedTemporaryFile("w", suffix=".yaml")  # noqa: SIM115
    arguments = ["--ros-args", "--params-file", file.name, "-r", f"__ns:={namespace}"]
    arguments += ["--log-level", "warn" if quiet else "info"]
    children: dict[str, subprocess.Popen[bytes]] = {}
    try:
        # JSON is YAML that quotes all text, so none is read as a number or a flag.
        json.dump({"/**": {"ros__parameters": values}}, file, ensure_ascii=False)
        file.flush()
        for name in (*_NODES, "control") if control else _NODES:
            children[name] = subprocess.Popen(
                command(name) + arguments,
                cwd=IMPORT_ROOT,
                stdout=sys.stderr,
                preexec_fn=_become_a_node,
            )
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        demo = Demo(namespace, children, rig)
        try:
            demo.start_sound()
            yield demo
        finally:
            demo.close()
            rclpy.try_shutdown()
    finally:
        file.close()
        for child in children.values():
            child.send_signal(signal.SIGINT)
        for child in children.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(5)
            child.kill()
