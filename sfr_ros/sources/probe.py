"""Playing a quiet noise through each loudspeaker, and recording it."""

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.source import Source

#: The probe is sent this many seconds ahead, so that it reaches the card in time.
_AHEAD_SECONDS = 0.5
_FADE_SECONDS = 0.05
#: The longest unbroken stretch must hold this share of the probe, or else this many seconds.
_LEAST_UNBROKEN = 0.25
_ENOUGH_SECONDS = 3.0


class ProbeSender:
    """Sends (N, L) ``audio`` from sample ``start``, in short blocks, so that it ends with us."""

    def __init__(self, source: Source, audio: np.ndarray, start: int) -> None:
        self.start = start
        self._source = source
        self._audio = audio
        self._sent = 0

    def send(self, now: int, ahead: int, limit: float = 1.0) -> None:
        """Send what is due within ``ahead`` samples of the sample ``now``."""
        while self._sent < len(self._audio) and self.start + self._sent <= now + ahead:
            audio = self._audio[self._sent :][:ahead].clip(-limit, limit)
            self._source.play(Block(audio, self._source.rig.sample_rate, self.start + self._sent))
            self._sent += len(audio)


def record_probe(source: Source, seconds: float, level: float) -> Block:
    """Return the longest unbroken stretch of frames. ``level`` is the RMS, in full scale."""
    rig = source.rig
    rate = rig.sample_rate
    size = seconds * rate * (len(rig.microphones) + len(rig.loudspeakers))
    limits.require_at_most(
        size, limits.WORKING_VALUES, "--seconds x rate x channels", "Play for less long."
    )
    probe = _noise(round(seconds * rate), len(rig.loudspeakers), level, rate)
    ahead = round(_AHEAD_SECONDS * rate) + 2 * rig.block_size
    runs: list[list[Block]] = [[]]
    sender = None
    for frame in Conditioner(rig, upstream=True).frames(source.blocks()):
        sender = sender or ProbeSender(source, probe, frame.end + ahead)
        sender.send(frame.end, ahead)
        start = sender.start
        if frame.first_sample >= start + len(probe) + limits.ROUND_TRIP_SECONDS * rate:
            break
        if runs[-1] and runs[-1][-1].end != frame.first_sample:
            runs.append([])
        if frame.end > start:
            runs[-1].append(frame)
    longest = max(runs, key=_samples_played)
    if _samples_played(longest) < min(_LEAST_UNBROKEN * len(probe), _ENOUGH_SECONDS * rate):
        raise SfrError("The sound card kept losing samples. Raise block_size, and try again.")
    return longest[0]._replace(audio=np.concatenate([frame.audio for frame in longest]))


def _samples_played(frames: list[Block]) -> int:
    return sum(len(frame.audio) for frame in frames if frame.split()[1].any())


def _noise(count: int, loudspeakers: int, level: float, sample_rate: float) -> np.ndarray:
    """Return unrelated white noise for each loudspeaker, faded in and out."""
    noise = level * np.random.default_rng(0).standard_normal((count, loudspeakers))
    from_an_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    noise *= np.minimum(from_an_end / (_FADE_SECONDS * sample_rate), 1)[:, None]
    return noise.clip(-1, 1).astype(np.float32)
