"""When the noise is learned."""

import math
from enum import Enum, auto

from sfr_ros.anc.design.noise_model import Wanted, holds_for
from sfr_ros.anc.supervision.policy import Policy


class Outlook(Enum):
    """What the present model of the noise has led to."""

    NO_CONTROLLER = auto()
    UNDER_FORECAST = auto()
    SETTLED = auto()


class LearningSchedule:
    """Its time is the stream's, in seconds."""

    def __init__(self, policy: Policy) -> None:
        #: Whether the latest lesson had less audio than it can use, so that another follows soon.
        self.was_short = False
        self._policy = policy
        self._wanted: Wanted | None = None
        self._asked_at = -math.inf
        self._is_hurried = False
        self._paused_since: float | None = None

    @property
    def is_paused(self) -> bool:
        """Whether the drive is muted."""
        return self._paused_since is not None

    def is_due(self, wanted: Wanted, outlook: Outlook, now: float) -> bool:
        """Whether to learn now. What mutes the drive for only a moment must not be learned."""
        since = self._paused_since
        if since is not None and abs(now - since) < self._policy.paused_seconds:
            return False
        rest = self._rest(wanted, outlook)
        return rest < math.inf and abs(now - self._asked_at) >= rest

    def note_lesson(self, wanted: Wanted, now: float, seconds: float) -> None:
        """Note that this much of the noise is being learned."""
        self._wanted, self._asked_at, self._is_hurried = wanted, now, False
        self.was_short = seconds < self._policy.most_learned_seconds

    def note_pause(self, now: float, is_paused: bool) -> bool:
        """Return true at the moment when a pause has lasted so long that the noise has changed."""
        since = self._paused_since
        if not is_paused or since is None:
            self._paused_since = now if is_paused else None
            return False
        has_lasted = self._policy.paused_seconds <= abs(now - since) < math.inf
        if has_lasted:
            self._paused_since = -math.inf
        return has_lasted

    def hurry(self, is_hurried: bool = True) -> None:
        """Have the noise learned as soon as there is enough of it, or take that back."""
        self._is_hurried = is_hurried

    @property
    def is_lesson_near(self) -> bool:
        """Whether the noise will soon be learned in any case."""
        return self._is_hurried or self.was_short

    def _rest(self, wanted: Wanted, outlook: Outlook) -> float:
        earlier, policy = self._wanted, self._policy
        if earlier is None or self._is_hurried or not _serves(earlier, wanted):
            return 0.0
        if self.was_short or outlook is Outlook.NO_CONTROLLER:
            return policy.soon_seconds
        if outlook is Outlook.SETTLED:
            return math.inf
        return policy.latest_seconds if earlier.is_same(wanted) else policy.after_move_seconds


def _serves(earlier: Wanted, wanted: Wanted) -> bool:
    """Whether what was learned for one serves the other."""
    settings = [(each.window, each.limit, each.left_out) for each in (earlier, wanted)]
    return settings[0] == settings[1] and holds_for(earlier.paths, wanted.paths)
