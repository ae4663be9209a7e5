"""What keeps ``control`` from playing, as far as the rig and ``mic_array`` are concerned."""

from enum import Enum, auto
from typing import NamedTuple

from sfr_ros.anc.supervision.control_messages import PathCheckState, Status


class HoldKind(Enum):
    """What the drive waits for."""

    MISWIRED = auto()
    NO_ANSWER = auto()
    RIVAL_DRIVE = auto()
    OTHER_CONTROL = auto()
    PATHS_UNCHECKED = auto()


_SENTENCES = {
    HoldKind.NO_ANSWER: "mic_array does not answer.",
    HoldKind.OTHER_CONTROL: "mic_array obeys another control. Keep one.",
    HoldKind.PATHS_UNCHECKED: "mic_array is checking the loudspeakers.",
}


class Hold(NamedTuple):
    """A kind of hold, and any ``cause`` that whoever found it has put into words."""

    kind: HoldKind
    cause: str = ""

    @property
    def sentence(self) -> str:
        """For the user."""
        return self.cause or _SENTENCES[self.kind]


def find_hold(
    wiring_faults: str, status: Status | None, was_heard: bool, run: str, check: str
) -> Hold | None:
    """Return the hold, if there is one.

    Args:
        wiring_faults: sentences on what the paths show to be miswired.
        status: that of ``mic_array``, unless it is stale.
        was_heard: whether it has sent one lately. If not, the driver is another.
        run: the name of this run of ``control``.
        check: the name of the check of the paths that must have passed.
    """
    if wiring_faults:
        return Hold(HoldKind.MISWIRED, wiring_faults)
    if status is None:
        return Hold(HoldKind.NO_ANSWER) if was_heard else None
    if status.rival:
        return Hold(HoldKind.RIVAL_DRIVE, status.rival)
    if status.obeys not in ("", run):
        return Hold(HoldKind.OTHER_CONTROL)
    is_open = status.state in (PathCheckState.NO_PATHS.value, PathCheckState.PASSED.value)
    if is_open and status.check == check:
        return None
    return Hold(HoldKind.PATHS_UNCHECKED, status.cause)
