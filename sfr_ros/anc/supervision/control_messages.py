"""The two messages between ``control`` and ``mic_array``. Each holds its sender's whole state.

None of this needs ROS.
"""

import hashlib
from enum import Enum
from typing import NamedTuple

#: It carries the bytes of controller files. One plays only while a ``Command`` names it.
CONTROLLER_TOPIC = "controller"
#: A message holds for this many seconds, so a pause of 1 s goes unnoticed.
LEASE_SECONDS = 2.2


class Command(NamedTuple):
    """From ``control`` to ``mic_array``. With none, no controller plays.

    Attributes:
        check: names a check of the paths. A new name silences the drive until that has passed.
        doubts: counts the times that the delay should be checked under a ``drive``.
        wants_to_play: whether there is a drive worth a probe.
        limit: the most that a controller or a probe may play. It is 0 while control is off.
        controller: the controller that may play, by ``controller_name``.
        left_out: the sensors that have failed, which a probe must not go by.
        warming: the kelvin by which the air is warmer than when the paths were measured.
    """

    check: str = ""
    doubts: int = 0
    wants_to_play: bool = False
    limit: float = 0.0
    controller: str = ""
    left_out: list[int] = []
    warming: float = 0.0


class PathCheckState(Enum):
    """Whether ``mic_array`` lets the drive through, as diagnostics name it."""

    NO_PATHS = "no paths"
    UNCHECKED = "unchecked"
    CHECKING = "checking"
    PASSED = "passed"
    UNHEARD = "unheard"
    FAILED = "failed"

    @property
    def is_open(self) -> bool:
        """Whether the drive is played."""
        return self in (PathCheckState.NO_PATHS, PathCheckState.PASSED)


class Status(NamedTuple):
    """From ``mic_array`` to ``control``.

    Attributes:
        obeys: the run of the ``control`` whose commands count.
        check: the latest ``Command.check`` that it has obeyed.
        state: of that check, as a value of ``PathCheckState``.
        cause: why the check has not passed.
        delays: how many samples later than measured each loudspeaker is.
        late: how many blocks of ``drive`` have come too late.
        rival: a sentence, while another node's drive keeps all drive muted.
        runs_controllers: whether its callback can run a controller. The rest is about that.
        sounding: whether a controller is heard.
        paused: whether its guard has muted it.
        latched: whether its guard has given up since ``check`` was asked for.
        refusal: why the commanded controller must not play, if it must not.
        limited: whether the limit has just cut the drive.
        late_periods: how many the card has flagged.
        pose: x, y and z of each target that the controller follows, or nothing if it is untracked.
    """

    obeys: str = ""
    check: str = ""
    state: str = ""
    cause: str = ""
    delays: list[float] = []
    late: int = 0
    rival: str = ""
    runs_controllers: bool = False
    sounding: bool = False
    paused: bool = False
    latched: bool = False
    refusal: str = ""
    limited: bool = False
    late_periods: int = 0
    pose: list[float] = []


def controller_name(content: bytes) -> str:
    """Return the name of a controller file's bytes."""
    return hashlib.sha256(content).hexdigest()[:16]
