"""Playing a quiet noise through each loudspeaker, and recording it."""

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.source import Source

#: The probe starts this long after the first frame, so that it reaches the card in time.
_WAIT_SECONDS = 0.5
_FADE_SECONDS = 0.05
#: The longest unbroken stretch must hold this share of the probe.
_LEAST_UNBROKEN = 0.25


def record_probe(source: Source, seconds: float, level: float) -> Block:
    """Return the longest unbroken stretch of frames. ``level`` is the RMS, in full scale."""
    rate = source.rig.sample_rate
    probe = _noise(round(seconds * rate), len(source.rig.loudspeakers), level, rate)
    runs: list[list[Block]] = [[]]
    start = None
    for frame in Conditioner(source.rig).frames(source.blocks()):
        if start is None:
            start = frame.end + round(_WAIT_SECONDS * rate)
            source.play(Block(probe, rate, start))
        if frame.first_sample >= start + len(probe):
            break
        if runs[-1] and runs[-1][-1].end != frame.first_sample:
            runs.append([])
        if frame.end > start:
            runs[-1].append(frame)
    longest = max(runs, key=len)
    if sum(len(frame.audio) for frame in longest) < _LEAST_UNBROKEN * len(probe):
        raise SfrError("The sound card kept losing samples. Raise block_size, and try again.")
    return longest[0]._replace(audio=np.concatenate([frame.audio for frame in longest]))


def _noise(count: int, loudspeakers: int, level: float, sample_rate: float) -> np.ndarray:
    """Return unrelated white noise for each loudspeaker, faded in and out."""
    noise = level * np.random.default_rng(0).standard_normal((count, loudspeakers))
    from_an_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    noise *= np.minimum(from_an_end / (_FADE_SECONDS * sample_rate), 1)[:, None]
    return noise.clip(-1, 1).astype(np.float32)
