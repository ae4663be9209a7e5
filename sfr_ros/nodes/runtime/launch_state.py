"""The state file of a launch: what was changed while the nodes ran. Imports no ROS.

The launch and each of its nodes hold a shared lock for as long as they live. Whoever starts and
finds no holder begins afresh. So the state outlives any respawn, even of all the nodes at once, and
a fresh launch starts from the rig. Nodes that were started by hand keep it for one another.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sfr_ros.util.errors import SfrError

#: The launch file names the state file to its nodes in this variable.
STATE_VARIABLE = "SFR_STATE_FILE"


def state_path(filter_topic: str) -> Path:
    """Return the state file of the nodes that share this topic in this ROS domain."""
    folder = Path(tempfile.gettempdir(), f"sfr_ros-{os.getuid()}")
    rig = f"{os.environ.get('ROS_DOMAIN_ID') or 0} {filter_topic}"
    return folder / f"{hashlib.sha256(rig.encode()).hexdigest()[:16]}.json"


class LaunchState:
    """Holds the state until this process ends. It has a section of values for each role."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.parent.mkdir(mode=0o700, exist_ok=True)
            if path.parent.lstat().st_uid != os.getuid():
                raise PermissionError(f"{path.parent} is another user's")
            self._holding = os.open(path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
            with self._alone():
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(self._holding, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    path.unlink(missing_ok=True)
                fcntl.flock(self._holding, fcntl.LOCK_SH)
        except OSError as error:
            raise SfrError(
                f"Cannot keep run-time settings: {error}. Set TMPDIR to a folder of this user's."
            ) from None

    def read(self, role: str) -> dict[str, Any]:
        """Return a role's section."""
        return self._sections().get(role, {})

    def write(self, role: str, values: dict[str, Any], merge: bool = True) -> None:
        """Add values to a role's section, or replace it. A kill leaves the old file or the new."""
        with self._alone():
            sections = self._sections()
            sections[role] = (sections.get(role, {}) if merge else {}) | values
            draft = self.path.with_suffix(".draft")
            draft.write_text(json.dumps(sections))
            draft.replace(self.path)

    def close(self) -> None:
        """Let go, as the end of the process would."""
        os.close(self._holding)

    def _sections(self) -> dict[str, dict[str, Any]]:
        try:
            return dict(json.loads(self.path.read_text()))
        except FileNotFoundError:
            return {}

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            yield
        finally:
            os.close(folder)
