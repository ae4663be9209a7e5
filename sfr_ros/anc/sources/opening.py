"""Opening the source of a rig that plays."""

import logging
from collections.abc import Callable

from sfr_ros.anc.runtime.library import is_compiled
from sfr_ros.anc.sources.engine_card import EngineCard
from sfr_ros.anc.sources.engine_simulation import EngineSimulation
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.card.devices import NoMultipleError
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.simulated.simulated_source import SimulatedSource


def open_playing(rig: Rig, now: Callable[[], int]) -> SoundCard | SimulatedSource:
    """Return the rig's card or its simulation, with an engine wherever one can run.

    With ``control.broadband``, a source that cannot have one is refused.
    """
    is_required = rig.plays and rig.control.broadband
    has_engine = is_required or (rig.plays and is_compiled())
    if rig.source.type != "device":
        return EngineSimulation(rig) if has_engine else SimulatedSource(rig)
    try:
        return EngineCard(rig, now) if has_engine else SoundCard(rig, now)
    except NoMultipleError as error:
        if is_required:
            raise
        logging.getLogger("sfr_ros").warning("%s Until then it plays only 'drive'.", error)
        return SoundCard(rig, now)
