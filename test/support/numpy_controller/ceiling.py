"""The ceiling on the drive, as ``sfr_judge_ceiling`` describes it."""

import math
from dataclasses import dataclass

import numpy as np

from sfr_ros.anc.runtime.controller_filters import (
    HALVES,
    MOST_WATCHED,
    WEIGHTINGS,
    DriveBound,
)
from sfr_ros.anc.runtime.rules import Rules


@dataclass
class _Evidence:
    """What was heard in silence, in one weighting, as powers of the noise at the targets."""

    #: The highest steady level so far, which then decays.
    proven: float = 0.0
    #: The lowest level in the present stretch of listening.
    lowest: float = math.inf


class Ceiling:
    """Follows the wanted drive, which is what the controller would play at full gain."""

    def __init__(self, bound: DriveBound, rules: Rules) -> None:
        #: The gain that the drive may have now.
        self.allowed = 1.0
        #: Whether either test fails now.
        self.is_exceeded = False
        self._rules = rules
        self._is_harmful = False
        self._evidence = [_Evidence() for _ in range(WEIGHTINGS)]
        self._silent_for = 0
        self._has_sounded = False
        # The recent share of the time over the ceiling, and of that with a louder noise too.
        self._held = 0.0
        self._outgrown = 0.0
        # Running means of the drive's power, each half's level quickly and slowly, and each excess.
        self._means = np.zeros((WEIGHTINGS, 1 + HALVES * (2 + MOST_WATCHED)))
        self._steps = np.repeat(
            [rules.drive_step, rules.averaging, rules.level_step],
            [1, HALVES, HALVES * (1 + MOST_WATCHED)],
        )
        self._bass = np.zeros(0)
        self.use(bound)

    @property
    def must_mute(self) -> bool:
        """Whether turning the drive down is not enough."""
        rules = self._rules
        return self._is_harmful or self._held > rules.held or self._outgrown > rules.outgrown

    @property
    def hears_noise_alone(self) -> bool:
        """Whether the loudspeakers are silent, and their echoes too."""
        return self._silent_for > self._rules.settling or not self._has_sounded

    @property
    def may_resume(self) -> bool:
        """Whether a muted drive may fade in again."""
        return not self.must_mute and self._held < self._rules.released

    def use(self, bound: DriveBound) -> None:
        """Take the bound of another controller."""
        self._needs = bound.needs.tolist()
        self._learned = bound.learned.tolist()
        self._mix = _mix(bound)
        _, watched, loudspeakers = bound.secondary.shape
        # The signals are the drives, each half's d, and each half's d + G_e u.
        self._signals = np.zeros((WEIGHTINGS, len(self._mix)))
        self._wanted, self._noise, after = np.split(
            self._signals[0], [loudspeakers, loudspeakers + HALVES * watched]
        )
        self._after = after.reshape(HALVES, watched)
        self._halves = self._noise.reshape(HALVES, watched)
        if len(self._bass) != len(self._mix):
            self._bass = np.zeros(len(self._mix))

    def hear(self, wanted: np.ndarray, noise: np.ndarray, added: np.ndarray, silent: bool) -> None:
        """Take one sample of the wanted drive, of each half's d, and of G_e u."""
        rules = self._rules
        self._follow(wanted, noise, added)
        self._silent_for = self._silent_for + 1 if silent else 0
        self._has_sounded |= not silent
        self.allowed = 1.0
        self._is_harmful = has_outgrown = False
        for weighting, means in enumerate(self._means.tolist()):
            drive, quick, level, excesses = means[0], min(means[1:3]), min(means[3:5]), means[5:]
            evidence = self._evidence[weighting]
            learned = self._learned[weighting]
            self._listen(evidence, learned, quick, level)
            trusted = max(learned, evidence.proven)
            ceiling = self._needs[weighting] * min(trusted, rules.level_margin * level)
            if drive > ceiling:
                self.allowed = min(self.allowed, ceiling / drive)
                has_outgrown |= level > rules.louder * trusted
            self._is_harmful |= max(excesses) > 0
            most = rules.most_excess * level
            if max(excesses) > most or min(excesses) < -most:
                self._means[weighting, 5:] = [min(max(each, -most), most) for each in excesses]
        is_over = self.allowed < 1
        self.is_exceeded = is_over or self._is_harmful
        self._held += rules.held_step * (is_over - self._held)
        if not silent:
            self._outgrown += rules.outgrown_step * (has_outgrown - self._outgrown)
        elif self._silent_for == rules.settling + rules.listening:
            self._silent_for = rules.settling
            self._outgrown = 0.0

    def _follow(self, wanted: np.ndarray, noise: np.ndarray, added: np.ndarray) -> None:
        self._wanted[:] = wanted
        self._noise[:] = noise
        np.add(self._halves, added, out=self._after)
        flat, high = self._signals
        self._bass += self._rules.bass_step * (flat - self._bass)
        np.subtract(flat, self._bass, out=high)
        self._means += self._steps * (np.square(self._signals).dot(self._mix) - self._means)

    def _listen(self, evidence: _Evidence, learned: float, quick: float, level: float) -> None:
        """Take a level that lasts through a silence for the machine's. A voice has pauses."""
        rules = self._rules
        if level * rules.level_margin < evidence.proven:
            evidence.proven -= rules.forgetting_step * evidence.proven
        if self._silent_for <= rules.warm_up and not self._has_sounded:
            # A first glimpse may be of a lull, which matters where no level was learned.
            evidence.proven = quick if learned else rules.level_margin * quick
        if self._silent_for == rules.settling + 1 or quick < evidence.lowest:
            evidence.lowest = quick
        if self._silent_for == rules.settling + rules.listening:
            evidence.proven = max(evidence.proven, min(level, rules.steady * evidence.lowest))


def _mix(bound: DriveBound) -> np.ndarray:
    """Return the matrix from the squares of the signals to what the running means follow."""
    _, watched, loudspeakers = bound.secondary.shape
    rows = HALVES * watched
    level = np.kron(np.eye(HALVES), np.full((watched, 1), 1 / watched))
    excess = np.eye(rows, HALVES * MOST_WATCHED)
    return np.block(
        [
            [np.ones((loudspeakers, 1)), np.zeros((loudspeakers, HALVES * (2 + MOST_WATCHED)))],
            [np.zeros((rows, 1)), level, level, -bound.harm[:, None] * excess],
            [np.zeros((rows, 1 + 2 * HALVES)), excess],
        ]
    )
