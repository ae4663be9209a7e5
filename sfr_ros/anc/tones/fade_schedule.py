"""How quickly the drive rises, and whether it is still on trial. Times are in samples."""

import math

from sfr_ros.anc.runtime.latch import FADE_IN_SECONDS

#: A drive that had passed its trial comes back this quickly after a break, for up to a second.
_RETURN_SECONDS = 0.08
_TRUSTED_SECONDS = 1.0


class FadeSchedule:
    """A fade-in is a trial, which lasts until its end has been heard and judged."""

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._trial_ends = 0
        self._trusted_at = -math.inf
        self._returning = False

    @property
    def seconds(self) -> float:
        """How long the present fade-in takes."""
        return _RETURN_SECONDS if self._returning else FADE_IN_SECONDS

    def on_trial(self, time: int) -> bool:
        """Whether the guard has yet to judge the latest fade-in to its end."""
        return time < self._trial_ends

    def begin(self, time: int) -> None:
        """Note that the drive starts from silence."""
        self._returning = time - self._trusted_at < _TRUSTED_SECONDS * self._rate

    def go_on(self, time: int, rising: bool, judged_after: int) -> None:
        """Note that the drive sounds. The guard's verdict on it takes ``judged_after``."""
        if not rising:
            self._returning = False
        elif not self._returning:
            self._trial_ends = time + judged_after
        if not self.on_trial(time):
            self._trusted_at = time

    def distrust(self) -> None:
        """Have the next fade-in be a whole trial."""
        self._trusted_at = -math.inf
