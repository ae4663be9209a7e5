"""Tuning Fast DDS for a stream, on Linux. Other middleware is not affected."""

import contextlib
import ctypes
import fcntl
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

_PROFILE = Path(__file__).with_name("fastdds.xml")
_SHARED = Path("/dev/shm")
_SEGMENT_LOCK = re.compile(rf"{_SHARED}/(fast[a-z]+_[0-9a-f]{{16}})_el")
_PORT_LOCK = re.compile(rf"({_SHARED}/fast[a-z]+_port\d+)_el")
_PROFILE_VARIABLE_OF_2 = "FASTRTPS_DEFAULT_PROFILES_FILE"
_PROFILE_VARIABLE_OF_3 = "FASTDDS_DEFAULT_PROFILES_FILE"
PROFILE_VARIABLES = (_PROFILE_VARIABLE_OF_2, _PROFILE_VARIABLE_OF_3)
TRANSPORTS_VARIABLE = "FASTDDS_BUILTIN_TRANSPORTS"
DEFAULT_PROFILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
#: An empty file with this prefix says that a node of this package made the segment of that name.
_CLAIM = "sfr_ros_made_"
#: Nodes start together, and a segment that does not fit would crash its process.
_NODES_AT_ONCE = 4


def enlarge_segment() -> None:
    """Before ``rclpy.init``: make room to send in, unless the user has configured Fast DDS.

    A frozen or killed subscriber pins up to 512 buffers in the sender's shared memory. They
    fragment the default 512 KiB until no block fits, and then no subscriber gets any. The
    profile has room for 512 of the largest buffers.
    """
    settings = (*PROFILE_VARIABLES, TRANSPORTS_VARIABLE)
    configured = any(map(os.environ.get, settings)) or any(map(os.path.exists, DEFAULT_PROFILES))
    other = "fastrtps" not in (os.environ.get("RMW_IMPLEMENTATION") or "fastrtps")
    _remove_abandoned()
    if configured or other or not _SHARED.is_dir():
        return
    size = int(ElementTree.parse(_PROFILE).findtext(".//{*}segment_size", ""))
    if shutil.disk_usage(_SHARED).free < _NODES_AT_ONCE * size:
        logging.getLogger("sfr_ros").warning(
            "/dev/shm is short of space, so a frozen subscriber may hold up the others. "
            "Give it 256 MB or more (in Docker: --shm-size)."
        )
        return
    os.environ[profile_variable()] = str(_PROFILE)


def profile_variable() -> str:
    """Return the variable that names a profile here. Fast DDS 3 warns of the older name."""
    try:
        ctypes.CDLL("libfastdds.so")
    except OSError:
        return _PROFILE_VARIABLE_OF_2
    return _PROFILE_VARIABLE_OF_3


def claim_segments() -> None:
    """Once the node exists: mark the segments that this process made, whose locks it holds."""
    for name in list(_open_files()):
        with contextlib.suppress(OSError):
            if made := _SEGMENT_LOCK.fullmatch(name):
                # Locked before it gets its name, and open until the process ends.
                claim, draft = tempfile.mkstemp(dir=_SHARED)
                fcntl.flock(claim, fcntl.LOCK_EX)
                os.rename(draft, _SHARED / (_CLAIM + made[1]))


def _remove_abandoned() -> None:
    """Free the segments that our nodes claimed and Fast DDS left behind when they were killed."""
    for claim in _SHARED.glob(_CLAIM + "*"):
        with contextlib.suppress(OSError), open(claim, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if claim.stat().st_uid == os.getuid():
                segment = claim.name.removeprefix(_CLAIM)
                for name in (segment, f"{segment}_el", claim.name):
                    (_SHARED / name).unlink(missing_ok=True)


def lost_ports() -> set[str]:
    """Return the shared-memory ports that this process listens on, and that others have replaced.

    A process that is stopped while it holds its port's lock looks dead, so a sender makes the port
    anew. Fast DDS never tells the listener, which from then on hears nothing.
    """
    own = {port[1] for name in _open_files() if (port := _PORT_LOCK.fullmatch(name))}
    if not own:
        return set()
    mapped = Path("/proc/self/maps").read_text()
    deleted = {port for port in own if f"{port} (deleted)\n" in mapped}
    return {port for port in deleted if f"{port}\n" not in mapped and os.path.exists(port)}


def _open_files() -> Iterator[str]:
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            yield os.readlink(link)


def calm_timers() -> None:
    """Stop Fast DDS's timer thread from preempting the others.

    Each publish wakes it several times just to re-arm a heartbeat, and each time it would push
    the frame's thread off its core. Under SCHED_BATCH it keeps its share, but waits its turn.
    """
    for name in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            thread = int(name.parent.name)
            ordinary = os.sched_getscheduler(thread) == os.SCHED_OTHER
            if ordinary and name.read_text().startswith("dds.ev"):
                os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
