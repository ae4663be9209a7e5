"""Measuring from a take that holds what each loudspeaker played."""

import numpy as np

from sfr_ros.anc.runtime.lowpass import codec_factor
from sfr_ros.cli.inputs import FRAME, LOG, all_frames, raw_channels
from sfr_ros.cli.measuring.sensors import Measured, fit_frames, with_references
from sfr_ros.estimator.model.loudspeakers import HIGHEST_CODEC_RATE, Origin
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.recorded.recordings import Recording
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError

#: A drive plays in a frame that has this share of the power of its strongest: −40 dB.
_PLAYING = 1e-4
#: Its sound is kept for this many seconds after it, which covers the round trip and the room.
_AFTER_SECONDS = 1.4
#: More than this many seconds of one loudspeaker add nothing.
_ENOUGH_SECONDS = 60
_MOST_VALUES = limits.WORKING_VALUES // 4


def measure_looped(rig: Rig, recording: Recording, seconds: float | None) -> Measured:
    """Use the stretches in which something plays, within the first ``seconds`` or anywhere."""
    rig = with_references(rig, raw_channels(recording))
    powers = [frame.split()[1].var(axis=0) for frame in all_frames(rig, recording, seconds)]
    if not powers or not np.any(powers):
        raise SfrError(
            "The input does not show what the loudspeakers played. Name those channels in "
            "loudspeaker_channels, or give what was played as --stimulus."
        )
    columns = len(rig.microphones) + len(rig.loudspeakers)
    affordable = _MOST_VALUES / (columns * len(rig.loudspeakers) * rig.sample_rate)
    if affordable < _ENOUGH_SECONDS / 6:
        LOG.warning("Using only the first %.0f s that each loudspeaker plays.", affordable)
    seconds_a_frame = FRAME / rig.sample_rate
    wanted = _wanted_frames(np.array(powers), min(affordable, _ENOUGH_SECONDS), seconds_a_frame)
    frames = all_frames(rig, recording, seconds)
    kept = [frame for frame, keep in zip(frames, wanted, strict=False) if keep]
    found = fit_frames(kept[0]._replace(audio=np.vstack([frame.audio for frame in kept])))
    rate = next(recording.blocks()).sample_rate
    is_codec = codec_factor(rate, rig.sample_rate) > 1 and rate <= HIGHEST_CODEC_RATE
    return Measured(found, origin=Origin(codec_rate=rate if is_codec else 0))


def _wanted_frames(powers: np.ndarray, most_seconds: float, seconds_a_frame: float) -> np.ndarray:
    """Return which frames to keep, given the (frames, L) power of the drives."""
    playing = powers > _PLAYING * powers.max(axis=0)
    needed = playing & (np.cumsum(playing, axis=0) * seconds_a_frame <= most_seconds)
    # As long before it too, or a loopback that lags would not show.
    reach = int(_AFTER_SECONDS / seconds_a_frame) + 1
    return np.convolve(needed.any(axis=1), np.ones(2 * reach + 1))[reach:-reach] > 0
