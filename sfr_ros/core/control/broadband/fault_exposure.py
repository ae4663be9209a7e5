"""How loud a loudspeaker's fault gets before the guard has muted it, worked out from spectra."""

from typing import NamedTuple

import numpy as np

from sfr_ros.core.control.broadband import rules
from sfr_ros.core.control.loudspeaker_faults import loudspeaker_faults
from sfr_ros.core.levels import a_weighting

#: Until it is muted, a fault may add the energy of this many seconds of the noise.
_MOST_ADDED_SECONDS = 0.7
#: One that the guard does not see counts for this many seconds.
_UNSEEN_SECONDS = 1.0
#: The guard is counted on for this share of the wrong gain that measured spectra foretell.
_SEEN_SHARE = 0.75


class Exposure(NamedTuple):
    """A drive and the noise that it meets, at F frequencies.

    Attributes:
        hertz: (F,).
        to_targets: G_e, (F, P, L).
        drives: (F, L, L), the cross-spectra of u.
        noise: (F, P), the power at the targets with no control.
        round_trip: in seconds.
    """

    hertz: np.ndarray
    to_targets: np.ndarray
    drives: np.ndarray
    noise: np.ndarray
    round_trip: float

    def fault_powers(self) -> np.ndarray:
        """Return the most power that each of ``loudspeaker_faults`` adds at a target.

        It is a multiple of the noise's, flat or A-weighted, whichever is worse. It is large where
        the loudspeakers cancel one another.
        """
        weights = np.stack([np.ones(len(self.hertz)), a_weighting(self.hertz)])
        faults = loudspeaker_faults(self.drives.shape[1])
        worst = np.zeros(len(faults))
        for to_target, noise in zip(self.to_targets.swapaxes(0, 1), self.noise.T, strict=True):
            for weight in weights:
                added = _through_faults(np.sqrt(weight)[:, None] * to_target, faults, self.drives)
                worst = np.maximum(worst, added / (weight @ noise + 1e-300))
        return worst

    def safe_gain(self, to_residual: np.ndarray, seen_share: float = _SEEN_SHARE) -> float:
        """Return the largest gain, up to 1, at which no fault adds too much before it is muted.

        ``to_residual`` is the (F, L, L) response from the loudspeakers to the guard's residuals.
        """
        wrong_gains = seen_share * self._wrong_gains(to_residual)
        seconds = self.round_trip + rules.MUTE_SECONDS + _seconds_to_trip(wrong_gains)
        # A fault that only undoes the quiet does no harm, hence the 1.
        allowed = 1 + _MOST_ADDED_SECONDS / seconds
        return float(np.sqrt(np.min(allowed / np.maximum(self.fault_powers(), allowed))))

    def _wrong_gains(self, to_residual: np.ndarray) -> np.ndarray:
        """Return the largest wrong gain that the guard comes to see, for each fault."""
        faults = loudspeaker_faults(self.drives.shape[1])
        own = np.einsum("fll->fl", to_residual)
        played = np.einsum("fl,fll->l", np.abs(own) ** 2, self.drives).real
        floor = rules.TRIAL_FLOOR * played + rules.WEAK_FLOOR * played.sum()
        to_reference = self.drives * own.conj()[:, None]
        summed = np.einsum("fla,fbl->lab", to_residual, to_reference)
        shared = np.abs(np.einsum("nab,lab->nl", faults, summed).real)
        return np.max(shared / (played + floor + 1e-300), axis=1)


def _seconds_to_trip(wrong_gains: np.ndarray) -> np.ndarray:
    """Return how long the guard's running means take to pass its threshold."""
    is_seen = wrong_gains > rules.WRONG_GAIN
    seconds = np.full(len(wrong_gains), _UNSEEN_SECONDS)
    left = 1 - rules.WRONG_GAIN / wrong_gains[is_seen]
    seconds[is_seen] = -rules.AVERAGING_SECONDS * np.log(left)
    return seconds


def _through_faults(path: np.ndarray, faults: np.ndarray, drives: np.ndarray) -> np.ndarray:
    """Return the power that each fault adds through an (F, L) path."""
    pairs = (path[:, :, None] * path[:, None].conj()).reshape(len(path), -1)
    # The sum over the frequencies is taken once, for all the faults.
    summed = (pairs.T @ drives.reshape(len(path), -1)).reshape(2 * drives.shape[1:])
    return np.einsum("nai,nbj,abij->n", faults, faults.conj(), summed).real
