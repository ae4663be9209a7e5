"""How far ahead ``control`` sends the drive, where the driver does not run the controller."""

import math

from sfr_ros.anc.supervision.control_messages import Status
from sfr_ros.formats.rig.settings import SETTINGS
from sfr_ros.util.block import Block

#: With ``mic_array``, the default starts at this many seconds and blocks.
_FIRST_SECONDS = 0.048
_FIRST_BLOCKS = 2
#: It grows by this factor when blocks come late, once in this many seconds, up to this many.
_GROWTH = 1.5
_SETTLING_SECONDS = 1.0
_MOST_GROWN_SECONDS = 0.4


class Lead:
    """``control.lead``, or as much as ``mic_array`` needs where that is left at its default."""

    def __init__(self) -> None:
        self._seconds = _FIRST_SECONDS
        self._late: int | None = None
        self._grown_at = 0
        # A frame before a gap is short, so the longest one counts.
        self._block = 0

    def samples(self, setting: int, status: Status | None, block: Block) -> int:
        """Return the lead after this frame. It is a whole frame at least."""
        self._block = max(self._block, len(block.audio))
        if status is None:
            return max(setting, self._block)
        # A longer round trip uses up some of the lead.
        advance = math.ceil(max([0.0, *status.delays]))
        if setting != SETTINGS["control.lead"].default:
            return max(setting, self._block) + advance
        rate = block.sample_rate
        settled = abs(block.end - self._grown_at) > _SETTLING_SECONDS * rate
        if self._late is not None and status.late > self._late and settled:
            self._seconds = min(_GROWTH * self._seconds, _MOST_GROWN_SECONDS)
            self._grown_at = block.end
        self._late = status.late
        # In whole blocks, so that each block of drive is one of mic_frames.
        blocks = _FIRST_BLOCKS + round(self._seconds * rate / self._block + 0.49)
        return max(blocks * self._block, setting) + advance
