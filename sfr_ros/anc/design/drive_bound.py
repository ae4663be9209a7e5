"""Designing what the ceiling needs to know: a ``DriveBound``."""

from typing import NamedTuple

import numpy as np
from scipy.signal import freqz

from sfr_ros.anc.design.wiener import Statistics, output_psd, response, wiener
from sfr_ros.anc.harm_limits import HARM, HarmLimits, power_ratio
from sfr_ros.anc.runtime.controller_filters import HALVES, MOST_WATCHED, DriveBound
from sfr_ros.anc.runtime.rules import rules_at
from sfr_ros.estimator.model.loudspeakers import longest_path
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.util.fft import fast_length, in_band
from sfr_ros.util.geometry import distances
from sfr_ros.util.spectra import mean_diagonal

#: A half that foretells a target badly shows it louder with no fault, and that much is allowed on
#: top. For an unrelated sound it is this factor.
_UNRELATED = 2.0
#: Where the noise is not known, a lone microphone counts as unrelated from this many metres.
_FAR_METRES = 0.15
#: The estimate's length, and how late it is, in seconds.
_WINDOW_SECONDS = 0.006
_DELAY_SECONDS = 0.002
#: It allows for other sound from all around, and for each microphone's own noise. Both are shares
#: of the noise's power at that frequency.
_OTHER_SOUND = 0.1
_SENSOR_NOISE = 0.01
#: The paths to the targets are cut where this share of their energy is left, at either end.
_NEGLIGIBLE = 3e-3
#: With no recording, spectra are for frames of this many seconds.
_FRAME_SECONDS = 0.128


class Seat(NamedTuple):
    """Where the (M, 3) microphones and the (P, 3) targets are, and which microphones work."""

    microphones: np.ndarray
    targets: np.ndarray
    working: list[int]
    sample_rate: float
    band: tuple[float, float]


class Witnesses(NamedTuple):
    """The watched targets, each half's microphones, and each half's nearest to each target."""

    watched: list[int]
    halves: list[list[int]]
    nearest: list[np.ndarray]

    @classmethod
    def of(cls, seat: Seat, watched: list[int], halves: list[list[int]]) -> "Witnesses":
        """Return these halves as the witnesses of some targets of this seat."""
        apart = distances(seat.targets[watched], seat.microphones)
        return cls(watched, halves, [apart[:, half].argmin(axis=1) for half in halves])


def choose_witnesses(seat: Seat) -> Witnesses:
    """Return those for the targets where they are."""
    watched = _watched(seat.targets)
    return Witnesses.of(seat, watched, _halves(seat, watched))


def design_bound(
    seat: Seat,
    witnesses: Witnesses,
    to_targets: np.ndarray,
    heard: Statistics,
    control: np.ndarray,
    limits: HarmLimits,
) -> DriveBound:
    """Return the bound of these (W, L, K) taps, for the noise that they were designed on."""
    length = 2 * (len(heard.at_targets) - 1)
    estimate, at_targets = estimate_by_halves(seat, witnesses, heard)
    weights = _weightings(length, seat.sample_rate)
    learned = weights @ at_targets.mean(axis=1)
    drive = weights @ output_psd(response(control, length), heard.sensor_csd).sum(axis=1)
    secondary = late_paths(to_targets[:, witnesses.watched], seat.sample_rate)
    added = response(secondary, length) @ response(control, length)
    healthy = shown_louder(estimate, added, heard.sensor_csd, weights).max(axis=0)
    harm = power_ratio(limits.ceiling_db) * np.clip(healthy, 1, _UNRELATED)
    needs = limits.headroom * drive / (learned + 1e-300)
    return DriveBound(estimate, secondary, harm, needs, learned)


def powers_of_mixtures(
    taps: np.ndarray, mixtures: np.ndarray, sensor_csd: np.ndarray, sample_rate: float
) -> np.ndarray:
    """Return the (N, 2) power of the drive for each (N, J) mixture of the (J, W, L, K) taps.

    It is a quadratic form in the mixture, so a thousand cost no more than one.
    """
    length = 2 * (len(sensor_csd) - 1)
    weights = _weightings(length, sample_rate)[:, :, None, None]
    controls = np.array([response(each, length).astype(np.complex64) for each in taps])
    flat = controls.reshape(len(taps), -1)
    weighted = ((weights * (control @ sensor_csd).conj()).reshape(2, -1) for control in controls)
    form = np.array([(each.astype(np.complex64) @ flat.T).real for each in weighted])
    return np.einsum("ni,iwj,nj->nw", mixtures, form, mixtures, optimize=True)


def bound_from_geometry(
    seat: Seat, to_targets: np.ndarray, sensors: int, need: float, limits: HarmLimits = HARM
) -> DriveBound:
    """Return a bound for noise that is not known. It is taken as diffuse, and its level is heard.

    ``need`` is the drive's usual power for each unit of the noise's.
    """
    air, rate = OpenAir(), seat.sample_rate
    witnesses = choose_witnesses(seat)
    watched = witnesses.watched
    frequencies = np.fft.rfftfreq(2 * fast_length(round(_FRAME_SECONDS * rate / 2) + 1), 1 / rate)
    points = np.vstack([seat.microphones, np.zeros((sensors - len(seat.microphones), 3))])
    diffuse = Statistics(
        air.diffuse(points, points, frequencies),
        air.diffuse(seat.targets, points, frequencies),
        np.ones((len(frequencies), len(seat.targets))),
    )
    estimate, _ = estimate_by_halves(seat, witnesses, diffuse)
    # A half of one microphone may be no witness at all of a target far from it.
    apart = distances(seat.targets, seat.microphones)
    is_far = [
        len(half) == 1 and apart[target, half[0]] > _FAR_METRES
        for half in witnesses.halves
        for target in watched
    ]
    harm = power_ratio(limits.ceiling_db) * np.where(is_far, _UNRELATED, 1.0)
    secondary = late_paths(to_targets[:, watched], rate)
    return DriveBound(estimate, secondary, harm, np.full(2, limits.headroom * need), np.zeros(2))


def _watched(targets: np.ndarray) -> list[int]:
    """Return up to ``MOST_WATCHED`` targets that lie far apart."""
    apart = distances(targets, targets)
    chosen = [int(apart.sum(axis=1).argmax())]
    while len(chosen) < min(len(targets), MOST_WATCHED):
        chosen.append(int(apart[chosen].min(axis=0).argmax()))
    return sorted(chosen)


def _halves(seat: Seat, watched: list[int]) -> list[list[int]]:
    """Deal the microphones out, so that both halves have some near each target."""
    if len(seat.working) < HALVES:
        return [seat.working] * HALVES
    apart = distances(seat.targets[watched], seat.microphones)
    left = list(seat.working)
    halves: list[list[int]] = [[] for _ in range(HALVES)]
    for turn in range(len(left)):
        round_, seat_in_round = divmod(turn, HALVES)
        nearest = left[int(apart[round_ % len(watched), left].argmin())]
        halves[(seat_in_round + round_) % HALVES].append(nearest)
        left.remove(nearest)
    return halves


def estimate_by_halves(
    seat: Seat, witnesses: Witnesses, heard: Statistics
) -> tuple[np.ndarray, np.ndarray]:
    """Return (lags, 2 P, K) Wiener filters from each half to d, and the (F, P) power of d.

    Each keeps the power of d, so that a poor half errs in the phase and not in the level. Outside
    the band the design knows nothing of d, so it is taken to be what the nearest microphone hears.
    """
    rate, watched = seat.sample_rate, witnesses.watched
    length = 2 * (len(heard.at_targets) - 1)
    frequencies = np.fft.rfftfreq(length, 1 / rate)
    inside = in_band(frequencies, seat.band)[:, None]
    targets, window = seat.targets[watched], max(round(_WINDOW_SECONDS * rate), 1)
    late = np.exp(-2j * np.pi * frequencies * _delay(rate) / rate)[:, None, None]
    level = mean_diagonal(heard.sensor_csd[:, seat.working][:, :, seat.working])[:, None]
    at_targets = np.where(inside, heard.at_targets[:, watched], level)
    taps = np.zeros((window, HALVES, len(watched), heard.sensor_csd.shape[1]))
    for index, half in enumerate(witnesses.halves):
        points = seat.microphones[half]
        among = heard.sensor_csd[:, half][:, :, half]
        other = _OTHER_SOUND * OpenAir().diffuse(np.vstack([points, targets]), points, frequencies)
        other = level[:, None] * (other + _SENSOR_NOISE * np.eye(*other.shape[1:]))
        shared = heard.to_sensors[:, watched][:, :, half] + other[:, len(half) :]
        allowed = among + other[:, : len(half)]
        nearest = allowed[:, witnesses.nearest[index]]
        found = wiener(allowed, late * np.where(inside[:, None], shared, nearest), window)
        power = output_psd(response(found, length), among).sum(axis=0)
        taps[:, index, :, half] = np.moveaxis(
            found * np.sqrt(at_targets.sum(axis=0) / (power + 1e-300))[:, None], 2, 0
        )
    return taps.reshape(window, HALVES * len(watched), -1), at_targets


def shown_louder(
    estimate: np.ndarray, added: np.ndarray, among: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return how many times louder each half shows a healthy loop, in each of (N, F) weightings.

    ``added`` is the response from z to G_e u.
    """
    alone = response(estimate, 2 * (len(among) - 1))
    after = weights @ output_psd(alone + np.tile(added, (1, HALVES, 1)), among)
    return after / (weights @ output_psd(alone, among) + 1e-300)


def late_paths(to_targets: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return G_e as late as the estimate is, less what is negligible."""
    energy = np.cumsum(np.sum(to_targets**2, axis=(1, 2), dtype=float))
    start, stop = np.searchsorted(energy, energy[-1] * np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
    kept = to_targets[start : stop + 1].astype(float)
    late = np.pad(kept, ((start + _delay(sample_rate), 0), (0, 0), (0, 0)))
    return late[: longest_path(sample_rate)]


def _delay(sample_rate: float) -> int:
    return round(_DELAY_SECONDS * sample_rate)


def high_pass(sample_rate: float) -> tuple[list[float], list[float]]:
    """Return the numerator and the denominator of the ceiling's second weighting."""
    kept = 1 - rules_at(sample_rate).bass_step
    return [kept, -kept], [1, -kept]


def _weightings(length: int, sample_rate: float) -> np.ndarray:
    """Return the (2, F) power gains of the flat and the high-passed sound."""
    _, high = freqz(*high_pass(sample_rate), worN=2 * np.pi * np.fft.rfftfreq(length))
    return np.stack([np.ones(len(high)), np.abs(high) ** 2])
