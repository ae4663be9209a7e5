"""What may be true of the plant while a controller plays, and the harm that it then does.

With the true path g to an ear, the noise d there and the drive u = C z, the ear's power is
|d|² + 2 Re g E[u d*] + g E[u uᴴ] gᴴ. That is a convex quadratic in the taps. It counts as a share
of the noise's: within the band, over all frequencies, and A-weighted. A scenario that a guard soon
ends may be louder than one that lasts.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.anc.design.wiener import Statistics, response
from sfr_ros.anc.harm_limits import HarmLimits
from sfr_ros.anc.paths.loudspeaker_faults import fault_matrices
from sfr_ros.anc.runtime import rules
from sfr_ros.util.levels import a_weighting
from sfr_ros.util.spectra import adjoint

MISWIRED_LOUDSPEAKER = "a loudspeaker that is miswired or too loud"
MISWIRED_WHILE_LEANING = "a loudspeaker that is miswired or too loud while the head leans"
LATE_LOUDSPEAKER = "a loudspeaker that is late"

_WEIGHTINGS = 3
#: The margin is this at least. A pure tone adds the second to 1, and the third for each unit of the
#: RMS error of its estimate.
_MARGIN = (1.13, 0.5, 2.5)
#: The model's errors are alike within bands of this many Hz, and shrink below the second.
_AVERAGED_HZ = 40.0
_SHORT_WAVES_HZ = 400.0
#: A peak of random noise holds the energy of about this many seconds. A tone is this many times
#: stronger than the spectrum around it.
_PEAK_SECONDS = 0.04
_TONE_PROMINENCE = 4.0
#: A miswiring is tried at this many of the leaning ears that hear each loudspeaker best.
_NEAREST_EARS = 3
#: A loudspeaker may come late by these many seconds.
_DELAYS = np.arange(1, 81) * 1.25e-4


class Drive(NamedTuple):
    """A controller's (F, L, K) response C, E[u zᴴ] = C S, and the (F, L, L) E[u uᴴ]."""

    control: np.ndarray
    to_sensors: np.ndarray
    spectra: np.ndarray

    @classmethod
    def of(cls, taps: np.ndarray, sensor_csd: np.ndarray) -> "Drive":
        """Take (W, L, K) taps and S."""
        control = response(taps, 2 * (len(sensor_csd) - 1))
        to_sensors = control @ sensor_csd
        parts = control, to_sensors, to_sensors @ adjoint(control)
        return cls(*(part.astype(np.complex64) for part in parts))


class Ears(NamedTuple):
    """E places where an ear may be: every target at each of some poses.

    Attributes:
        paths: (F, E, L), G_e, with the margin for the model's own error.
        to_sensors: (F, E, K), E[d zᴴ].
        weights: (F, E, 3), each weighting over the noise's power in that weighting.
    """

    paths: np.ndarray
    to_sensors: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, plant: Plant, heard: Statistics, margin: np.ndarray) -> "Ears":
        """Return the targets at one pose. Outside the band no drive is counted on to cancel."""
        cancelled = ~(plant.below | plant.above)
        paths = plant.to_targets * margin[:, None]
        to_sensors = heard.to_sensors * cancelled[:, None, None]
        return cls.weighted(plant.frequencies, cancelled, paths, to_sensors, heard.at_targets)

    @classmethod
    def weighted(
        cls,
        frequencies: np.ndarray,
        inside: np.ndarray,
        paths: np.ndarray,
        to_sensors: np.ndarray,
        noise: np.ndarray,
    ) -> "Ears":
        """Return those with this (F, E) power of noise, given which bins are inside the band."""
        weightings = np.c_[inside, np.ones(len(frequencies)), a_weighting(frequencies)][:, None]
        weights = weightings / (np.sum(weightings * noise[:, :, None], axis=0) + 1e-30)
        spectra = paths.astype(np.complex64), to_sensors.astype(np.complex64)
        return cls(*spectra, weights.astype(np.float32))

    @classmethod
    def joined(cls, several: "list[Ears]") -> "Ears":
        """Return all of these as one."""
        return cls(*(np.concatenate(each, axis=1) for each in zip(*several, strict=True)))

    def only(self, *ears: int) -> "Ears":
        """Return some of these."""
        return Ears(*(each[:, list(ears)] for each in self))

    def loudest(self, count: int) -> list[int]:
        """Return ``count`` for each loudspeaker, which take turns to pick who hears them best.

        Their number does not depend on the pose, so one pose's multipliers can start another's.
        """
        heard = np.einsum("fel,fe->el", np.abs(self.paths) ** 2, self.weights[:, :, 0])
        picked = dict.fromkeys((-heard).argsort(axis=0).ravel().tolist())
        return list(picked)[: count * heard.shape[1]]

    def with_noise(self, drive: Drive) -> np.ndarray:
        """Return E[u d*] as (F, E, L)."""
        return (self.to_sensors @ adjoint(drive.control)).conj()


def model_margin(plant: Plant, at_targets: np.ndarray, estimate_error: np.ndarray) -> np.ndarray:
    """Return (P,) factors by which the drive may truly be stronger, against the noise.

    The model's errors average out over the band, unless the (F, P) noise lies in a few parts of it.
    """
    noise = at_targets * plant.inside[:, None]
    starts = np.unique(plant.frequencies // _AVERAGED_HZ, return_index=True)[1]
    shares = np.add.reduceat(noise, starts) / (noise.sum(axis=0) + 1e-300)
    shortness = np.minimum(plant.frequencies[starts] / _SHORT_WAVES_HZ, 1)
    tonality, (least, tonal, poor) = shortness @ shares**2, _MARGIN
    return np.maximum(1 + tonal * tonality + poor * np.sqrt(tonality * estimate_error), least)


def least_fault_seconds(plant: Plant, heard: Statistics) -> float:
    """Return how long the shortest fault counts. It may meet a peak, unless the noise is tones."""
    noise = heard.at_targets.sum(axis=1) * plant.inside
    in_tones = np.sum(noise[noise > _TONE_PROMINENCE * plant.smoothed(noise)])
    return _PEAK_SECONDS * float(1 - in_tones / (noise.sum() + 1e-300))


class Harm(NamedTuple):
    """For N limits, as shares of the noise: at a gain a, 2 a shared + a² added ≤ allowed."""

    shared: np.ndarray
    added: np.ndarray
    allowed: np.ndarray

    @property
    def safe_gains(self) -> np.ndarray:
        """The gain at which each limit is just kept."""
        root = np.sqrt(self.shared**2 + self.added * self.allowed)
        return self.allowed / np.maximum(root + self.shared, 1e-30)


class Limit(NamedTuple):
    """One ear in one scenario and weighting: its (F, L) path, (F, K) E[d zᴴ] and (F,) weight."""

    path: np.ndarray
    to_sensors: np.ndarray
    weight: np.ndarray

    def cost(self) -> np.ndarray:
        """Return what it adds to A for a multiplier of 1."""
        return self._back() * self.path[:, None]

    def wanted(self) -> np.ndarray:
        """Return what it adds to B."""
        return -self._back() * self.to_sensors[:, None]

    def gradient(self, drive_to_sensors: np.ndarray) -> np.ndarray:
        """Return its part of A C S − B, given C S."""
        return self._back() * (self.path[:, None] @ drive_to_sensors + self.to_sensors[:, None])

    def _back(self) -> np.ndarray:
        return (self.weight[:, None] * self.path.conj())[:, :, None]


class Scenarios(Protocol):
    """Some scenarios of one kind. ``name`` says which, in words for a user."""

    name: str

    def harm(self, drive: Drive, added_seconds: float) -> Harm:
        """Return what the drive does to each of their limits, given that of ``HarmLimits``."""

    def limit(self, index: int) -> Limit:
        """Return one of those."""


class TruePoses:
    """The ears are elsewhere than the controller has them. No guard ends that."""

    def __init__(self, name: str, ears: Ears) -> None:
        self.name = name
        self._ears = ears

    def harm(self, drive: Drive, added_seconds: float) -> Harm:
        """Return it for each ear and weighting."""
        ears = self._ears
        shared = np.einsum("fel,fel->fe", ears.paths, ears.with_noise(drive)).real
        added = np.einsum("fel,fel->fe", ears.paths @ drive.spectra, ears.paths.conj()).real
        shared, added = (
            np.einsum("fe,few->ew", each, ears.weights).ravel().astype(float)
            for each in (shared, added)
        )
        return Harm(shared, added, np.full(len(added), added_seconds))

    def limit(self, index: int) -> Limit:
        """Return that of one ear and weighting."""
        ear, weighting = divmod(index, _WEIGHTINGS)
        paths, to_sensors, weights = self._ears
        return Limit(paths[:, ear], to_sensors[:, ear], weights[:, ear, weighting])


class Guard(NamedTuple):
    """How the guard hears and ends a loudspeaker's fault.

    Attributes:
        to_residual: (F, L, L), from the loudspeakers to its residuals.
        noise: (L,), the power of the noise in those.
        patience: as in ``rules``.
        round_trip: the seconds for which the card plays on after a mute.
        least_seconds: for which any fault counts, or each one.
    """

    to_residual: np.ndarray
    noise: np.ndarray
    patience: float
    round_trip: float
    least_seconds: float | np.ndarray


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
        ears, wrong, changes = self._ears, self._wrong_paths, self._changes
        healthy = TruePoses("", ears).harm(drive, added_seconds)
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
        added = np.maximum(healthy.added + more, 0)
        seconds = np.minimum(self._seconds(drive), 1)[:, :, None]
        in_a_burst = np.where(seconds < _PEAK_SECONDS, self._burst_seconds, 0)
        allowed = np.maximum(added_seconds, in_a_burst) / seconds
        return Harm(shared.ravel(), added.ravel(), np.broadcast_to(allowed, added.shape).ravel())

    def limit(self, index: int) -> Limit:
        """Return that of one change, fault, ear and weighting."""
        shape = len(self._changes), len(self._faults), _WEIGHTINGS * self._ears.paths.shape[1]
        change, fault, ear = np.unravel_index(index, shape)
        healthy = TruePoses("", self._ears).limit(int(ear))
        wrong = self._changes[change][:, None] * self._wrong_paths[:, fault, ear // _WEIGHTINGS]
        return healthy._replace(path=healthy.path + wrong)

    def _seconds(self, drive: Drive) -> np.ndarray:
        """Return how long each change and fault is heard. One that is not seen lasts for ever."""
        guard = self._guard
        own = np.einsum("fll->fl", guard.to_residual)
        played = np.einsum("fl,fll->l", np.abs(own) ** 2, drive.spectra).real + 1e-100
        floor = rules.trial_floor(guard.patience) * played + rules.WEAK_FLOOR * played.sum()
        pairs = np.einsum("fla,fbl->flab", guard.to_residual, drive.spectra * own.conj()[:, None])
        faults = self._faults.reshape(len(self._faults), -1)
        with_reference = (pairs.reshape(-1, faults.shape[1]) @ faults.T).reshape(len(own), -1)
        shared = (self._changes @ with_reference.astype(np.complex64)).real
        wrong_gains = np.abs(shared.reshape(len(shared), len(played), -1)) / played[:, None]
        # To trip it, the drive must also explain its share of the residual. A wrong gain w from a
        # delay leaves a residual of 2 w.
        share = rules.EXPLAINED
        explaining = share + np.sqrt(share**2 + share * guard.noise / played)
        threshold = np.maximum(rules.WRONG_GAIN * (played + floor) / played, explaining)
        excess = np.max(wrong_gains / threshold[:, None], axis=1)
        # The guard's running means pass that after this long.
        averages = -np.log(np.maximum(1 - 1 / (excess + 1e-300), 1e-300))
        to_trip = rules.slowness(guard.patience) * rules.AVERAGING_SECONDS * averages
        return np.maximum(to_trip + rules.MUTE_SECONDS + guard.round_trip, guard.least_seconds)


def miswired_loudspeakers(ears: Ears, guard: Guard) -> Scenarios:
    """Return those that are inverted, unplugged, too loud or in one another's sockets."""
    bins, _, count = ears.paths.shape
    constant = np.ones((1, bins), np.complex64)
    return LoudspeakerFaults(MISWIRED_LOUDSPEAKER, ears, guard, constant, fault_matrices(count))


def miswired_while_leaning(ears: Ears, guard: Guard, limits: HarmLimits) -> Scenarios:
    """Return the same for the ears of a head that leans, where it is loudest.

    A wrong gain counts only until the guard ends it, since the limit on that head already bounds
    each loudspeaker's own drive. A swap brings another's drive, and the guard is slower to end that
    than its model says. So a swap counts for as long as a peak, even in tones.
    """
    bins, _, count = ears.paths.shape
    faults, constant = fault_matrices(count), np.ones((1, bins), np.complex64)
    is_swap = (faults * (1 - np.eye(count))).any(axis=(1, 2))
    guard = guard._replace(least_seconds=_PEAK_SECONDS * is_swap)
    loudest = ears.only(*ears.loudest(_NEAREST_EARS))
    return LoudspeakerFaults(
        MISWIRED_WHILE_LEANING, loudest, guard, constant, faults, limits.burst_seconds
    )


def late_loudspeakers(ears: Ears, guard: Guard, sample_rate: float) -> Scenarios:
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
