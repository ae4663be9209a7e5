"""The scenarios in which a loudspeaker fails, and how long the guard takes to end each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.anc.design.scenarios import WEIGHTINGS, Drive, Ears, Harm, Limit, TruePoses
from sfr_ros.anc.design.wiener import Statistics
from sfr_ros.anc.harm_limits import HarmLimits
from sfr_ros.anc.paths.loudspeaker_faults import fault_matrices
from sfr_ros.anc.runtime import rules

MISWIRED_LOUDSPEAKER = "a loudspeaker that is miswired or too loud"
MISWIRED_WHILE_LEANING = "a loudspeaker that is miswired or too loud while the head leans"
LATE_LOUDSPEAKER = "a loudspeaker that is late"

#: A peak of random noise holds the energy of about this many seconds. A tone is this many times
#: stronger than the spectrum around it.
_PEAK_SECONDS = 0.04
_TONE_PROMINENCE = 4.0
#: A fault is tried at this many of the leaning ears that hear each loudspeaker best.
_NEAREST_EARS = 3
#: A head that leans changes what the microphones hear of a loudspeaker. The guard may then read a
#: swap's wrong gain this much too low. That counts only in tones: in random noise the reading
#: wanders, and soon trips it.
_MISREAD_GAIN = 0.25
#: Such a head also lets more of the noise into the residuals, and less of a fault. The guard is
#: modelled with this many times its noise.
_LEANING_NOISE = 6.0
#: A loudspeaker may come late by these many seconds.
_DELAYS = np.arange(1, 81) * 1.25e-4


def least_fault_seconds(plant: Plant, heard: Statistics) -> float:
    """Return how long the shortest fault counts. It may meet a peak, unless the noise is tones."""
    noise = heard.at_targets.sum(axis=1) * plant.inside
    in_tones = np.sum(noise[noise > _TONE_PROMINENCE * plant.smoothed(noise)])
    return _PEAK_SECONDS * float(1 - in_tones / (noise.sum() + 1e-300))


class Guard(NamedTuple):
    """How the guard hears and ends a loudspeaker's fault.

    Attributes:
        to_residual: (F, L, L), from the loudspeakers to its residuals.
        noise: (L,), the power of the noise in those.
        patience: as in ``rules``.
        round_trip: the seconds for which the card plays on after a mute.
        least_seconds: for which any fault counts, or each one.
        misread: by how much its reading of any wrong gain may be too low, or of each one.
    """

    to_residual: np.ndarray
    noise: np.ndarray
    patience: float
    round_trip: float
    least_seconds: float | np.ndarray
    misread: float | np.ndarray = 0.0


class Readings(NamedTuple):
    """The guard's (changes, faults, L) wrong gains, and the (L,) power of its references."""

    wrong_gains: np.ndarray
    wanted: np.ndarray

    def seconds(self, guard: Guard, gain: float) -> np.ndarray:
        """Return how long each is heard at this gain. One that is not seen lasts for ever."""
        played = gain**2 * self.wanted + 1e-100
        trial_floor = max(rules.trial_floor(guard.patience) * gain, rules.trial_floor(1))
        floor = trial_floor * self.wanted + rules.WEAK_FLOOR * played.sum()
        # To trip it, the drive must also explain its share of the residual. A wrong gain w from a
        # delay leaves a residual of 2 w.
        share = rules.EXPLAINED
        explaining = share + np.sqrt(share**2 + share * guard.noise / played)
        threshold = np.maximum(rules.WRONG_GAIN * (played + floor) / played, explaining)
        is_seen = np.max(self.wrong_gains - threshold, axis=2) > guard.misread
        excess = np.max(self.wrong_gains / threshold, axis=2) * is_seen
        # The guard's running means pass that after this long.
        averages = -np.log(np.maximum(1 - 1 / (excess + 1e-300), 1e-300))
        to_trip = rules.slowness(guard.patience) * rules.AVERAGING_SECONDS * averages
        return np.maximum(to_trip + rules.MUTE_SECONDS + guard.round_trip, guard.least_seconds)


class LoudspeakerFaults:
    """The true path is G_e (I + c Φ) until the guard ends it, for each (F,) c and (L, L) Φ.

    One that is shorter than a peak of the noise may add ``burst_seconds``, if that is more.
    """

    def __init__(
        self,
        name: str,
        ears: Ears,
        guard: Guard,
        changes: np.ndarray,
        faults: np.ndarray,
        burst_seconds: float = 0.0,
    ) -> None:
        self.name = name
        self._ears = ears
        self._guard = guard
        self._changes = changes
        self._burst_seconds = burst_seconds
        self._faults = faults.astype(np.float32)
        self._wrong_paths = np.einsum("fea,nab->fneb", ears.paths, self._faults)

    def harm(self, drive: Drive, added_seconds: float) -> Harm:
        """Return it for each change, fault, ear and weighting."""
        return self.harm_by_gain(drive, added_seconds)(1.0)

    def harm_by_gain(self, drive: Drive, added_seconds: float) -> Callable[[float], Harm]:
        """Return the same for any gain of a pose. The guard is slower at a low one, or deaf."""
        shared, added = self._shares(drive)
        readings, guard, burst_seconds = self._readings(drive), self._guard, self._burst_seconds

        def at(gain: float) -> Harm:
            seconds = np.minimum(readings.seconds(guard, gain), 1)[:, :, None]
            in_a_burst = np.where(seconds < _PEAK_SECONDS, burst_seconds, 0)
            allowed = np.maximum(added_seconds, in_a_burst) / seconds
            return Harm(
                shared.ravel(), added.ravel(), np.broadcast_to(allowed, added.shape).ravel()
            )

        return at

    def limit(self, index: int) -> Limit:
        """Return that of one change, fault, ear and weighting."""
        shape = len(self._changes), len(self._faults), WEIGHTINGS * self._ears.paths.shape[1]
        change, fault, ear = np.unravel_index(index, shape)
        healthy = TruePoses("", self._ears).limit(int(ear))
        wrong = self._changes[change][:, None] * self._wrong_paths[:, fault, ear // WEIGHTINGS]
        return healthy._replace(path=healthy.path + wrong)

    def _shares(self, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
        """Return ``shared`` and ``added`` of ``Harm``, as (changes, faults, 3 E)."""
        ears, wrong, changes = self._ears, self._wrong_paths, self._changes
        healthy = TruePoses("", ears).harm(drive, 0.0)
        played = (wrong.reshape(len(wrong), -1, wrong.shape[3]) @ drive.spectra).reshape(
            wrong.shape
        )

        def summed(factors: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
            products = np.einsum("fnel,fnel->fne", left, np.broadcast_to(right, left.shape))
            weighted = (products[..., None] * ears.weights[:, None]).reshape(len(left), -1)
            return (factors @ weighted).real.reshape(len(changes), len(self._faults), -1)

        shared = healthy.shared + summed(changes, wrong, ears.with_noise(drive)[:, None])
        more = 2 * summed(changes, played, ears.paths[:, None].conj())
        more += summed(np.abs(changes) ** 2, played, wrong.conj())
        return shared, np.maximum(healthy.added + more, 0)

    def _readings(self, drive: Drive) -> Readings:
        guard = self._guard
        own = np.einsum("fll->fl", guard.to_residual)
        played = np.einsum("fl,fll->l", np.abs(own) ** 2, drive.spectra).real + 1e-100
        pairs = np.einsum("fla,fbl->flab", guard.to_residual, drive.spectra * own.conj()[:, None])
        faults = self._faults.reshape(len(self._faults), -1)
        with_reference = (pairs.reshape(-1, faults.shape[1]) @ faults.T).reshape(len(own), -1)
        shared = (self._changes @ with_reference.astype(np.complex64)).real
        wrong_gains = np.abs(shared.reshape(len(shared), len(played), -1)) / played[:, None]
        return Readings(wrong_gains.swapaxes(1, 2), played)


def miswired_loudspeakers(ears: Ears, guard: Guard) -> LoudspeakerFaults:
    """Return those that are inverted, unplugged, too loud or in one another's sockets."""
    bins, _, count = ears.paths.shape
    constant = np.ones((1, bins), np.complex64)
    return LoudspeakerFaults(MISWIRED_LOUDSPEAKER, ears, guard, constant, fault_matrices(count))


def miswired_while_leaning(ears: Ears, guard: Guard, limits: HarmLimits) -> LoudspeakerFaults:
    """Return the same for the ears of a head that leans, where it is loudest.

    A wrong gain counts only until the guard ends it, since the limit on that head already bounds
    each loudspeaker's own drive. A swap brings another's drive, and the guard is slower to end that
    than its model says. So a swap counts for as long as a peak, even in tones.
    """
    bins, _, count = ears.paths.shape
    faults, constant = fault_matrices(count), np.ones((1, bins), np.complex64)
    is_swap = (faults * (1 - np.eye(count))).any(axis=(1, 2))
    share_in_tones = 1 - guard.least_seconds / _PEAK_SECONDS
    guard = guard._replace(
        noise=_LEANING_NOISE * guard.noise,
        least_seconds=_PEAK_SECONDS * is_swap,
        misread=_MISREAD_GAIN * share_in_tones * is_swap,
    )
    loudest = ears.only(*ears.loudest(_NEAREST_EARS))
    return LoudspeakerFaults(
        MISWIRED_WHILE_LEANING, loudest, guard, constant, faults, limits.burst_seconds
    )


def late_loudspeakers(ears: Ears, guard: Guard, sample_rate: float) -> LoudspeakerFaults:
    """Return each one late, and all of them.

    A delay of one tone's period leaves that tone as it was, and may invert a weaker one.
    """
    bins, _, count = ears.paths.shape
    each_and_all = np.array([*map(np.diag, np.eye(count)), np.eye(count)])
    changes = _delay_changes(bins, sample_rate)
    return LoudspeakerFaults(LATE_LOUDSPEAKER, ears, guard, changes, each_and_all)


@functools.lru_cache(1)
def _delay_changes(bins: int, sample_rate: float) -> np.ndarray:
    frequencies = np.linspace(0, sample_rate / 2, bins)
    return (np.exp(-2j * np.pi * np.outer(_DELAYS, frequencies)) - 1).astype(np.complex64)
