"""Opening the source of a rig that plays."""

from collections.abc import Callable

from sfr_ros.anc.sources.engine_card import EngineCard
from sfr_ros.anc.sources.engine_simulation import EngineSimulation
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.simulated.simulated_source import SimulatedSource


def open_playing(rig: Rig, now: Callable[[], int]) -> SoundCard | SimulatedSource:
    """Return the rig's card or its simulation, with an engine under broadband control."""
    if rig.source.type == "device":
        return EngineCard(rig, now) if rig.runs_broadband else SoundCard(rig, now)
    return EngineSimulation(rig) if rig.runs_broadband else SimulatedSource(rig)
