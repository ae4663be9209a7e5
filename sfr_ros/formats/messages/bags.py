"""rosbag2 folders and files, with no ROS installed."""

import io
import logging
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path

import yaml

from sfr_ros.formats.files import natural_order, read_bytes
from sfr_ros.formats.messages.clouds import CLOUD_TYPE
from sfr_ros.formats.messages.compression import ZSTD_MAGIC, unpacked
from sfr_ros.formats.messages.storage import open_storage
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import pip_install, require

_SUFFIXES = (".mcap", ".db3")
_STORAGE = (*_SUFFIXES, ".mcap.zstd", ".db3.zstd")
_ANY_BAG = (*_STORAGE, ".bag")


def is_bag(path: PathLike) -> bool:
    """Whether ``path`` is a bag's folder or one of its files."""
    if not os.path.isdir(path):
        return os.path.basename(path) == "metadata.yaml" or os.fspath(path).endswith(_ANY_BAG)
    metadata = Path(path, "metadata.yaml")
    is_rosbag2s = metadata.is_file() and b"rosbag2_bagfile_information" in read_bytes(metadata)
    return is_rosbag2s or any(name.endswith(_ANY_BAG) for name in os.listdir(path))


class Bag:
    """A bag to read: its ``topics`` with their types, and its length in ``seconds``.

    The files are trusted over metadata.yaml, which a killed recorder never writes. A compressed
    file is unpacked once, into a temporary folder that goes with this object.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).parent if Path(path).name == "metadata.yaml" else Path(path)
        if not self.path.exists():
            raise SfrError(f"There is no bag at {path}. Check the path.")
        if self.path.suffix == ".bag":
            raise SfrError(f"{path} is a ROS 1 bag. Convert it with rosbags-convert.")
        scratch = Path(tempfile.mkdtemp(prefix="sfr-bag-"))
        weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        paths, self._incomplete = _files(self.path) if self.path.is_dir() else ([self.path], False)
        try:
            self._files = [open_storage(p, scratch / str(n)) for n, p in enumerate(paths)]
        except OSError as error:
            raise SfrError(
                f"Cannot read the bag {self.path} ({error}). If it must be unpacked, set TMPDIR "
                "to a folder with room for it."
            ) from None
        self.topics = {name: kind for file in self._files for name, kind in file.topics.items()}
        self.seconds = sum(file.seconds for file in self._files)
        self._warned = False
        if not self.topics:
            raise SfrError(f"Cannot read the bag {self.path}: it holds no whole message.")

    @property
    def cut(self) -> bool:
        """Whether its recording was interrupted, or a part of it is missing."""
        return self._incomplete or self._files[-1].unclosed or any(file.cut for file in self._files)

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        """Yield (time of recording, serialised message) for one topic."""
        for file in self._files:
            for time, raw in file.messages(topic) if topic in file.topics else ():
                packed = raw.startswith(ZSTD_MAGIC)
                yield time, b"".join(unpacked(io.BytesIO(raw), "zstd")) if packed else raw

    def warn_if_cut(self) -> None:
        """Say once that the bag is not whole, if it is not."""
        if self.cut and not self._warned:
            self._warned = True
            logging.getLogger("sfr_ros").warning(
                "The bag %s was cut off or not closed. Using every whole message in it.", self.path
            )


def _files(folder: Path) -> tuple[list[Path], bool]:
    """Return a folder's files in the order of recording, and whether it seems incomplete."""
    names = [name for name in os.listdir(folder) if name.endswith(_STORAGE)]
    # A recorder that is killed while it packs a file leaves both forms.
    names = [n for n in names if not (n.endswith(".zstd") and n.removesuffix(".zstd") in names)]
    try:
        metadata = yaml.safe_load((folder / "metadata.yaml").read_bytes())
        listed = [
            Path(p).name for p in metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        ]
    except (OSError, yaml.YAMLError, LookupError, TypeError):
        listed = []
    if listed and set(listed) <= set(names):
        return [folder / name for name in listed], False
    parts = [_prefix_and_counter(name) for name in names]
    if len({prefix for prefix, _ in parts}) > 1 or len(set(parts)) < len(parts):
        raise SfrError(f"{folder} holds the files of several bags. Name one of them.")
    return [folder / name for name in sorted(names, key=natural_order)], True


def _prefix_and_counter(name: str) -> tuple[str, str]:
    """rosbag2 names a part PREFIX_COUNTER, or in later releases COUNTER_PREFIX_TIMESTAMP."""
    stem = re.sub(r"\.(mcap|db3)(\.zstd)?$", "", name)
    if found := re.fullmatch(r"(\d+)_(.*)_\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d", stem):
        return found[2], found[1]
    prefix = re.sub(r"_\d+$", "", stem)
    return prefix, name.removeprefix(prefix)


def write_clouds(path: PathLike, topic: str, messages: Iterable[tuple[int, bytes]]) -> None:
    """Write (time, serialised cloud) pairs atomically, to a folder or one .mcap or .db3 file."""
    rosbag2, typesys = (
        require(f"rosbags.{module}", "Writing a bag", pip_install("rosbags"))
        for module in ("rosbag2", "typesys")
    )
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
