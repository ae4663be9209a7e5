"""What ``mic_array`` knows of a source in which a noise controller runs."""

from typing import Protocol

import numpy as np

from sfr_ros.anc.runtime.engine_types import EngineStatus, Program, Setup, Wiring
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.source import Source


class Callback(Protocol):
    """What ``mic_array`` may ask of the engine in a source. Positions are the source's samples."""

    setup: Setup

    def offer(self, program: Program) -> bool:
        """Fade over to a controller. Return false if that must be asked again."""

    def move(self, targets: np.ndarray | None) -> None:
        """Follow the (P, 3) targets, or play untracked."""

    def warm(self, kelvin: float) -> None:
        """Follow air that is this much warmer than when the paths were measured."""

    def permit(self, until: int, limit: float) -> None:
        """Let the controller play up to this sample, within this limit."""

    def restart(self) -> None:
        """Clear the guard's latch."""

    def status(self) -> EngineStatus:
        """Return what the engine has last shown of itself."""


def sensor_count(rig: Rig) -> int:
    """Return how many inputs a noise controller has on this rig."""
    return len(rig.microphones) + len(rig.upstream_channels)


class EngineSource(Source):
    """Its ``callback`` is the engine between its inputs and its outputs."""

    has_engine = True
    callback: Callback

    def wiring(self) -> Wiring:
        """Return where the engine finds each sensor. By default, in order and in pascals."""
        return Wiring.in_order(sensor_count(self.rig))
