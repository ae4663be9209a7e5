"""How much louder an ear may get: every such limit of the designs and the guards, in one table.

A level is in dB above the sound with no control, at the worst target. Together they must keep the
bounds that the sweeps test: 10 dB for 100 ms, and 3 dB for a second.
"""

from typing import NamedTuple


class HarmLimits(NamedTuple):
    """The limits.

    Attributes:
        forecast_db: with no fault. A controller that is forecast to pass it stays silent.
        added_seconds: of the noise's energy that a scenario of the design may add in a second, flat
            or A-weighted. One that lasts is then 1.9 dB louder, and a burst 8.1 dB for 100 ms.
        burst_seconds: the same for a loudspeaker's wrong gain at the loudest ears of a head that
            leans, if the guard ends it at once. That is 9.1 dB for 100 ms.
        leaning_seconds: the same at a leaning ear, above which the lean watch turns the drive down.
            That is nearly the whole bound, since the watch overrates the drive by a margin.
        headroom: the drive may have this many times the power that the learned noise needs.
        leaning_headroom: the same if the head may lean. A tap on a sensor is played before the lean
            watch can act, so only this bounds it, and a leaning ear hears more of it.
        ceiling_db: as either half of the array shows it. Above this the drive is muted.
        far_warmed_db: the same in an export, at the largest change that its thermometer may give.
            The lean watch then gets stricter by as many dB.
        estimated_db: as ``control`` estimates it. Above this it drops the controller.
        estimated_seconds: for which that must last.
    """

    forecast_db: float = 0.2
    added_seconds: float = 0.55
    burst_seconds: float = 0.72
    leaning_seconds: float = 0.9
    headroom: float = 4.0
    leaning_headroom: float = 3.0
    ceiling_db: float = 2.04
    far_warmed_db: float = 0.3
    estimated_db: float = 1.0
    estimated_seconds: float = 0.4

    def for_leaning_head(self) -> "HarmLimits":
        """Return the limits with the headroom of a head that may lean."""
        return self._replace(headroom=self.leaning_headroom)


HARM = HarmLimits()


def power_ratio(level_db: float) -> float:
    """Return how many times louder that is."""
    return float(10 ** (level_db / 10))
