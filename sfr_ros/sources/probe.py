"""Playing a quiet noise through each loudspeaker, and recording it."""

import contextlib
import time

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.io.rig.rig import Rig
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.simulated import SimulatedSource
from sfr_ros.sources.sound_card import SoundCard

_WAIT_SECONDS, _FADE_SECONDS = 0.5, 0.05


def record_probe(rig: Rig, seconds: float, level: float) -> Block:
    """Return the longest unbroken stretch of frames. ``level`` is the RMS, in full scale."""
    if rig.source.type not in ("device", "simulation") or not rig.plays:
        raise SfrError(
            "A probe is played only with source.type device or simulation, and no "
            "loudspeaker_channels. Otherwise play noise yourself, and give the recording as INPUT."
        )
    rate, conditioner = rig.sample_rate, Conditioner(rig)
    count, fade = round(seconds * rate), _FADE_SECONDS * rate
    probe = level * np.random.default_rng(0).standard_normal((count, len(rig.loudspeakers)))
    probe *= np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / fade, 1)[:, None]
    # As a user would, switch the simulated noise off. The microphones keep their own.
    quieter = min(50, rig.simulation.level, rig.simulation.snr_db + 40)
    values = {"simulation.level": rig.simulation.level - quieter}
    values["simulation.snr_db"] = rig.simulation.snr_db - quieter
    source = (
        SoundCard(rig, time.time_ns)
        if rig.source.type == "device"
        else SimulatedSource(rig.changed(values))
    )
    runs: list[list[Block]] = [[]]
    start = None
    with contextlib.closing(source):
        for frame in conditioner.frames(source.blocks()):
            if start is None:
                start = frame.end + round(_WAIT_SECONDS * rate)
                source.play(Block(probe.clip(-1, 1).astype(np.float32), rate, start))
            if frame.first_sample >= start + count:
                break
            if runs[-1] and runs[-1][-1].end != frame.first_sample:
                runs.append([])
            runs[-1] += [frame] * (frame.end > start)
    longest = max(runs, key=len)
    if sum(len(frame.audio) for frame in longest) < count / 4:
        raise SfrError("The sound card kept losing samples. Raise block_size, and try again.")
    return longest[0]._replace(audio=np.concatenate([frame.audio for frame in longest]))
