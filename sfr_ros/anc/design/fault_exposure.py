"""How loud a loudspeaker's fault gets before the guard has muted it, worked out from spectra."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.harm_limits import HARM, power_ratio
from sfr_ros.anc.paths.loudspeaker_faults import loudspeaker_faults
from sfr_ros.anc.runtime import rules
from sfr_ros.util.levels import a_weighting

#: One that the guard does not see counts for this many seconds.
_UNSEEN_SECONDS = 1.5
#: A higher gain than this is within the error of the sums, and would cost a good controller much.
_NEARLY_SAFE = 0.88
#: A loudspeaker may come late by these many seconds.
_DELAYS = np.arange(1, 81) * 1.25e-4
#: For a good and for a poor estimate, with these shares of error: the share of that fault which the
#: guard sees, and how many times louder a target may be foretold to get where it does not.
_ESTIMATE_ERRORS = (0.04, 0.15)
_SEEN_WHEN_LATE = (1.0, 0.75)
_MOST_LOUDER_WHEN_LATE = [power_ratio(each) for each in HARM.late_loudspeaker_db]


class Trust(NamedTuple):
    """The share of a foretold wrong gain that the guard sees, and how many times slower it is."""

    seen_share: float = 0.75
    slowness: float = 1.0


_ON_MEASURED_SPECTRA = Trust()


class Exposure(NamedTuple):
    """A drive and the noise that it meets, at F frequencies.

    Attributes:
        hertz: (F,).
        to_targets: G_e, (F, P, L).
        drives: (F, L, L), the cross-spectra of u.
        noise: (F, P), the power at the targets with no control.
        left: the largest share of that which control leaves.
        round_trip: in seconds.
    """

    hertz: np.ndarray
    to_targets: np.ndarray
    drives: np.ndarray
    noise: np.ndarray
    left: float
    round_trip: float

    def fault_powers(self) -> np.ndarray:
        """Return the most power that each fault adds at a target.

        It is a multiple of the noise's, flat or A-weighted, whichever is worse. It is large where
        the loudspeakers cancel one another.
        """
        weights = np.stack([np.ones(len(self.hertz)), a_weighting(self.hertz)])
        faults = _faults(self.drives.shape[1])
        worst = np.zeros(len(faults))
        for to_target, noise in zip(self.to_targets.swapaxes(0, 1), self.noise.T, strict=True):
            for weight in weights:
                added = _through_faults(np.sqrt(weight)[:, None] * to_target, faults, self.drives)
                worst = np.maximum(worst, added / (weight @ noise + 1e-300))
        return worst

    def safe_gain(self, to_residual: np.ndarray, trust: Trust = _ON_MEASURED_SPECTRA) -> float:
        """Return the largest gain, up to 1, at which no fault adds too much before it is muted.

        ``to_residual`` is the (F, L, L) response from the loudspeakers to the guard's residuals.
        """
        wrong_gains = trust.seen_share * self._wrong_gains(to_residual)
        is_seen = wrong_gains > rules.WRONG_GAIN
        # The guard's running means pass its threshold after this long.
        to_trip = -rules.AVERAGING_SECONDS * np.log(1 - rules.WRONG_GAIN / wrong_gains[is_seen])
        seconds = np.full(len(wrong_gains), _UNSEEN_SECONDS)
        seconds[is_seen] = trust.slowness * (to_trip + rules.MUTE_SECONDS + self.round_trip)
        # A fault that only undoes the quiet does no harm.
        allowed = max(1 - self.left, 0) + HARM.burst_seconds[1] / seconds
        gain = float(np.sqrt(np.min(allowed / np.maximum(self.fault_powers(), allowed))))
        return gain if gain < _NEARLY_SAFE else 1.0

    def safe_gain_when_late(self, to_residual: np.ndarray, estimate_error: float) -> float:
        """Return the largest gain, up to 1, at which no delay that the guard misses does harm.

        A delay of one tone's period leaves that tone as it was, and may invert a weaker one.
        """
        seen_share = np.interp(estimate_error, _ESTIMATE_ERRORS, _SEEN_WHEN_LATE)
        most = np.interp(estimate_error, _ESTIMATE_ERRORS, _MOST_LOUDER_WHEN_LATE)
        change = np.exp(-2j * np.pi * np.outer(_DELAYS, self.hertz)) - 1
        own = np.einsum("fll->fl", to_residual)
        wrong = to_residual.swapaxes(1, 2) * self.drives * own.conj()[:, None]
        shared = np.abs(np.tensordot(change, _each_and_all(wrong), 1).real)
        seen = seen_share * shared / self._judged_power(to_residual)
        is_missed = seen.max(axis=2) <= rules.WRONG_GAIN
        gain = 1.0
        for path, noise in zip(self.to_targets.swapaxes(0, 1), self.noise.T, strict=True):
            pairs = path[:, :, None] * self.drives * path.conj()[:, None]
            with_all = _each_and_all(pairs.sum(axis=2))
            alone = np.c_[np.einsum("fll->fl", pairs), with_all[:, -1]].real
            for weights in (np.ones(len(noise)), a_weighting(self.hertz)):
                share = weights / (weights @ noise + 1e-300)
                moved = ((change * share) @ with_all).real
                cancelled = share @ alone[:, -1] + moved
                added = cancelled + moved + (np.abs(change) ** 2 * share) @ alone + 1e-30
                # The root of 1 − 2 g cancelled + g² added = most.
                spare = np.sqrt(cancelled**2 + added * (most - 1))
                gain = min(gain, ((cancelled + spare) / added)[is_missed].min(initial=1))
        return float(gain) if gain < _NEARLY_SAFE else 1.0

    def _judged_power(self, to_residual: np.ndarray) -> np.ndarray:
        """Return the (L,) power against which the guard judges each loudspeaker."""
        own = np.einsum("fll->fl", to_residual)
        played = np.einsum("fl,fll->l", np.abs(own) ** 2, self.drives).real
        return (1 + rules.TRIAL_FLOOR) * played + rules.WEAK_FLOOR * played.sum() + 1e-300

    def _wrong_gains(self, to_residual: np.ndarray) -> np.ndarray:
        """Return the largest wrong gain that the guard comes to see, for each fault."""
        faults = _faults(self.drives.shape[1])
        own = np.einsum("fll->fl", to_residual)
        to_reference = self.drives * own.conj()[:, None]
        summed = np.einsum("fla,fbl->lab", to_residual, to_reference)
        shared = np.abs(np.einsum("nab,lab->nl", faults, summed).real)
        return np.max(shared / self._judged_power(to_residual), axis=1)


def _each_and_all(values: np.ndarray) -> np.ndarray:
    """Return (F, L, ...) values of each loudspeaker, followed by their sum."""
    return np.concatenate([values, values.sum(axis=1, keepdims=True)], axis=1)


def _faults(loudspeakers: int) -> np.ndarray:
    """Return the real ``loudspeaker_faults``, and every plug moved along by a socket, either way.

    The others turn the phase of a tone, which no fault does to a whole band.
    """
    healthy = np.eye(loudspeakers)
    moved_along = [np.roll(healthy, step, axis=0) - healthy for step in (1, -1)]
    faults = loudspeaker_faults(loudspeakers)
    return np.vstack([faults[~faults.imag.any(axis=(1, 2))].real, moved_along])


def _through_faults(path: np.ndarray, faults: np.ndarray, drives: np.ndarray) -> np.ndarray:
    """Return the power that each fault adds through an (F, L) path."""
    pairs = (path[:, :, None] * path[:, None].conj()).reshape(len(path), -1)
    # The sum over the frequencies is taken once, for all the faults.
    summed = (pairs.T @ drives.reshape(len(path), -1)).reshape(2 * drives.shape[1:])
    return np.einsum("nai,nbj,abij->n", faults, faults, summed).real
