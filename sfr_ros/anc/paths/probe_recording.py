"""Playing a quiet noise through each loudspeaker, and recording it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.paths.xruns import with_usual_delay
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.source import Source
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError

#: The probe is sent this many seconds ahead, so that it reaches the card in time.
_AHEAD_SECONDS = 0.5
_FADE_SECONDS = 0.05
#: It first plays for this many seconds that are not used, which wakes an amplifier from standby.
_WAKING_SECONDS = 2.0
#: It ends with this many seconds at this share of its level, which show a limiter or an AGC.
_QUIETER_SECONDS = 1.5
_QUIETER = 0.3
#: The round trip's changes are looked for in a stretch of more than this many seconds.
_JUDGED_SECONDS = 0.25
_ATTEMPTS = 3
#: This share of the probe must be usable, or else this many seconds.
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


class Recorded(NamedTuple):
    """The frames of a probe that can be used, and a sentence on any xruns."""

    frames: Block
    note: str


def record_probe(source: Source, seconds: float, level: float) -> Recorded:
    """Play until enough has been recorded with one round trip. ``level`` is the RMS."""
    rig = source.rig
    rate = rig.sample_rate
    size = seconds * rate * (len(rig.microphones) + len(rig.loudspeakers))
    limits.require_at_most(
        size, limits.WORKING_VALUES, "--seconds x rate x channels", "Play for less long."
    )
    # Only a card has an amplifier that may sleep, or a gain that may vary.
    waking, quieter = (_WAKING_SECONDS, _QUIETER_SECONDS) if source.live else (0, 0)
    probe = _noise(round((waking + seconds + quieter) * rate), len(rig.loudspeakers), level, rate)
    probe[round((waking + seconds) * rate) :] *= _QUIETER
    frames = Conditioner(rig, upstream=True).frames(source.blocks())
    for attempt in range(_ATTEMPTS):
        earlier = source.breaks
        take = _longest_run(source, frames, probe, round(waking * rate))
        has_xruns = source.breaks > earlier
        heard, drive = take.split()
        if has_xruns and len(drive) > _JUDGED_SECONDS * rate:
            take = take._replace(audio=take.audio[with_usual_delay(drive, heard, rate)])
        used = np.count_nonzero(take.split()[1].any(axis=1)) / rate
        if used >= min(_LEAST_UNBROKEN * (seconds + quieter), _ENOUGH_SECONDS):
            again = ", so the probe was played again" * bool(attempt)
            note = (
                f"The card had {source.breaks} xruns{again}. The paths are from {used:.1f} s in "
                "which the round trip stayed the same."
            )
            return Recorded(take, note if source.breaks else "")
    setting = "source.latency" if source.has_engine else "block_size"
    raise SfrError(f"The sound card kept losing samples in xruns. Raise {setting}, and try again.")


def _longest_run(source: Source, frames: Iterator[Block], probe: np.ndarray, unused: int) -> Block:
    """Play the probe. Return the longest stretch with no gap after ``unused`` samples."""
    rate = source.rig.sample_rate
    ahead = round(_AHEAD_SECONDS * rate) + 2 * source.rig.block_size
    runs: list[list[Block]] = [[]]
    sender = None
    for frame in frames:
        sender = sender or ProbeSender(source, probe, frame.end + ahead)
        sender.send(frame.end, ahead)
        start = sender.start
        if frame.first_sample >= start + len(probe) + limits.ROUND_TRIP_SECONDS * rate:
            break
        if runs[-1] and runs[-1][-1].end != frame.first_sample:
            runs.append([])
        if frame.end > start + unused:
            runs[-1].append(frame)
    longest = max(runs, key=_samples_played) or [frame]
    return longest[0]._replace(audio=np.concatenate([frame.audio for frame in longest]))


def _samples_played(frames: list[Block]) -> int:
    return sum(len(frame.audio) for frame in frames if frame.split()[1].any())


def _noise(count: int, loudspeakers: int, level: float, sample_rate: float) -> np.ndarray:
    """Return unrelated white noise for each loudspeaker, faded in and out."""
    noise = level * np.random.default_rng(0).standard_normal((count, loudspeakers))
    from_an_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    noise *= np.minimum(from_an_end / (_FADE_SECONDS * sample_rate), 1)[:, None]
    return noise.clip(-1, 1).astype(np.float32)
