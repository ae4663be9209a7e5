"""What ``mic_array`` knows of any source."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sfr_ros.formats.rig.rig import Rig
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError

HUSH_SECONDS = 0.008


class Source(ABC):
    """Blocks of audio for a rig. One thread reads them, and another may call the rest."""

    #: Blocks come when the sound happens, so their absence is a fault.
    live = False
    #: Blocks come as fast as they are asked for, so the reader holds them to real time.
    paced = False
    #: It ends, so it should not start before someone listens.
    finite = False
    #: Its stamps are the time of the sound. Otherwise frames are stamped as they are played.
    stamped = True
    #: It knows the true pressure at the targets.
    knows_truth = False
    #: It has loudspeakers.
    can_play = False
    #: A noise controller runs between its inputs and its outputs.
    has_engine = False

    def __init__(self, rig: Rig, name: str = "") -> None:
        self.rig = rig
        self.name = name
        #: How often the stream was opened, and how often it lost or flagged a period. The round
        #: trip is unknown after the first, and in doubt after the second.
        self.openings = 0
        self.breaks = 0

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Yield the audio. After an ``SfrError`` or the end, a new call starts it again."""

    @property
    def rig_in_use(self) -> Rig:
        """The rig that the latest block is for."""
        return self.rig

    def reconfigure(self, rig: Rig) -> None:
        """Take up ``rig`` from the next block on, or raise ``SfrError`` and change nothing."""
        self.rig = rig

    def play(self, drive: Block) -> None:
        """Play a block of drive at the samples that it names, or raise ``SfrError``."""
        raise SfrError("Only a sound card and the simulation can play. Set loudspeaker_channels.")

    def hush(self) -> None:  # noqa: B027
        """Fade the loudspeakers out within ``HUSH_SECONDS``, and drop the drive that waits."""

    def advance(self, seconds: np.ndarray) -> None:  # noqa: B027
        """Play each loudspeaker this much before its sample, until the stream is opened again."""

    def truth(self, frame: Block) -> Callable[[], Block] | None:
        """Return a slow function for the pressure at the targets, if the source knows it."""
        return None

    def tracked(self, sample: int) -> np.ndarray | None:
        """Return the (P, 3) targets that a tracker of its own reports at this sample, if any."""
        return None

    def report(self) -> dict[str, Any]:
        """Return the source's own values for diagnostics."""
        return {}

    def cautions(self) -> dict[str, str]:
        """Return a sentence on each kind of fault of its own. An empty one has ended."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Let go of whatever the source holds."""
