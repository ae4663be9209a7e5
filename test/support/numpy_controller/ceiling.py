"""The ceiling on the drive, as ``sfr_judge_ceiling`` describes it."""

import numpy as np

from sfr_ros.anc.runtime.controller_filters import (
    HALVES,
    MOST_WATCHED,
    WEIGHTINGS,
    DriveBound,
)
from sfr_ros.anc.runtime.rules import Rules


class Ceiling:
    """Follows the wanted drive, which is what the controller would play at full gain."""

    def __init__(self, bound: DriveBound, rules: Rules) -> None:
        #: The gain that the drive may have now.
        self.allowed = 1.0
        #: Whether either test fails now.
        self.is_exceeded = False
        self._rules = rules
        self.is_harmful = False
        self._proven = [0.0] * WEIGHTINGS
        self._silent_for = 0
        self.has_sounded = False
        # The recent share of the time over a ceiling that is not rising.
        self._held = 0.0
        # Running means of the drive's power, each half's level quickly and slowly, and each excess.
        self._means = np.zeros((WEIGHTINGS, 1 + HALVES * (2 + MOST_WATCHED)))
        steps = [
            [drive_step, rules.averaging, rules.level_step]
            for drive_step in (rules.drive_step, rules.high_drive_step)
        ]
        self._steps = np.repeat(steps, [1, HALVES, HALVES * (1 + MOST_WATCHED)], axis=1)
        self._bass = np.zeros(0)
        self.use(bound)

    @property
    def is_held(self) -> bool:
        """Whether turning the drive down is not enough."""
        return self._held > self._rules.held

    @property
    def hears_noise_alone(self) -> bool:
        """Whether the loudspeakers are silent, and their echoes too."""
        return self._silent_for > self._rules.settling or not self.has_sounded

    @property
    def may_resume(self) -> bool:
        """Whether a muted drive may fade in again."""
        return not self.is_harmful and self._held < self._rules.released

    def use(self, bound: DriveBound) -> None:
        """Take the bound of another controller."""
        self.witnesses = bound.witnesses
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

    def hear(self, wanted, noise, added, silent: bool, guard) -> None:
        """Take one sample of the wanted drive, of each half's d, and of G_e u."""
        rules = self._rules
        self._follow(wanted, noise, added)
        self._silent_for = self._silent_for + 1 if silent else 0
        self.has_sounded |= not silent
        self.allowed = 1.0
        self.is_harmful = is_held = False
        is_credible = self.witnesses > 1 and not guard.is_suspect
        is_real = self._silent_for > rules.settling if silent else is_credible
        for weighting, means in enumerate(self._means.tolist()):
            drive, quick, slow, excesses = means[0], min(means[1:3]), min(means[3:5]), means[5:]
            is_rising = self._prove(weighting, drive, quick, slow, is_real, guard.voice_for > 0)
            level = min(slow, rules.level_margin * quick)
            heard, needs = max(rules.level_margin * level, quick), self._needs[weighting]
            ceiling = needs * min(heard, self._proven[weighting])
            if drive > ceiling:
                self.allowed = min(self.allowed, ceiling / drive)
                is_held |= not is_rising or drive > needs * heard
            self.is_harmful |= max(excesses) > 0
            most = rules.most_excess * level
            if max(excesses) > most or min(excesses) < -most:
                self._means[weighting, 5:] = [min(max(each, -most), most) for each in excesses]
        self.is_exceeded = self.allowed < 1 or self.is_harmful
        self._held += rules.held_step * (is_held - self._held)

    def _follow(self, wanted: np.ndarray, noise: np.ndarray, added: np.ndarray) -> None:
        self._wanted[:] = wanted
        self._noise[:] = noise
        np.add(self._halves, added, out=self._after)
        flat, high = self._signals
        self._bass += self._rules.bass_step * (flat - self._bass)
        np.subtract(flat, self._bass, out=high)
        self._means += self._steps * (np.square(self._signals).dot(self._mix) - self._means)

    def _prove(self, weighting, drive, quick, level, is_real, is_voice) -> bool:
        """Raise the proven level toward a louder noise. Return whether the drive may play on."""
        rules, learned, proven = self._rules, self._learned[weighting], self._proven[weighting]
        is_lone = self.witnesses == 1
        if self._silent_for <= rules.warm_up and not self.has_sounded:
            proven = quick if learned else rules.level_margin * quick
        proven = max(min(proven, rules.steady * quick) if is_lone else proven, learned)
        is_needed = rules.level_margin * drive > self._needs[weighting] * proven
        is_louder = is_needed and min(quick, rules.level_margin * level) > proven
        rises = is_louder and is_real and not is_voice
        step = rules.lone_proving_step if is_lone else rules.proving_step
        self._proven[weighting] = max(proven, 1e-30) * (1 + step) if rises else proven
        return is_louder if is_voice else rises and not is_lone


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
