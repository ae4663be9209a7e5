"""The notes that pass between ``control`` and the other nodes. None of this needs ROS."""

import hashlib
from enum import Enum
from typing import NamedTuple

#: It carries the bytes of controller files. One plays only while a ``Permit`` names it.
CONTROLLER_TOPIC = "controller"
#: A permit lasts this many seconds past the last sign of life, so a pause of 1 s goes unnoticed.
LEASE_SECONDS = 2.2


class Standing(NamedTuple):
    """From ``control``: what must outlive it.

    Attributes:
        run: names this process.
        inherited: the earlier runs whose standing it has taken over, with spaces between.
        fault: what is latched, if anything.
        switched_off: ``control.enabled`` was set to false while it ran.
        limit: the ``control.limit`` that was set while it ran, or else 1.
    """

    run: str = ""
    inherited: str = ""
    fault: str = ""
    switched_off: bool = False
    limit: float = 1.0

    @property
    def restricts(self) -> bool:
        """Whether it holds the drive back in any way."""
        return bool(self.fault) or self.switched_off or self.limit < 1

    def replaces(self, earlier: "Standing") -> bool:
        """Whether nothing is forgotten if this is kept in the place of ``earlier``."""
        return not earlier.restricts or earlier.run in (self.run, *self.inherited.split())


class Kept(NamedTuple):
    """From each other node: the ``Standing`` that it keeps for a respawn."""

    run: str = ""
    inherited: str = ""
    fault: str = ""
    switched_off: bool = False
    limit: float = 1.0


class Wish(NamedTuple):
    """From ``control`` to ``mic_array``.

    Attributes:
        check: names a check of the paths. A new name silences the drive until that has passed.
        doubts: counts the times that the delay should be checked under the drive.
        wants_to_play: whether there is a drive worth a probe.
        limit: the most that a probe may be. It is 0 while control is off or latched.
    """

    check: str = ""
    doubts: int = 0
    wants_to_play: bool = False
    limit: float = 1.0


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


class Answer(NamedTuple):
    """From ``mic_array`` to ``control``.

    Attributes:
        check: the latest ``Wish.check`` that it has heard.
        passage: a value of ``PathCheckState``.
        cause: why the check has not passed.
        advance: how many samples of the lead a longer round trip uses up.
        late: how many blocks have come too late.
        rival: a sentence, while another node's drive keeps all drive muted.
    """

    check: str = ""
    state: str = ""
    cause: str = ""
    advance: int = 0
    late: int = 0
    rival: str = ""


class Permit(NamedTuple):
    """From ``control`` to ``mic_array``, again and again: a broadband controller may play.

    Attributes:
        controller: which one, by ``controller_name``. With none, nothing may.
        until: the sample of ``mic_frames`` at which it must stop, and any probe too.
        renewal: counts these notes.
    """

    controller: str = ""
    until: int = 0
    renewal: int = 0


class Alive(NamedTuple):
    """From each other node, in answer to a ``Permit``."""

    node: str = ""
    renewal: int = 0


class Running(NamedTuple):
    """From a ``mic_array`` that runs broadband controllers, to ``control``.

    Attributes:
        check: the ``Wish.check`` since which the guard has run.
        delays: how many samples later than measured each loudspeaker is.
        sounding: whether a controller is heard.
        latched: whether the guard has given up.
        silence: why a permitted controller is not heard, if it is not.
        limited: whether the limit has just cut the drive.
        late_periods: how many the card has flagged.
    """

    check: str = ""
    delays: list[float] = []
    sounding: bool = False
    latched: bool = False
    silence: str = ""
    limited: bool = False
    late_periods: int = 0


def controller_name(content: bytes) -> str:
    """Return the name of a controller file's bytes."""
    return hashlib.sha256(content).hexdigest()[:16]
