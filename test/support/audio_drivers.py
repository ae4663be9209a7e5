"""The three audio drivers' messages, for bags and for live topics.

The packages are not installed, so their layouts are defined here. Nested types have names of
their own, which the wire format does not carry: two of the drivers share a package name.
"""

import hashlib
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

HEADER = {"Time": "int32 sec\nuint32 nanosec", "Header": "Time stamp\nstring frame_id"}
PACKAGES = {
    "audio_common_msgs": {
        **HEADER,
        "AudioData": "uint8[] data",
        "AudioDataStamped": "Header header\nAudioData audio",
        "AudioInfo": "uint8 channels\nuint32 sample_rate\nstring sample_format\n"
        "uint32 bitrate\nstring coding_format",
        "TypedData": "float32[] float32_data\nint32[] int32_data\nint16[] int16_data\n"
        "int8[] int8_data\nuint8[] uint8_data",
        "TypedInfo": "int32 format\nint32 channels\nint32 rate\nint32 chunk",
        "Audio": "TypedData audio_data\nTypedInfo info",
        "AudioStamped": "Header header\nAudio audio",
    },
    "audio_utils_msgs": {
        **HEADER,
        "AudioFrame": "Header header\nstring format\nuint32 channel_count\n"
        "uint32 sampling_frequency\nuint32 frame_sample_count\nuint8[] data",
    },
}
KINDS = ["AudioDataStamped", "AudioData", "AudioStamped", "AudioFrame"]
START = 1_700_000_000 * 10**9


def package_of(name):
    return "audio_utils_msgs" if name == "AudioFrame" else "audio_common_msgs"


def quantised(audio):
    return np.rint(audio * 32768).astype("<i2")


def message(make, kind, audio, rate, start):
    """One 16-bit message whose audio starts at ``start``. ``make(package, name, **fields)``."""
    samples, channels = audio.shape
    package, pcm = package_of(kind), quantised(audio).ravel()
    stamp = start + round(samples * 1e9 / rate) * (kind == "AudioFrame")
    time = make(package, "Time", sec=stamp // 10**9, nanosec=stamp % 10**9)
    header = make(package, "Header", stamp=time, frame_id="")
    if kind == "AudioFrame":
        sizes = {
            "channel_count": channels,
            "sampling_frequency": rate,
            "frame_sample_count": samples,
        }
        return make(package, kind, header=header, format="signed_16", data=pcm.view("u1"), **sizes)
    if kind == "AudioStamped":
        arrays = {f"{t}_data": np.zeros(0, t) for t in ("float32", "int32", "int8", "uint8")}
        data = make(package, "TypedData", int16_data=pcm, **arrays)
        info = make(package, "TypedInfo", format=8, channels=channels, rate=rate, chunk=samples)
        audio = make(package, "Audio", audio_data=data, info=info)
        return make(package, kind, header=header, audio=audio)
    data = make(package, "AudioData", data=pcm.view("u1"))
    return data if kind == "AudioData" else make(package, kind, header=header, audio=data)


def info(make, channels, rate, coding="wave"):
    fields = {"channels": channels, "sample_rate": rate, "sample_format": "S16LE", "bitrate": 0}
    return make("audio_common_msgs", "AudioInfo", coding_format=coding, **fields)


def make_live(package, name, **fields):
    plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in fields.items()}
    return getattr(importlib.import_module(f"{package}.msg"), name)(**plain)


def write_bag(
    path, kind, audio, rate, storage="MCAP", coding="wave", skip=(), topics=("/audio/x",)
):
    rosbag2, typesys = (pytest.importorskip(f"rosbags.{n}") for n in ("rosbag2", "typesys"))
    store = typesys.get_typestore(typesys.Stores.EMPTY)
    for package, definitions in PACKAGES.items():
        for name, text in definitions.items():
            text = text.replace("Header header", f"{package}/Header header")
            store.register(typesys.get_types_from_msg(text, f"{package}/msg/{name}"))

    def make(package, name, **fields):
        return store.types[f"{package}/msg/{name}"](**fields)

    with rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage]) as writer:

        def write(connection, time, content):
            writer.write(connection, time, store.serialize_cdr(content, connection.msgtype))

        def connect(topic, name):
            return writer.add_connection(topic, f"{package_of(name)}/msg/{name}", typestore=store)

        if coding and kind in KINDS[:2]:
            write(
                connect("/audio/audio_info", "AudioInfo"),
                START,
                info(make, audio.shape[1], rate, coding),
            )
        for connection in [connect(topic, kind) for topic in topics]:
            for index, first in enumerate(range(0, len(audio), 160)):
                start, part = START + round(first * 1e9 / rate), audio[first : first + 160]
                if index not in skip:
                    end = start + round(len(part) * 1e9 / rate)
                    write(connection, end, message(make, kind, part, rate, start))
    return path


def build(cache):
    """Generate and compile the packages with rosidl, once. Return the environment that has them."""
    prefixes = [*filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(":")), sys.prefix]
    generators = [Path(prefix, "share/rosidl_default_generators") for prefix in prefixes]
    if not (shutil.which("cmake") and shutil.which("c++") and any(map(Path.is_dir, generators))):
        pytest.skip("building message packages needs cmake, c++ and rosidl_default_generators")
    key = hashlib.sha256(repr((PACKAGES, prefixes, np.__version__)).encode()).hexdigest()[:12]
    install = cache / key / "install"
    for package, definitions in PACKAGES.items():
        if not (install / "share" / package / "package.xml").exists():
            _build_package(cache / key / package, definitions, install, ":".join(prefixes))
    python = next(install.glob("**/audio_utils_msgs/__init__.py")).parents[1]
    paths = {"PYTHONPATH": python, "LD_LIBRARY_PATH": install / "lib"}
    return {name: f"{path}:{os.environ.get(name, '')}".rstrip(":") for name, path in paths.items()}


def _build_package(source, definitions, install, prefixes):
    (source / "msg").mkdir(parents=True, exist_ok=True)
    for name, text in definitions.items():
        (source / "msg" / f"{name}.msg").write_text(text + "\n")
    (source / "package.xml").write_text(
        f'<package format="3"><name>{source.name}</name><version>0.0.0</version>'
        '<description>Test</description><maintainer email="test@example.org">Test</maintainer>'
        "<license>Apache-2.0</license>"
        "<member_of_group>rosidl_interface_packages</member_of_group></package>"
    )
    files = " ".join(f"msg/{name}.msg" for name in definitions)
    (source / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.16)\nproject({source.name})\n"
        "find_package(ament_cmake REQUIRED)\nfind_package(rosidl_default_generators REQUIRED)\n"
        f"rosidl_generate_interfaces({source.name} {files})\nament_package()\n"
    )
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {
        **os.environ,
        "AMENT_PREFIX_PATH": prefixes,
        "CMAKE_PREFIX_PATH": prefixes,
        "PATH": path,
    }
    options = [f"-DCMAKE_INSTALL_PREFIX={install}", f"-DPython3_EXECUTABLE={sys.executable}"]
    for step in (
        ["-S", source, "-B", source / "build", "-DBUILD_TESTING=OFF", *options],
        ["--build", source / "build", "-j2", "--target", "install"],
    ):
        done = subprocess.run(
            ["cmake", *step], env=environment, capture_output=True, text=True, timeout=280
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def publish(kind, topic, file, rate, coding):
    """Be a driver: send the audio in ``file`` once ``file``.go exists, until ``file``.stop does."""
    import rclpy
    from harness import LATCHED
    from helpers import wait
    from rclpy.qos import QoSProfile, ReliabilityPolicy

    rclpy.init()
    node, audio = rclpy.create_node(f"driver{os.getpid()}"), np.load(file)
    if kind in KINDS[:2]:
        described = info(make_live, audio.shape[1], rate, coding)
        node.create_publisher(type(described), f"{topic}_info", LATCHED).publish(described)
    messages = [
        message(make_live, kind, audio[n : n + 160], rate, START + round(n * 1e9 / rate))
        for n in range(0, len(audio), 160)
    ]
    lossy = kind == "AudioStamped"
    reliability = ReliabilityPolicy.BEST_EFFORT if lossy else ReliabilityPolicy.RELIABLE
    publisher = node.create_publisher(
        type(messages[0]), topic, QoSProfile(depth=500, reliability=reliability)
    )
    wait(lambda: publisher.get_subscription_count() and Path(file + ".go").exists())
    node.create_timer(160 / rate, lambda: messages and publisher.publish(messages.pop(0)))
    while not Path(file + ".stop").exists():
        rclpy.spin_once(node, timeout_sec=0.1)


if __name__ == "__main__":
    publish(*sys.argv[1:4], int(sys.argv[4]), sys.argv[5])
