"""rosbag2 files, through ``rosbags`` and with no ROS installed."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sfr_ros.core.atomic import PathLike, replacing
from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import require
from sfr_ros.io.messages.clouds import CLOUD_TYPE

_SUFFIXES = (".mcap", ".db3")


def _rosbags(module: str) -> Any:
    return require(f"rosbags.{module}", "A bag", "pip install rosbags")


def is_bag(path: PathLike) -> bool:
    """Whether ``path`` is a bag's folder or one of its files."""
    names = os.listdir(path) if os.path.isdir(path) else [os.path.basename(path)]
    return any(name == "metadata.yaml" or name.endswith((*_SUFFIXES, ".bag")) for name in names)


class Bag:
    """A bag to read: its ``topics`` with their types, and its length in ``seconds``."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).parent if Path(path).name == "metadata.yaml" else Path(path)
        if not self.path.exists():
            raise SfrError(f"There is no bag at {path}. Check the path.")
        if self.path.suffix == ".bag":
            raise SfrError(f"{path} is a ROS 1 bag. Convert it with rosbags-convert.")
        with self._open() as reader:
            self.topics = {c.topic: c.msgtype for c in reader.connections if c.msgcount}
            self.seconds = max(reader.duration, 0) / 1e9

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        """Yield (time of recording, serialised message) for one topic."""
        with self._open() as reader:
            connections = [c for c in reader.connections if c.topic == topic]
            for _, time, raw in reader.messages(connections):
                yield time, bytes(raw)

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        rosbag2 = _rosbags("rosbag2")
        try:
            with rosbag2.Reader(self.path) as reader:
                yield reader
        # Each storage and compression back end raises errors of its own kind.
        except Exception as error:
            raise SfrError(
                f"Cannot read the bag {self.path} ({error}). If its recording was cut off, "
                "try 'ros2 bag reindex'."
            ) from None


def write_clouds(path: PathLike, topic: str, messages: Iterable[tuple[int, bytes]]) -> None:
    """Write (time, serialised cloud) pairs atomically, to a folder or one .mcap or .db3 file."""
    rosbag2, typesys = _rosbags("rosbag2"), _rosbags("typesys")
    suffix = Path(path).suffix
    storage = rosbag2.StoragePlugin.SQLITE3 if suffix == ".db3" else rosbag2.StoragePlugin.MCAP
    with replacing(path) as scratch:
        folder = scratch.with_name("bag") if suffix in _SUFFIXES else scratch
        with rosbag2.Writer(folder, version=8, storage_plugin=storage) as writer:
            types = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
            connection = writer.add_connection(topic, CLOUD_TYPE, typestore=types)
            for time, raw in messages:
                writer.write(connection, time, raw)
        if folder != scratch:
            next(folder.glob("*" + suffix)).rename(scratch)
