"""Whether the rig is wired as its geometry says.

The guards cannot see a fault that was there when the paths were measured, because the microphones
then do just what the paths predict. Yet the estimate at the targets is wrong, and the drive with
it. So no controller plays on a rig that fails these checks.
"""

from dataclasses import replace

import numpy as np

from sfr_ros.anc.paths.plausibility import hold_against_geometry
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.quality.channels.check import check_channels
from sfr_ros.quality.channels.findings import Fault, describe_finding
from sfr_ros.quality.error.expected_error import array_of

_MISWIRED = (Fault.ORDER, Fault.INVERTED, Fault.LATE, Fault.SLIP, Fault.COPIED)
#: A trained filter has learned the microphones' gains and true places.
_MISMODELLED = (Fault.GAINS, Fault.DISAGREE)
#: Of a longer recording, the check takes this many seconds at the end.
_CHECKED_SECONDS = 10
#: Two targets may be ears if they are between these many metres apart.
_EARS_APART = (0.12, 0.24)


def with_likely_body(fir: Filter) -> Filter:
    """Give a trained filter, which knows of no body, the head that its two targets may be ears of.

    It gets none if the microphones leave no room for one, or if the paths show open air.
    """
    if not fir.acoustics.measured or fir.loudspeakers is None or len(fir.targets) != 2:
        return fir
    if not _EARS_APART[0] <= np.linalg.norm(fir.targets[0] - fir.targets[1]) <= _EARS_APART[1]:
        return fir
    head = propagation_for("head", fir.acoustics.propagation.speed_of_sound, fir.targets)
    speakers = fir.loudspeakers
    if head.inside(np.vstack([fir.microphones, speakers.positions])).any():
        return fir
    judged = hold_against_geometry(
        speakers.to_microphones, fir.microphones, speakers.positions, head, fir.sample_rate
    )
    return replace(fir, acoustics=replace(fir.acoustics, propagation=judged.propagation))


def faults_of_paths(fir: Filter) -> list[str]:
    """Return a sentence on each microphone or loudspeaker that the paths show to be miswired."""
    assert fir.loudspeakers is not None
    judged = hold_against_geometry(
        fir.loudspeakers.to_microphones,
        fir.microphones,
        fir.loudspeakers.positions,
        fir.acoustics.propagation,
        fir.sample_rate,
    )
    return [*map(describe_finding, judged.microphone_faults), *judged.loudspeaker_faults]


def faults_of_noise(fir: Filter, noise: np.ndarray, working: list[int]) -> list[str]:
    """Return what the check of the channels finds in the (samples, M) noise, as sentences."""
    latest = noise[-round(_CHECKED_SECONDS * fir.sample_rate) :]
    # The check passes over a silent channel, and the others keep their numbers.
    audio = latest * np.isin(np.arange(noise.shape[1]), working)
    harmful = _MISWIRED if fir.acoustics.measured else _MISWIRED + _MISMODELLED
    findings = check_channels(audio, array_of(fir))
    return [describe_finding(each) for each in findings if each.fault in harmful]
