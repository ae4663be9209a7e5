"""The check of the channels: from a recording to findings.

Faults of the waveform are seen directly. For the rest there is one measure, the disagreement among
the channels. Each possible cause is undone on the recording, and is named only if that removes
the disagreement. If none does, the finding says which channels disagree, where and from when.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.quality.channels.copies import copied_channels, is_one_signal
from sfr_ros.quality.channels.disagreement import MAX_MICROPHONES, field_bound
from sfr_ros.quality.channels.findings import Fault, Finding, failed_channels, merged
from sfr_ros.quality.channels.onset import disagreeing_part
from sfr_ros.quality.channels.remedies import Evidence, remedies, reorderings
from sfr_ros.quality.channels.slip import find_slip
from sfr_ros.quality.channels.waveform import (
    find_failures,
    moments,
    offset_channels,
    without_settling,
)
from sfr_ros.util.fft import in_band
from sfr_ros.util.spectra import adjoint, analyse

#: Shorter audio is judged by its waveforms alone.
MIN_SECONDS = 0.25
#: Longer audio is checked in stretches, which overlap so that a change is seen from both sides.
_STRETCH_SECONDS = 30.0
_OVERLAP_SECONDS = 2.0
_FRAME_SECONDS = 0.128
#: The channels are compared up to this many times the band's top, in at most this many bins.
_BAND_TOPS = 4
_MAX_BINS = 512
#: An offset must be the same in this many stretches of the recording.
_OFFSET_STRETCHES = 5
#: The least disagreement that is reported, as a share of the sound. Real microphones differ a
#: little, so it takes more where no channel stands out. For one that is left out, the share is of
#: its own sound, so that it shows in a large array too.
_MIN_DISAGREEMENT = 0.01
_MIN_GENERAL_DISAGREEMENT = 0.06
_MIN_DISAGREEMENT_OF_ONE = 0.1
_MIN_DISAGREEMENT_OF_ORDER = 3e-4
#: The causes together must leave at most this share of it, and each at most this of what it met.
_MAX_LEFT_BY_ALL = 0.25
_MAX_LEFT_BY_EACH = 0.7
_MAX_CAUSES = 4
#: A plainer cause is preferred if it removes this share of what the best one removes.
_NEARLY_AS_GOOD = 0.9
#: Wind reaches down to infrasound, which tells it from a hum.
_INFRASOUND_HZ = 20.0


def check_channels(audio: np.ndarray, array: Array) -> list[Finding]:
    """Return what is wrong with finite (samples, M) audio. Clipping is ``ChannelWatch``'s to see.

    Resampling rounds clipping off, so that has to be watched at the source.
    """
    rate = array.sample_rate
    count = math.ceil(len(audio) / rate / _STRETCH_SECONDS)
    if count <= 1:
        return _in_stretch(audio, array)
    found: list[Finding] = []
    for start, stop in pairwise(np.linspace(0, len(audio), count + 1).astype(int)):
        first = max(start - round(_OVERLAP_SECONDS * rate), 0)
        for each in _in_stretch(audio[first:stop], array):
            since = first / rate + (each.since or 0) if first else each.since
            found.append(replace(each, since=since))
        if any(each.fault is Fault.SLIP for each in found):
            # What follows is in the wrong order, which has been said.
            break
    pauses = [each for each in found if each.fault is Fault.SILENT]
    return pauses[:1] if len(pauses) == count else merged(f for f in found if f not in pauses)


def _in_stretch(audio: np.ndarray, array: Array) -> list[Finding]:
    audio, settling = without_settling(audio, array.sample_rate)
    failures = find_failures(audio)
    if failures.silent:
        return [Finding(Fault.SILENT)]
    working = [m for m in range(audio.shape[1]) if m not in failures.dead + failures.noisy]
    stretches = [moments(part) for part in np.array_split(audio, _OFFSET_STRETCHES)]
    offset = [m for m in offset_channels(stretches) if m in working]
    seen = {
        Fault.DEAD: failures.dead,
        Fault.NOISY: failures.noisy,
        Fault.OFFSET: offset,
        Fault.SETTLING: settling,
    }
    found = [Finding(fault, tuple(channels)) for fault, channels in seen.items() if channels]
    if len(audio) >= MIN_SECONDS * array.sample_rate and 1 < len(working) <= MAX_MICROPHONES:
        found += _among_channels(audio, array, working)
    return found


def _among_channels(audio: np.ndarray, array: Array, working: list[int]) -> list[Finding]:
    count, rate = audio.shape[1], array.sample_rate
    copies = copied_channels(audio, array.microphones)
    top = min(_BAND_TOPS * array.band[1], rate / 2)
    seconds = min(_FRAME_SECONDS, _MAX_BINS / top)
    # Single precision must not depend on the unit of the recording.
    heard = audio[:, working] - audio[:, working].mean(axis=0)
    spectra = analyse((heard / heard.std()).astype(np.float32), rate, (0, top), seconds)
    frames, frequencies = spectra.frames.astype(np.complex64), spectra.frequencies
    array = array.only(working)
    inside = in_band(frequencies, array.band)
    in_band_cross = (frames[inside] @ adjoint(frames[inside])).astype(complex)
    if inside.any() and is_one_signal(in_band_cross, array.diffuse(frequencies[inside])):
        copies = [working]
    if copies:
        return [Finding(Fault.COPIED, tuple(each) * (len(each) < count)) for each in copies]

    if len(working) == count and (slip := find_slip(heard, spectra, array.microphones)):
        return [Finding(Fault.SLIP, since=slip.seconds, order=tuple(slip.order.tolist()))]
    bound = field_bound(array, frequencies)
    part = disagreeing_part(frames, bound)
    cross = (frames[:, :, part] @ adjoint(frames[:, :, part])).astype(complex)
    evidence = Evidence(array, frequencies, np.array(working), cross, bound)
    found = _of_disagreement(evidence, count)
    since = spectra.start_of(part.start, len(audio)) / rate if part.start else None
    return [replace(each, since=since) for each in found]


def _of_disagreement(evidence: Evidence, microphones: int) -> list[Finding]:
    share = evidence.disagreement.share
    least_for_one = _MIN_DISAGREEMENT_OF_ONE / len(evidence.channels)

    def matters(finding: Finding) -> bool:
        if failed_channels([finding]):
            return share >= least_for_one
        stands_out = finding.channels and len(evidence.channels) > 2
        return share >= (_MIN_DISAGREEMENT if stands_out else _MIN_GENERAL_DISAGREEMENT)

    is_notable = share >= min(_MIN_DISAGREEMENT, least_for_one)
    if is_notable and (causes := _causes(evidence, microphones)):
        return list(filter(matters, causes))
    # Close microphones hear nearly the same, so a wrong order among them disagrees little.
    orders = [
        finding
        for finding, after in reorderings(evidence, microphones, if_clear=True)
        if share > _MIN_DISAGREEMENT_OF_ORDER
        and after.disagreement.share < _MAX_LEFT_BY_EACH * share
    ]
    return orders or (list(filter(matters, _unexplained(evidence))) if is_notable else [])


def _causes(evidence: Evidence, microphones: int) -> list[Finding]:
    """Undo the best cause at a time. Return them if together they remove the disagreement."""
    first = evidence.disagreement.share
    found: list[Finding] = []
    while len(found) < _MAX_CAUSES:
        now = evidence.disagreement.share
        tried = list(remedies(evidence, microphones))
        removed = np.array([now - after.disagreement.share for _, after in tried])
        if removed.max(initial=0) < (1 - _MAX_LEFT_BY_EACH) * now:
            break
        finding, evidence = tried[int(np.argmax(removed >= _NEARLY_AS_GOOD * removed.max()))]
        found.append(finding)
        if evidence.disagreement.share < _MIN_GENERAL_DISAGREEMENT and (
            evidence.disagreement.share <= _MAX_LEFT_BY_ALL * first
        ):
            break
    return found if evidence.disagreement.share <= _MAX_LEFT_BY_ALL * first else []


def _unexplained(evidence: Evidence) -> list[Finding]:
    """Say at which frequencies the channels disagree, and which stand against the rest."""
    spectrum = np.cumsum(evidence.disagreement.excess.sum(axis=1))
    edges = np.searchsorted(spectrum, spectrum[-1] * np.array([0.1, 0.9]))
    low, high = (evidence.frequencies[edges] + evidence.frequencies[0] * np.array([-1, 1])).tolist()
    if low < _INFRASOUND_HZ and high < 2 * evidence.array.band[0]:
        return [Finding(Fault.RUMBLE, band=(low, high))]
    for group in evidence.suspects():
        # It is a divide if the channels on either side agree among themselves.
        sides = [evidence.without(np.flatnonzero(side)) for side in (group, ~group)]
        left = max(side.disagreement.share for side in sides)
        if len(group) > 2 and left <= _MAX_LEFT_BY_ALL * evidence.disagreement.share:
            return [Finding(Fault.DISAGREE, evidence.named(group), band=(low, high))]
    return [Finding(Fault.DISAGREE, band=(low, high))]
