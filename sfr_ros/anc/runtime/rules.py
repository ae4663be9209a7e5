"""The thresholds of the broadband stream. The exported C gets them from here too."""

import math
from enum import Enum
from typing import NamedTuple

from sfr_ros.anc.harm_limits import power_ratio
from sfr_ros.util import limits

#: At the start, the filters and the guard's means fill for this many seconds before any drive.
_WARM_UP_SECONDS = 0.1
#: The drive then rises over this many seconds, as after a pause or a duck. A mute takes the second.
_FADE_IN_SECONDS = 0.4
MUTE_SECONDS = 0.002
#: The first pause, in seconds. One that follows another within the calm time lasts twice as long.
_PAUSE_SECONDS = 0.3
_LONGEST_PAUSE_SECONDS = 1.2
_CALM_SECONDS = 3.0
#: Each sensor's DC offset is taken away by a high-pass at this many Hz.
_OFFSET_HZ = 1.0
#: One pose's filters give way to the next one's over this many seconds.
_POSE_CROSSFADE_SECONDS = 0.012
#: After a peak that the limit cut, the gain comes back over this many seconds.
_RECOVERY_SECONDS = 0.5
#: The guard's means are over this many seconds. A howl grows so fast that it soon fills them.
AVERAGING_SECONDS = 0.04
#: A pause has silenced the loudspeakers in those means after this many seconds.
_SETTLING_SECONDS = 0.25
#: A gain that is off by this much leaves no quiet, as with a delay of a sixth of a period.
WRONG_GAIN = 0.5
#: The drive must explain this share of what seems wrong, which a voice or a bang mostly does not.
EXPLAINED = 0.15
#: A loudspeaker is judged as if it played this share of its wanted power at least, and this share
#: of all that is played, so that what leaks from the noise does not count.
_TRIAL_FLOOR = 0.06
WEAK_FLOOR = 0.02
#: Where the noise is hard to tell from a fault, the design makes the guard more patient. The first
#: factor of this much raises the trial floor, and any more makes the means longer.
_PATIENCE_OF_THE_FLOOR = 4.0
MOST_PATIENCE = 16.0
#: This many trips in a row latch, if each pause took what seemed wrong below this share.
_STRIKES = 5
_CALM_SHARE = 0.5
#: A voice is heard once the unexplained residual passes this share of the wanted drive's power,
#: plus this many times what is usual. A sample counts as the third factor of that at most.
_VOICE_SHARE = 0.3
_VOICE_RISE = 2.0
_VOICE_MOST = 30.0
#: What is usual rises with this time constant in seconds, and falls at once.
_USUAL_SECONDS = 20.0
#: For this many seconds after a voice, a fault must last for the second time to trip the guard, and
#: harm for the third to trip the ceiling. Meanwhile the drive is turned down by the last share.
_VOICE_MEMORY_SECONDS = 1.5
_VOICE_PATIENCE_SECONDS = 0.15
_SYLLABLE_SECONDS = 0.5
_DUCK = 0.75

#: The ceiling follows the drive's power over this many seconds, which smooths the lowest tones.
#: Without the bass the second is enough, and cuts a tap short. The noise's takes the third.
_DRIVE_SECONDS = 0.02
_HIGH_DRIVE_SECONDS = 0.007
_LEVEL_SECONDS = 0.15
#: Its second weighting is a high-pass at the A-weighting's main pole, in Hz.
_BASS_HZ = 738.0
#: Where the noise is quieter than is trusted, the ceiling is for this many times its level.
_LEVEL_MARGIN = 1.5
#: The mean excess at a target stays within this many times the noise, so a bang is soon forgotten.
_MOST_EXCESS = 2.0
#: The drive is muted once it has been over the ceiling for the first share of this many seconds.
#: It comes back below the second share.
_HELD_SECONDS = 0.1
_HELD = 0.5
_RELEASED = 0.2
#: The proven level rises by these dB in a second: with two witnesses, and with one microphone.
_PROVING_DB = 40.0
_LONE_PROVING_DB = 8.0
#: It does not rise while a loudspeaker's gain seems wrong by this share of what trips the guard.
_SUSPECT_SHARE = 0.5
#: With one microphone, it is at most this many times the level in any lull.
_STEADY = 5.0


class Mode(Enum):
    """Of the guard. Only ``WATCHING`` allows the drive, and ``LATCHED`` lasts until a restart."""

    WATCHING = "watching"
    PAUSED = "paused"
    LATCHED = "latched"


class Rules(NamedTuple):
    """As ``sfr_rules`` in controller.c. Steps and times are in samples."""

    fade_in_step: float
    mute_step: float
    recovery_step: float
    averaging: float
    wrong_gain: float
    explained: float
    trial_floor: float
    usual_floor: float
    weak_floor: float
    calm_share: float
    largest_input: float
    drive_step: float
    high_drive_step: float
    level_step: float
    bass_step: float
    held_step: float
    proving_step: float
    lone_proving_step: float
    offset_step: float
    level_margin: float
    most_excess: float
    held: float
    released: float
    suspect_share: float
    steady: float
    voice_share: float
    voice_rise: float
    voice_most: float
    usual_step: float
    duck: float
    warm_up: int
    pause: int
    longest_pause: int
    calm: int
    settling: int
    strikes: int
    pose_crossfade: int
    voice_memory: int
    voice_patience: int
    syllable: int


def trial_floor(patience: float) -> float:
    """Return the share of its wanted power that a loudspeaker is judged by at least."""
    return _TRIAL_FLOOR * min(patience, _PATIENCE_OF_THE_FLOOR)


def slowness(patience: float) -> float:
    """Return how many times longer than usual the guard's means are."""
    return max(patience / _PATIENCE_OF_THE_FLOOR, 1.0)


def rules_at(sample_rate: float, patience: float = 1.0) -> Rules:
    """Return the rules for this rate, and for a controller's ``patience``."""

    def step(seconds: float) -> float:
        return min(1 / (seconds * sample_rate), 1.0)

    return Rules(
        fade_in_step=step(_FADE_IN_SECONDS),
        mute_step=step(MUTE_SECONDS),
        recovery_step=step(_RECOVERY_SECONDS),
        averaging=step(slowness(patience) * AVERAGING_SECONDS),
        wrong_gain=WRONG_GAIN,
        explained=EXPLAINED,
        trial_floor=trial_floor(patience),
        usual_floor=_TRIAL_FLOOR,
        weak_floor=WEAK_FLOOR,
        calm_share=_CALM_SHARE,
        largest_input=limits.PRESSURE,
        drive_step=step(_DRIVE_SECONDS),
        high_drive_step=step(_HIGH_DRIVE_SECONDS),
        level_step=step(_LEVEL_SECONDS),
        bass_step=1 - math.exp(-2 * math.pi * _BASS_HZ / sample_rate),
        held_step=step(_HELD_SECONDS),
        proving_step=power_ratio(_PROVING_DB / sample_rate) - 1,
        lone_proving_step=power_ratio(_LONE_PROVING_DB / sample_rate) - 1,
        offset_step=min(2 * math.pi * _OFFSET_HZ / sample_rate, 1.0),
        level_margin=_LEVEL_MARGIN,
        most_excess=_MOST_EXCESS,
        held=_HELD,
        released=_RELEASED,
        suspect_share=_SUSPECT_SHARE,
        steady=_STEADY,
        voice_share=_VOICE_SHARE,
        voice_rise=_VOICE_RISE,
        voice_most=_VOICE_MOST,
        duck=_DUCK,
        usual_step=step(_USUAL_SECONDS),
        warm_up=round(slowness(patience) * _WARM_UP_SECONDS * sample_rate),
        pause=round(_PAUSE_SECONDS * sample_rate),
        longest_pause=round(_LONGEST_PAUSE_SECONDS * sample_rate),
        calm=round(_CALM_SECONDS * sample_rate),
        settling=round(_SETTLING_SECONDS * sample_rate),
        strikes=_STRIKES,
        pose_crossfade=max(round(_POSE_CROSSFADE_SECONDS * sample_rate), 1),
        voice_memory=round(_VOICE_MEMORY_SECONDS * sample_rate),
        voice_patience=round(_VOICE_PATIENCE_SECONDS * sample_rate),
        syllable=round(_SYLLABLE_SECONDS * sample_rate),
    )
