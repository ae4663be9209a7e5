"""Measuring with a probe that the command plays itself."""

import contextlib
import time

from sfr_ros.anc.paths.probe_recording import record_probe
from sfr_ros.anc.sources.opening import open_playing
from sfr_ros.cli.measuring.sensors import Measured, fit_frames, with_references
from sfr_ros.estimator.model.loudspeakers import SIMULATED, Origin
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.source import Source
from sfr_ros.util.errors import SfrError


def measure_played(rig: Rig, seconds: float, level: float) -> Measured:
    """Open the rig's source, and play noise at this RMS ``level``."""
    if rig.source.type not in ("device", "simulation") or not rig.plays:
        raise SfrError(
            "A probe is played only with source.type device or simulation, and no "
            "loudspeaker_channels. Otherwise play it yourself, and give the recording as INPUT."
        )
    with contextlib.closing(_quiet_source(with_references(rig, None))) as source:
        frames, note = record_probe(source, seconds, level)
    is_real = isinstance(source, SoundCard)
    about = source.buffering.describe() if isinstance(source, SoundCard) else SIMULATED
    notes = tuple(filter(None, [about, note]))
    return Measured(fit_frames(frames), notes, Origin(is_simulated=not is_real))


def _quiet_source(rig: Rig) -> Source:
    if rig.source.type == "device":
        return open_playing(rig, time.time_ns)
    # As a user would, switch the simulated noise off. The microphones keep their own.
    # Whoever sits there keeps still.
    quieter = min(50, rig.simulation.level, rig.simulation.snr_db + 40)
    values = {
        "simulation.head": "",
        "simulation.level": rig.simulation.level - quieter,
        "simulation.snr_db": rig.simulation.snr_db - quieter,
    }
    return open_playing(rig.changed(values), time.time_ns)
