"""When to solve again on the latest noise: as often as that helps, and seldom where it does not."""

import math

from sfr_ros.anc.supervision.policy import Policy


class SolvingPace:
    """Its time is the stream's, in seconds."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._rest = 0.0
        self._next_at = -math.inf
        self._helped_at = -math.inf
        self._short_since = math.inf

    def is_due(self, now: float, shortfall_db: float) -> bool:
        """Whether to solve now, with the attenuation this far under its forecast.

        A new shortfall must last, which leaves time to find warmer air first.
        """
        policy = self._policy
        is_short = shortfall_db > policy.solving_again_db
        self._short_since = min(self._short_since, now) if is_short else math.inf
        is_drifting = abs(now - self._helped_at) < policy.drifting_seconds
        is_called_for = is_drifting or now - self._short_since >= policy.shortfall_seconds
        # The stream's time goes back when a bag starts again.
        return is_called_for and not now < self._next_at <= now + self._rest

    def note(self, now: float, has_helped: bool) -> None:
        """Take the outcome of one."""
        policy = self._policy
        longer = min(max(2 * self._rest, policy.solved_seconds), policy.longest_rest_seconds)
        self._rest = 0.0 if has_helped else longer
        self._next_at = now + self._rest
        self._helped_at = now if has_helped else self._helped_at
