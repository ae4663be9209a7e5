"""When supervision acts: every such number, in seconds of the stream and in dB."""

from typing import NamedTuple

from sfr_ros.anc.harm_limits import HARM, HarmLimits


class Policy(NamedTuple):
    """Each state machine is given one. The fields are grouped by what they govern."""

    harm: HarmLimits = HARM

    #: The noise is learned from between these many seconds of it.
    least_learned_seconds: float = 3.0
    most_learned_seconds: float = 6.0
    #: It is learned again this soon while there is no controller, or while its audio was short.
    soon_seconds: float = 4.0
    #: While the attenuation is under its forecast: after the targets have moved, and otherwise.
    after_move_seconds: float = 10.0
    latest_seconds: float = 30.0
    #: The noise has changed if the drive stays muted this long. A shorter pause is for a bang.
    paused_seconds: float = 1.5
    #: A controller's figures are outdated once it has waited this long for its successor.
    outdated_seconds: float = 3.0
    #: An upstream sensor whose gain has changed is named for this long.
    named_seconds: float = 30.0

    #: The attenuation is estimated over this long.
    judged_seconds: float = 1.0
    #: It holds its forecast while its running mean is less than this short.
    holding_db: float = 1.5
    #: The noise has changed if it is this far short for this long.
    shortfall_db: float = 4.0
    shortfall_seconds: float = 2.0

    #: With the attenuation this far short, the controller is solved again on this much noise.
    solving_again_db: float = 1.0
    solved_seconds: float = 1.0
    #: The result must beat what plays by this much, on this much later noise.
    better_db: float = 0.2
    trial_seconds: float = 1.0
    #: After one that does, the noise is taken to drift for this long.
    drifting_seconds: float = 8.0
    #: Each one that fails doubles the rest before the next, up to this long.
    longest_rest_seconds: float = 16.0
    #: A newly learned controller may be this much worse on the latest noise than what plays.
    tolerated_db: float = 1.0
    #: After a warming of this many kelvin, what was heard before is of another room.
    other_air_kelvin: float = 1.0

    #: A drive is still wanted this long after the last sign of that.
    wanted_seconds: float = 1.0
    #: For this long after ``control`` has muted, a drive that sounds is only its fade.
    fading_seconds: float = 0.3
    #: A check of the loudspeakers that did not pass is repeated after this long.
    retry_seconds: float = 10.0
    #: Between two checks under the drive lies at least this long.
    check_rest_seconds: float = 1.0
    #: This many trips in a row are the paths' fault. So is one this soon after an xrun.
    suspicious_strikes: int = 2
    after_xrun_seconds: float = 0.5


POLICY = Policy()
