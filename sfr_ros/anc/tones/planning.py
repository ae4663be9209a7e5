"""Choosing the drive: as much quiet as can be had with no risk to any target.

The drive is u = −(G_eᴴ G_e + β I)⁻¹ G_eᴴ d for each tone. The effort penalty β is the least under
which no target can get 3 dB louder, by the estimate's own error or by a loudspeaker's fault.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.harm_limits import HARM, power_ratio
from sfr_ros.anc.paths.loudspeaker_faults import loudspeaker_faults
from sfr_ros.anc.tones.guard import Alarms, Background
from sfr_ros.util.spectra import adjoint

#: The effort penalty, as a share of the paths' mean power. The least allows for their error.
_LEAST_PENALTY = 0.01
_MOST_PENALTY = 20.0
_PENALTY_STEP = 1.6
#: A lower penalty is sought this many seconds apart, while the drive is silent and while not.
_SEARCH_SECONDS = 0.1
_RECONSIDER_SECONDS = 0.7
#: The drive starts again for a plan that leaves this share of what is left now: 1.5 dB.
_WORTH_RESTARTING = 0.7
#: A drive that makes the tones less than 1 dB quieter is not played. One that starts needs 1.5 dB.
_USELESS_ABOVE = 0.8
_USEFUL_BELOW = 0.7
#: The error of the paths to the targets, as a share of their power: −23 dB.
_PATH_ERROR = 0.005
#: The chance that the estimate's error is larger than allowed for. Even then it rarely hurts.
_ERROR_CHANCE = 0.02
#: A fault's harm is the power at the worst target, over that with no control. Up to the first
#: it is harmless. Up to the second a fit catches it in time, and up to the third the quick alarm.
_HARMLESS = power_ratio(HARM.tone_unseen_db)
_SLOW_HARM = power_ratio(HARM.tone_slow_db)
_WORST_HARM = power_ratio(HARM.tone_quick_db)
#: A faulty loop is followed through this many rounds, to see where it settles.
_SETTLING_ROUNDS = 4


class Restraint(Enum):
    """What holds the drive back. Each value is a sentence."""

    ESTIMATE = (
        "The estimate at a target is too poor to help. Move microphones nearer to it, "
        "or learn the scene."
    )
    EXPOSURE = (
        "The loudspeakers would have to be so loud at a target that a fault could hurt. "
        "Move them nearer to the targets that they serve."
    )
    UNWATCHED = (
        "The tones waver too much: the microphones could not tell a faulty loudspeaker from that. "
        "Move one nearer to each loudspeaker."
    )
    REACH = "The loudspeakers cannot make all the targets quieter at once. Use fewer targets."


class Situation(NamedTuple):
    """K steady tones at P targets and M microphones. Powers are of complex amplitudes.

    Attributes:
        noise: (K, P), d.
        error: (K, P), the expected power of its error.
        rest: (P,), the power of the sound that is in no steady tone.
        to_targets: (K, P, L), G_e.
        to_microphones: (K, M, L), G_m.
        background: what the guard hears when all is well.
    """

    noise: np.ndarray
    error: np.ndarray
    rest: np.ndarray
    to_targets: np.ndarray
    to_microphones: np.ndarray
    background: Background


class TonePlan(NamedTuple):
    """The (K, L) drive, and the surprises at which the guard must stop it."""

    drive: np.ndarray
    alarms: Alarms


class Planner:
    """While the drive sounds, its penalty only rises. A bolder drive must fade in from silence."""

    def __init__(self) -> None:
        self._penalty = _LEAST_PENALTY
        self._playing = False
        self._since_search = np.inf
        self._latest: Situation | None = None

    def plan(self, now: Situation, seconds: float, sounding: bool) -> TonePlan | None:
        """Return the plan, ``seconds`` after the last, or None if the drive must be silent."""
        self._latest = now
        self._since_search += seconds
        plan, self._penalty = _safe_plan(now, self._penalty)
        search_is_due = self._since_search >= (_RECONSIDER_SECONDS if sounding else _SEARCH_SECONDS)
        if search_is_due and self._penalty > _LEAST_PENALTY:
            self._since_search = 0.0
            best, penalty = _safe_plan(now, _LEAST_PENALTY)
            if not sounding:
                plan, self._penalty = best, penalty
            elif _share_left(now, best) < _WORTH_RESTARTING * _share_left(now, plan):
                self._penalty = penalty
                return None
        useful_below = _USELESS_ABOVE if self._playing else _USEFUL_BELOW
        self._playing = _share_left(now, plan) < useful_below
        return plan if self._playing else None

    def restraint(self) -> Restraint | None:
        """Return what kept the latest plan from the best drive, if anything did."""
        now = self._latest
        if now is None:
            return None
        outcome = _rehearse(now, _LEAST_PENALTY)
        if not self._playing and now.error.sum() > _power(now.noise).sum():
            return Restraint.ESTIMATE
        if isinstance(outcome, Restraint):
            return outcome
        return None if _share_left(now, outcome) < _USEFUL_BELOW else Restraint.REACH


def _safe_plan(now: Situation, penalty: float) -> tuple[TonePlan | None, float]:
    """Raise the penalty until the drive is safe."""
    while True:
        outcome = _rehearse(now, penalty)
        if isinstance(outcome, TonePlan):
            return outcome, penalty
        if penalty >= _MOST_PENALTY:
            return None, penalty
        penalty *= _PENALTY_STEP


def _cancelling_gains(now: Situation, penalty: float) -> np.ndarray:
    """Return the (K, L, P) matrices from the noise to the drive."""
    loudspeakers = now.to_targets.shape[2]
    gram = adjoint(now.to_targets) @ now.to_targets
    effort = penalty * np.einsum("kll->k", gram).real / loudspeakers + 1e-30
    regularised = gram + effort[:, None, None] * np.eye(loudspeakers)
    return -np.linalg.solve(regularised, adjoint(now.to_targets))


def _rehearse(now: Situation, penalty: float) -> TonePlan | Restraint:
    """Return the plan for this penalty, or why it is unsafe."""
    gains = _cancelling_gains(now, penalty)
    drive = _through(gains, now.noise)
    added = _through(now.to_targets, drive)
    error = now.error + _PATH_ERROR * _through(np.abs(now.to_targets) ** 2, np.abs(drive) ** 2)
    if _estimate_may_mislead(now, added, error):
        return Restraint.ESTIMATE

    faults = loudspeaker_faults(drive.shape[1]).swapaxes(1, 2)
    wrong_drives = drive @ faults
    harm = _harm(now, drive + wrong_drives)
    if harm.max() > _WORST_HARM:
        return Restraint.EXPOSURE

    urgent = _through(now.to_microphones, wrong_drives[harm > _SLOW_HARM])
    harmful = _heard_before_harm(now, gains @ now.to_targets, drive, faults, harm)
    alarms = now.background.alarms(harmful, urgent)
    return Restraint.UNWATCHED if alarms is None else TonePlan(drive, alarms)


def _heard_before_harm(
    now: Situation, loop: np.ndarray, drive: np.ndarray, faults: np.ndarray, first_harm: np.ndarray
) -> np.ndarray:
    """Return the plainest (K, M) step that each harmful fault makes by the time that it harms.

    Until a fault is noticed, its sound is taken for noise, and the drive answers that too. So a
    harmless fault may grow, round by round. The guard hears only each round's change.
    """
    wrong = drive @ faults
    plainest = _through(now.to_microphones, wrong)
    has_harmed = first_harm > _HARMLESS
    for _ in range(_SETTLING_ROUNDS):
        answer = drive + _through(loop, wrong)
        earlier, wrong = wrong, answer @ faults
        step = _through(now.to_microphones, wrong - earlier)
        is_plainer = now.background.surprise(step) > now.background.surprise(plainest)
        plainest = np.where((is_plainer & ~has_harmed)[:, None, None], step, plainest)
        has_harmed |= _harm(now, answer + wrong) > _HARMLESS
    return plainest[has_harmed]


def _harm(now: Situation, played: np.ndarray) -> np.ndarray:
    """Return the harm of each of the (faults, K, L) drives that the loudspeakers really play."""
    least_noise = np.maximum(np.sqrt(_power(now.noise)) - np.sqrt(now.error.sum(axis=0)), 0) ** 2
    excess = _power(now.noise + _through(now.to_targets, played)) - _power(now.noise)
    return 1 + np.max(excess / (least_noise + now.rest + 1e-300), axis=1)


def _estimate_may_mislead(now: Situation, added: np.ndarray, error: np.ndarray) -> bool:
    """Whether a true noise d that is likely enough would get 3 dB louder at some target.

    With c added and the rest r, |d + c|² + r > 2 (|d|² + r) where |d − c|² < 2 |c|² − r: a ball
    around c. The estimate must lie outside it by more than its error.
    """
    radius_squared = 2 * _power(added) - now.rest
    towards = np.abs(now.noise - added) ** 2
    distance = np.sqrt(towards.sum(axis=0))
    variance = np.sum(error * towards, axis=0) / (distance**2 + 1e-300)
    # The field's level is itself estimated from the microphones, so the error is Student's t.
    microphones = now.to_microphones.shape[1]
    margin = np.sqrt(variance * microphones * (_ERROR_CHANCE ** (-1 / microphones) - 1))
    return bool(np.any(np.maximum(distance - margin, 0) ** 2 < radius_squared))


def _share_left(now: Situation, plan: TonePlan | None) -> float:
    """Return the share of the tones' power at the targets that the plan is expected to leave."""
    if plan is None:
        return 1.0
    after = _power(now.noise + _through(now.to_targets, plan.drive)).sum() + now.error.sum()
    return float(after / (_power(now.noise).sum() + now.error.sum() + 1e-300))


def _through(paths: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Return the (..., K, points) sound of a (..., K, L) drive."""
    return (paths @ drive[..., None])[..., 0]


def _power(sound: np.ndarray) -> np.ndarray:
    """Return the power of all the tones together at each point."""
    return np.sum(sound.real**2 + sound.imag**2, axis=-2)
