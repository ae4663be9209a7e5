"""Whether the drive may sound. It outlives any one controller, so no new setting clears a fault."""

from enum import Enum

#: The first pause, in seconds. One that follows another within the calm time lasts twice as long.
PAUSE_SECONDS = 0.3
LONGEST_PAUSE_SECONDS = 1.2
CALM_SECONDS = 3.0
#: After a pause, and at the start, the drive rises over this many seconds.
FADE_IN_SECONDS = 0.4


class Mode(Enum):
    """Only ``WATCHING`` allows the drive. ``LATCHED`` lasts until it is cleared."""

    WATCHING = "watching"
    PAUSED = "paused"
    LATCHED = "latched"


class Latch:
    """Its time is the stream's, so the same input gives the same modes."""

    def __init__(self) -> None:
        self.mode = Mode.WATCHING
        #: What latched it.
        self.fault: str | None = None
        #: How often the paths have come under suspicion. Each time they are to be checked anew.
        self.suspicions = 0
        #: Seconds since the mode last changed.
        self.seconds = CALM_SECONDS
        self._pause_seconds = PAUSE_SECONDS

    @property
    def reason(self) -> str | None:
        """Why the drive must be silent, if it must."""
        if self.mode is Mode.PAUSED:
            return "The sound at the microphones changed more than the paths can explain."
        if self.mode is Mode.LATCHED:
            fix = "Mend it or measure the paths again, then set control.enabled to true."
            return f"{self.fault} {fix}"
        return None

    def advance(self, seconds: float) -> None:
        """Let time pass, which ends a pause."""
        self.seconds += seconds
        if self.mode is Mode.PAUSED and self.seconds >= self._pause_seconds:
            self._enter(Mode.WATCHING)

    def pause(self, loop_seconds: float) -> None:
        """Mute for a while, counted from when the microphones will have heard that."""
        if self.mode is not Mode.WATCHING:
            return
        if self.seconds >= CALM_SECONDS:
            self._pause_seconds = PAUSE_SECONDS
        else:
            self._pause_seconds = min(2 * self._pause_seconds, LONGEST_PAUSE_SECONDS)
        self.suspicions += 1
        self._enter(Mode.PAUSED)
        self.seconds = -loop_seconds

    def hold(self, fault: str) -> None:
        """Mute until ``clear``. ``fault`` is a sentence."""
        self.fault = fault
        self._enter(Mode.LATCHED)

    def clear(self) -> None:
        """Allow the drive again."""
        if self.mode is Mode.LATCHED:
            self.suspicions += 1
        self.fault = None
        self._enter(Mode.WATCHING)
        self.seconds = CALM_SECONDS

    def _enter(self, mode: Mode) -> None:
        self.mode = mode
        self.seconds = 0.0
