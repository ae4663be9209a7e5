"""Real nodes in real processes, and a probe node that talks to them over DDS.

The probe builds and reads ordinary message objects, so it checks the package's own
serialisation against rclpy's.
"""

import array
import functools
import signal
import subprocess
import threading
import time
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from helpers import RING, ROOT, wait
from rcl_interfaces.srv import SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import UInt8MultiArray

from sfr_ros.formats.stored.filter_file import decode_filter
from sfr_ros.nodes.main import command
from sfr_ros.nodes.runtime.subscription_thread import HiddenFromExecutor, SubscriptionThread
from sfr_ros.util.children import die_with_parent

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
START = 1_700_000_000 * 10**9


def cloud(audio, first, rate=8000, positions=RING, order="<", pad=0, omit=None, stamp=None):
    """A pressure cloud, with the fields in another order than the package writes them."""
    audio = np.asarray(audio)
    values = {"first_sample": first, "pressure": audio.T, "sample_rate": rate}
    values.update(zip("xyz", positions.T, strict=True))
    values.pop(omit, None)
    message, offset, layout = PointCloud2(height=1, width=len(positions)), pad, {}
    for name in values:
        wide, count = name == "first_sample", len(audio) if name == "pressure" else 1
        message.fields.append(PointField(name=name, offset=offset, datatype=7 + wide, count=count))
        layout[name] = (order + ("f8" if wide else "f4"), (count,) * (name == "pressure")), offset
        offset += count * (8 if wide else 4) + pad
    formats, offsets = zip(*layout.values(), strict=True)
    dtype = {"names": list(layout), "formats": formats, "offsets": offsets, "itemsize": offset}
    points = np.zeros(len(positions), dtype)
    for name, value in values.items():
        points[name] = value
    message.is_bigendian, message.point_step = order == ">", offset
    message.row_step, message.header.frame_id = points.nbytes + pad, "array"
    message.data = array.array("B", points.tobytes() + bytes(pad))
    stamp = START + round(first * 1e9 / rate) if stamp is None else stamp
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
    return message


def unpack(message):
    """Every field by name, as (points, count), with a few conveniences."""
    values = {
        field.name: np.ndarray(
            (message.width, field.count),
            {7: "<f4", 8: "<f8"}[field.datatype],
            message.data,
            field.offset,
            (message.point_step, 4),
        )
        for field in message.fields
    }
    block = SimpleNamespace(**values, frame=message.header.frame_id)
    block.stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
    block.positions = np.hstack([block.x, block.y, block.z])
    if "pressure" in values:
        block.audio, block.first = block.pressure.T, int(block.first_sample[0, 0])
        block.end = block.first + len(block.audio)
        block.trusted = "variance" not in values or bool((block.variance < 1).any())
    return block


class Received:
    """A cloud as it came. It is unpacked when first read, so that the probe keeps up."""

    def __init__(self, raw):
        self._raw, self.received = raw, time.monotonic()

    @functools.cached_property
    def _unpacked(self):
        return unpack(deserialize_message(self._raw, PointCloud2))

    def __getattr__(self, name):
        return getattr(self._unpacked, name)


def missing_samples(blocks):
    return sum(b.first - a.end for a, b in zip(blocks, blocks[1:], strict=False))


def joined(blocks):
    return np.concatenate([block.audio for block in blocks])


def unbroken(blocks):
    return all(a.end == b.first for a, b in zip(blocks, blocks[1:], strict=False))


def _prepare_child():
    die_with_parent()
    # A shell has its background jobs ignore SIGINT, and their children inherit that.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Child:
    """A process with a log and a deadline that kills it."""

    def __init__(self, arguments, log, seconds=110, **options):
        self._log = Path(log)
        with open(log, "w") as file:
            self.process = subprocess.Popen(
                [str(argument) for argument in arguments],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                preexec_fn=_prepare_child,
                # Linux shares the cores by session, so the tests that compute starve no node.
                start_new_session=True,
                **{"cwd": ROOT, **options},
            )
        self._deadline = threading.Timer(seconds, self.process.kill)
        self._deadline.daemon = True
        self._deadline.start()
        self.pid, self.signal = self.process.pid, self.process.send_signal

    @property
    def log(self):
        return self._log.read_text()

    def children(self):
        files = Path(f"/proc/{self.pid}/task").glob("*/children")
        return [int(pid) for file in files for pid in file.read_text().split()]

    def ended(self, seconds=20):
        status = self.process.wait(seconds)
        self._deadline.cancel()
        return status

    def kill(self):
        self.process.kill()
        self.ended()


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


class Probe:
    def __init__(self, namespace, folder):
        if not rclpy.ok():
            rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        self.namespace, self.folder, self.children = namespace, Path(folder), []
        self.node = rclpy.create_node("probe", namespace=namespace, start_parameter_services=False)
        self._statuses, self._clients, self._running = defaultdict(list), {}, True
        self._taps = []
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        for child in self.children:
            child.signal(signal.SIGCONT)
        self._running = False
        self._executor.wake()
        self._thread.join()
        for tap in self._taps:
            tap.stop()
        # The probe leaves first: Fast DDS can spin for ever if a peer leaves at the same moment.
        self.node.destroy_node()
        for child in self.children:
            child.signal(signal.SIGINT)
        for child in self.children:
            try:
                child.ended(5)
            finally:
                child.kill()
        for child in self.children:
            assert "Traceback" not in child.log, child.log

    def _spin(self):
        while self._running:
            self._executor.spin_once(0.1)

    def _on_diagnostics(self, message):
        for status in message.status:
            values = {item.key: item.value for item in status.values}
            entry = {**values, "level": status.level[0], "message": status.message}
            self._statuses[status.name].append(defaultdict(lambda: "0", entry))

    def spawn(self, arguments, **options):
        child = Child(arguments, self.folder / f"child{len(self.children)}.log", **options)
        self.children.append(child)
        return child

    def start(self, name, rig=None, *extra, prefix=(), below="", **options):
        """Start one of the nodes."""
        arguments = ["--ros-args", "-r", f"__ns:={self.namespace}{below}", *extra]
        arguments[3:3] = ["--params-file", rig] if rig else []
        return self.spawn([*prefix, *command(name), *arguments], **options)

    def start_all(self, rig, **options):
        names = ("selection", "reconstruction", "mic_array")
        return {name: self.start(name, rig, **options) for name in names}

    def tap_raw(self, topic, take):
        """Call ``take`` with each serialised cloud.

        It has a thread of its own. On a busy machine the executor cannot serve several streams:
        it falls behind, and loses blocks that no node has lost.
        """
        options = {"raw": True, "callback_group": HiddenFromExecutor()}
        subscription = self.node.create_subscription(PointCloud2, topic, take, 2000, **options)
        self._taps.append(SubscriptionThread(self.node.context, subscription, take))

    def listen(self, topic):
        """Return a list that fills with the topic's clouds."""
        blocks = []
        self.tap_raw(topic, lambda raw: blocks.append(Received(raw)))
        return blocks

    def play_from_pause(self, *outputs):
        """Let a paused source go, once each of these reconstruction nodes is ready for it."""
        for name in outputs:
            self.status(name, lambda s: s["filter"] != "0" and s["publishers"] == "1")
        self.status("mic_array", lambda s: s["state"] == "paused")
        assert self.set("mic_array", source__paused=False).successful

    def pause_and_drain(self, output, block_size=32):
        """Pause the source, and wait for its last block. Nothing is counted after that."""
        assert self.set("mic_array", source__paused=True).successful
        frames = int(self.status("mic_array", lambda s: s["state"] == "paused")["frames"])
        wait(lambda: output[-1].end >= frames * block_size, "the last block")

    def filters(self):
        """Return a list that fills with each published filter."""
        found = []

        def take(message):
            found.append(decode_filter(bytes(message.data))[0])

        self.node.create_subscription(UInt8MultiArray, "filter", take, LATCHED)
        return found

    def withdraw(self, entity):
        """Destroy one end of a topic on the executor's thread, which would crash if another did."""
        publisher = hasattr(entity, "publish")
        destroy = self.node.destroy_publisher if publisher else self.node.destroy_subscription
        wait(self._executor.create_task(destroy, entity).done)

    def statuses(self, name):
        """Every diagnostic status of a node so far. The list grows."""
        return self._statuses[f"{self.namespace}/{name}"]

    def status(self, name, condition=lambda _: True, seconds=20):
        """Wait for a new diagnostic status of a node that meets ``condition``."""
        statuses = self.statuses(name)
        start = len(statuses)
        try:
            return wait(lambda: next(filter(condition, statuses[start:]), None), seconds=seconds)
        except AssertionError:
            raise AssertionError(f"no such status of {name}: {statuses[-1:]}") from None

    def request(self, kind, service, request=None):
        """Send a request, and return its future."""
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        wait(self._clients[service].service_is_ready, service)
        return self._clients[service].call_async(request or kind.Request())

    def call(self, kind, service, request=None):
        future = self.request(kind, service, request)
        wait(future.done, f"a reply from {service}")
        return future.result()

    def set(self, name, **values):
        """Set parameters. In a name, a double underscore stands for a dot."""
        request = SetParametersAtomically.Request()
        for key, value in values.items():
            value = value.ravel().tolist() if isinstance(value, np.ndarray) else value
            parameter = Parameter(key.replace("__", "."), value=value)
            request.parameters.append(parameter.to_parameter_msg())
        service = f"{name}/set_parameters_atomically"
        return self.call(SetParametersAtomically, service, request).result


class Feed:
    """Publishes mic_frames by hand, and collects ``pressure``."""

    def __init__(self, probe, qos=2000, positions=RING):
        self.publisher = probe.node.create_publisher(PointCloud2, "mic_frames", qos)
        self.output, self.positions, self.next = probe.listen("pressure"), positions, 0

    def connect(self):
        """Send silence until it comes back filtered, so that the history is silence too."""

        def echoed():
            self.send(np.zeros((32, len(self.positions))))
            return self.output

        wait(echoed, "the first output")
        self.drain()
        self.output.clear()
        return self

    def send(self, audio, size=None, **options):
        for start in range(0, len(audio), size or len(audio)):
            part = audio[start : start + (size or len(audio))]
            self.publisher.publish(cloud(part, self.next, positions=self.positions, **options))
            self.next += len(part)

    def drain(self):
        wait(lambda: self.output and self.output[-1].end == self.next, "the last output")

    def play(self, audio, size=32, **options):
        """Send ``audio`` and return the output blocks for it."""
        first, seen = self.next, len(self.output)
        for start in range(0, len(audio), 50 * size):
            self.send(audio[start : start + 50 * size], size, **options)
            wait(lambda: len(self.output) > seen, "output")
            self.drain()
        return [block for block in self.output[seen:] if block.first >= first]
