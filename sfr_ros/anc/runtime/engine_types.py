"""What goes into an engine, and what comes out."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.anc.runtime.rules import Mode
from sfr_ros.anc.runtime.tracking import Tracking
from sfr_ros.anc.runtime.warming import further, warmed, warmed_tracking

#: One controller gives way to the next over this many seconds.
CROSSFADE_SECONDS = 0.04
#: A sample that no stream reaches, for a permit with no end.
FOR_EVER = 2**62
#: ``sfr_mode``, in its order.
MODES = (Mode.PAUSED, Mode.WATCHING, Mode.LATCHED)


class Setup(NamedTuple):
    """What is fixed for the life of an engine.

    Attributes:
        inputs: the card's input channels.
        outputs: its output channels, of which the loudspeakers are the first.
        sensors: the microphones and the upstream sensors of every controller.
        loudspeakers: how many there are.
        sample_rate: the rig's, in Hz.
        factor: the card runs at this many times that.
        top: of the band, in Hz.
    """

    inputs: int
    outputs: int
    sensors: int
    loudspeakers: int
    sample_rate: float
    factor: int
    top: float


class Wiring(NamedTuple):
    """The input of each of a controller's sensors, and its pascals at full scale."""

    channels: tuple[int, ...]
    scales: tuple[float, ...]

    @classmethod
    def in_order(cls, sensors: int) -> "Wiring":
        """Return the wiring of inputs that are the sensors themselves, in pascals."""
        return cls(tuple(range(sensors)), (1.0,) * sensors)


class Program(NamedTuple):
    """A controller for an engine. ``air`` is the warming for which its filters are, in kelvin."""

    loop: ControllerFilters
    wiring: Wiring
    tracking: Tracking | None = None
    air: float = 0.0

    def in_air(self, kelvin: float) -> "Program":
        """Return it for another warming."""
        if kelvin == self.air:
            return self
        change = further(self.air, kelvin)
        tracking = self.tracking and warmed_tracking(self.tracking, self.loop, change)
        return Program(warmed(self.loop, change), self.wiring, tracking, kelvin)

    def at(self, targets: np.ndarray | None) -> ControllerFilters:
        """Return the filters for this pose, or for none."""
        return self.tracking.filters_at(self.loop, targets) if self.tracking else self.loop


class Captured(NamedTuple):
    """Samples of the inputs and then of the drives, at the rig's rate.

    Attributes:
        position: the samples before them since the engine started.
        start: their time on the steady clock, in nanoseconds.
        flagged: whether the card may have lost or inserted samples among them.
    """

    audio: np.ndarray
    position: int
    start: int
    flagged: bool


class EngineStatus(NamedTuple):
    """``sfr_status``, in its order. Its counts only rise, but for ``strikes``.

    Attributes:
        position: the samples that it has run.
        serial: how many controllers it has taken up.
        oldest_serial: the oldest of those that it still reads.
        mode_index: of the guard's mode, in ``MODES``.
        sounding: whether the controller's drive is played.
        trips: how often the guard has muted.
        strikes: how many of those came in a row.
        restarts: how often the guard's latch was cleared.
        limited_samples: in which the limit cut the drive.
        clipped_frames: in which an input was at full scale.
        periods: calls of the callback.
        late_periods: those that the card flagged.
        busy_nanoseconds: the time that they took.
        real_time: whether their thread has a real-time priority.
        oldest_revision: the oldest program that it still reads, where each pose counts as one.
        period_frames: of the latest call of the callback.
        lean_dip_percent: how much of the drive the lean watch takes off now.
    """

    position: int = 0
    serial: int = 0
    oldest_serial: int = 0
    mode_index: int = 0
    sounding: int = 0
    trips: int = 0
    strikes: int = 0
    restarts: int = 0
    limited_samples: int = 0
    clipped_frames: int = 0
    periods: int = 0
    late_periods: int = 0
    busy_nanoseconds: int = 0
    real_time: int = 0
    oldest_revision: int = 0
    period_frames: int = 0
    lean_dip_percent: int = 0

    @property
    def mode(self) -> Mode:
        """The guard's mode. It is paused, too, while there is no permission."""
        return MODES[self.mode_index]
