"""What can be wrong with the channels, and the one wording of each fault."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

SILENT = (
    "All microphones are silent. Check mute switches, the mixer's capture level, the cable, "
    "'channels', and that the firmware sends the raw microphones."
)


class Fault(Enum):
    """A kind of finding."""

    # Seen in the waveform itself.
    SILENT = "silent"
    CLIPPED = "clipped"
    OFFSET = "offset"
    SETTLING = "settling"
    COPIED = "copied"
    # Causes: undoing one on the recording made the channels agree.
    DEAD = "dead"
    NOISY = "noisy"
    INVERTED = "inverted"
    LATE = "late"
    ORDER = "order"
    GAINS = "gains"
    SLIP = "slip"
    RUMBLE = "rumble"
    # Nothing that was tried did.
    DISAGREE = "disagree"


@dataclass(frozen=True)
class Finding:
    """A fault, and the microphones that it concerns. With none, it concerns them all.

    Attributes:
        fault: its kind.
        channels: the microphones, counting from 0.
        since: when it began, in seconds, unless it was there from the start.
        delay: for LATE, in seconds.
        order: for ORDER and SLIP, the channel that each microphone seems to be on.
        gains: for GAINS, the factors that make the channels agree.
        band: for RUMBLE and DISAGREE, the frequencies at which they disagree, in Hz.
    """

    fault: Fault
    channels: tuple[int, ...] = ()
    since: float | None = None
    delay: float = 0.0
    order: tuple[int, ...] = ()
    gains: tuple[float, ...] = ()
    band: tuple[float, float] = (0.0, 0.0)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of channels whose exchange gives ``order``, if there are such pairs."""
        if any(self.order[channel] != m for m, channel in enumerate(self.order)):
            return []
        return [(m, channel) for m, channel in enumerate(self.order) if m < channel]


def channels_with(findings: Iterable[Finding], *faults: Fault) -> list[int]:
    """Return the channels that have any of these faults."""
    return sorted({m for each in findings if each.fault in faults for m in each.channels})


def failed_channels(findings: Iterable[Finding]) -> list[int]:
    """Return the channels that only leaving out can mend."""
    return channels_with(findings, Fault.DEAD, Fault.NOISY)


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings without those that an earlier one has said already."""
    kept: list[Finding] = []
    for finding in findings:
        alike = (Fault.DEAD, Fault.NOISY) if failed_channels([finding]) else (finding.fault,)
        said = [each for each in kept if each.fault in alike]
        if not said or not set(finding.channels) <= set(channels_with(said, *alike)):
            kept.append(finding)
    return kept


def name_channels(channels: Collection[int], sources: Sequence[int] = ()) -> str:
    """Return "channels 3, 5", or with a channel map "microphone 3 (source channel 5)"."""
    chosen = sorted(channels)
    plural = "" if len(chosen) == 1 else "s"
    listed = ", ".join(map(str, chosen))
    if len(sources) <= max(chosen, default=0):
        return f"channel{plural} {listed}"
    mapped = ", ".join(str(sources[channel]) for channel in chosen)
    return f"microphone{plural} {listed} (source channel{plural} {mapped})"


def describe_finding(finding: Finding, sources: Sequence[int] = ()) -> str:
    """Return the fault and its fix. ``sources`` is the source channel of each microphone."""
    who = name_channels(finding.channels, sources)
    when = "" if finding.since is None else f", from {finding.since:.1f} s on"
    order = [sources[m] for m in finding.order] if sources else list(finding.order)
    low, high = finding.band
    match finding.fault:
        case Fault.SILENT:
            return SILENT
        case Fault.DEAD:
            return f"Dead or non-finite: {who}{when}. Check the wiring and 'channels'."
        case Fault.NOISY:
            return f"Noisy: {who}{when}. Check the cable and the power, or map it out."
        case Fault.CLIPPED:
            return f"Clipped: {who}. Lower the input gain."
        case Fault.OFFSET:
            return f"A DC offset on {who}. Set remove_dc: true."
        case Fault.SETTLING:
            return (
                f"On {who} there is an offset that settles. Set remove_dc: true, and let the "
                "microphones run for some seconds before recording."
            )
        case Fault.COPIED:
            what = f"{who.capitalize()} are" if finding.channels else "Every channel is"
            return f"{what} the same signal. Record the raw microphones, and check 'channels'."
        case Fault.INVERTED:
            return f"The polarity is inverted on {who}{when}. 'sfr calibrate' corrects that."
        case Fault.LATE:
            return (
                f"{_disagree(finding, who)}{when}: about {1e3 * finding.delay:.2g} ms late. "
                "Record every microphone through the same converter."
            )
        case Fault.ORDER:
            return (
                f"Out of order: {who}{when}. The geometry fits them in the order {order}. "
                "Mend the plugs, or set that as 'channels'."
            )
        case Fault.GAINS:
            spread = np.ptp(20 * np.log10(np.abs(finding.gains)))
            return (
                f"The channels agree with gains that differ by {spread:.0f} dB{when}. "
                "Run 'sfr calibrate', unless a source is close to the array."
            )
        case Fault.SLIP:
            return (
                f"Something changed at {finding.since:.1f} s: from then on, the channels hear "
                f"what they did before only in the order {order}. That happens when a driver "
                "loses a sample. Check it, and start it again."
            )
        case Fault.RUMBLE:
            return (
                f"Rumble: the channels disagree below {high:.0f} Hz{when}, and agree above that. "
                "Shield the microphones from wind."
            )
    return (
        f"{_disagree(finding, who)}{when}, mostly between {low:.0f} and {high:.0f} Hz. "
        "Nothing that was tried mends that. Check the geometry and the converters."
    )


def _disagree(finding: Finding, who: str) -> str:
    if not finding.channels:
        return "The channels disagree with each other"
    verb = "disagrees" if len(finding.channels) == 1 else "disagree"
    return f"{who.capitalize()} {verb} with the others"
