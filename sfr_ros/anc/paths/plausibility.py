"""Holding measured paths against the geometry.

Only the direct sound is compared, and at each frequency only its pattern across the microphones.
So neither the room, the card's delay nor a loudspeaker's own response matters.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sfr_ros.estimator.model.propagation import OpenAir, Propagation
from sfr_ros.quality.channels.findings import Fault, Finding
from sfr_ros.util.geometry import distances

#: Lower frequencies show no direction, and higher ones the survey's errors.
_BAND = (300.0, 1500.0)
_FREQUENCIES = 25
#: The direct sound lasts this many seconds either side of its crossing of the array.
_DIRECT_SECONDS = 0.004
#: A loudspeaker may be this many metres from its surveyed place, along each axis.
_SHIFTS = 0.012 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
#: A microphone with this share of the usual energy, for its distance, is dead: −20 dB.
_DEAD = 0.01
#: Another explanation must leave under this share of the misfit, and at most this much of all.
_FAR_BETTER = 0.4
_GOOD_FIT = 0.2
#: A misfit below this is as good as none.
_SURVEY_MISFIT = 0.01
#: The shares of another loudspeaker's sound that a drive may have.
_LEAKS = np.array([-1, -0.7, -0.5, -0.3, 0.3, 0.5, 0.7, 1, 1.5])
#: The seat was empty if open air leaves under this share of the body's misfit.
_EMPTY_BELOW = 0.7
#: It takes this many microphones to show a body, or a mixture of loudspeakers.
_LEAST_MICROPHONES = 3
#: The wiring of the microphones is searched up to this many exchanges and inversions.
_MOST_CHANGES = 4
#: The sound has arrived at the first lag with this share of the strongest one's energy.
_ARRIVED = 0.5
#: No card's converters take less than this many seconds, there and back.
_SHORTEST_ROUND_TRIP = 0.0004


class Plausibility(NamedTuple):
    """The dead microphones, what stood among the microphones, and what is miswired."""

    dead: list[int]
    propagation: Propagation
    microphone_faults: Sequence[Finding] = ()
    loudspeaker_faults: Sequence[str] = ()


def hold_against_geometry(
    responses: np.ndarray,
    microphones: np.ndarray,
    loudspeakers: np.ndarray,
    propagation: Propagation,
    sample_rate: float,
) -> Plausibility:
    """Judge (T, M, L) responses."""
    spreading = distances(microphones, loudspeakers) ** 2
    energy = np.sum(responses**2, axis=0) * spreading
    dead = np.flatnonzero(energy.sum(axis=1) <= _DEAD * np.median(energy.sum(axis=1))).tolist()
    working = [m for m in range(len(microphones)) if m not in dead]
    all_heard = energy.sum(axis=0).min() > _DEAD * energy.sum(axis=0).max()
    if len(working) < 2 or not all_heard:
        return Plausibility(dead, propagation)
    points = microphones[working]
    hertz = np.linspace(_BAND[0], min(_BAND[1], 0.4 * sample_rate), _FREQUENCIES)
    crossing = np.ptp(distances(points, loudspeakers), axis=0) / propagation.speed_of_sound
    measured = _direct_sound(responses[:, working], crossing, hertz, sample_rate)

    models = _models(propagation, points, loudspeakers, hertz)
    is_array = len(working) >= _LEAST_MICROPHONES
    if is_array and not isinstance(propagation, OpenAir):
        in_open_air = _models(propagation.open_air, points, loudspeakers, hertz)
        with_body, without = (
            _misfits(measured, each).min(axis=1).mean() for each in (models, in_open_air)
        )
        if without < min(_EMPTY_BELOW * with_body, _GOOD_FIT):
            propagation = propagation.open_air
            models = in_open_air
    # On a symmetric rig, swapped loudspeakers are the plainer cause of what many plugs could be.
    if swapped := _swapped(_misfits(measured, models)):
        return Plausibility(dead, propagation, loudspeaker_faults=swapped)
    if miswired := _miswired(measured, models, working, len(microphones)):
        return Plausibility(dead, propagation, microphone_faults=miswired)
    mixed = _mixed(measured, models) if is_array else []
    return Plausibility(dead, propagation, loudspeaker_faults=mixed)


def lacks_round_trip(
    responses: np.ndarray,
    microphones: np.ndarray,
    loudspeakers: np.ndarray,
    speed_of_sound: float,
    sample_rate: float,
) -> bool:
    """Whether (T, M, L) responses arrive as soon as the sound alone could."""
    energy = responses**2
    arrivals = np.argmax(energy > _ARRIVED * energy.max(axis=0), axis=0) / sample_rate
    beyond_flight = arrivals - distances(microphones, loudspeakers) / speed_of_sound
    is_heard = energy.max(axis=0) > _DEAD * energy.max()
    return bool(np.median(beyond_flight[is_heard]) < _SHORTEST_ROUND_TRIP)


def _direct_sound(
    responses: np.ndarray, crossing: np.ndarray, hertz: np.ndarray, rate: float
) -> np.ndarray:
    """Return each drive's (F, M) pattern, of length 1 at each frequency."""
    patterns = []
    for own, seconds in zip(responses.transpose(2, 0, 1), crossing, strict=True):
        peak = int(np.argmax(np.sum(own**2, axis=1)))
        reach = round((seconds + _DIRECT_SECONDS) * rate)
        lags = np.arange(max(peak - reach, 0), min(peak + reach, len(own)))
        beyond = np.maximum(np.abs(lags - peak) / rate - seconds, 0) / _DIRECT_SECONDS
        waves = np.exp(-2j * np.pi * np.outer(hertz, lags) / rate) * np.cos(np.pi / 2 * beyond) ** 2
        patterns.append(_unit(waves @ own[lags]))
    return np.array(patterns)


def _models(
    air: Propagation, points: np.ndarray, loudspeakers: np.ndarray, hertz: np.ndarray
) -> np.ndarray:
    """Return the sound of each loudspeaker at each shift, shape (L, shifts, F, M)."""
    sources = (loudspeakers[:, None] + _SHIFTS).reshape(-1, 3)
    spectra = air.spectra(points, sources, hertz, complex)
    return spectra.transpose(2, 0, 1).reshape(len(loudspeakers), len(_SHIFTS), len(hertz), -1)


def _misfits(measured: np.ndarray, models: np.ndarray) -> np.ndarray:
    """Return the share of each drive's pattern that each model leaves, at its best shift."""
    explained = np.abs(np.einsum("lfm,jsfm->ljsf", measured.conj(), _unit(models))) ** 2
    return 1 - explained.mean(axis=3).max(axis=2)


def _is_far_better(other: float, own: float) -> bool:
    return other < _GOOD_FIT and other + _SURVEY_MISFIT < _FAR_BETTER * own


def _swapped(misfits: np.ndarray) -> list[str]:
    drives, order = linear_sum_assignment(misfits)
    moved = drives[order != drives]
    if not len(moved) or not _is_far_better(
        misfits[moved, order[moved]].mean(), misfits[moved, moved].mean()
    ):
        return []
    return [
        f"Loudspeakers {' and '.join(map(str, moved))} seem swapped. Exchange their cables, or "
        f"list geometry.loudspeakers in this order, which fits: {order.tolist()}"
    ]


def _miswired(
    measured: np.ndarray, models: np.ndarray, working: list[int], microphones: int
) -> list[Finding]:
    """Exchange two channels or invert one for as long as that helps, and say if it mends them."""
    models, count = _unit(models), len(working)

    def misfit(wiring: np.ndarray) -> float:
        """A ``wiring`` is each microphone's channel, counting from 1, and negative if inverted."""
        rewired = np.sign(wiring) * measured[..., np.abs(wiring) - 1]
        explained = np.abs(np.einsum("lfm,lsfm->lsf", rewired.conj(), models)) ** 2
        return float(1 - explained.mean(axis=2).max(axis=1).mean())

    wiring = np.arange(1, count + 1)
    first = left = misfit(wiring)
    for _ in range(_MOST_CHANGES if first > _SURVEY_MISFIT else 0):
        best = min(_one_change_from(wiring), key=misfit)
        if misfit(best) + _SURVEY_MISFIT > left:
            break
        wiring, left = best, misfit(best)
    if not _is_far_better(left, first):
        return []
    order = np.arange(microphones)
    order[working] = order[working][np.abs(wiring) - 1]
    moved = np.flatnonzero(order != np.arange(microphones)).tolist()
    inverted = sorted(order[working][wiring < 0].tolist())
    found = [
        Finding(Fault.ORDER, tuple(moved), order=tuple(order.tolist())),
        Finding(Fault.INVERTED, tuple(inverted)),
    ]
    return [finding for finding in found if finding.channels]


def _one_change_from(wiring: np.ndarray) -> Iterator[np.ndarray]:
    for one, other in combinations(range(len(wiring)), 2):
        changed = wiring.copy()
        changed[[one, other]] = wiring[[other, one]]
        yield changed
    for one in range(len(wiring)):
        yield np.where(np.arange(len(wiring)) == one, -wiring, wiring)


def _mixed(measured: np.ndarray, models: np.ndarray) -> list[str]:
    cautions = []
    for drive, own in enumerate(models):
        pattern = measured[drive : drive + 1]
        alone = _misfits(pattern, models).min()
        mixtures = [
            _misfits(pattern, own + _LEAKS[:, None, None, None] * other).min() for other in models
        ]
        other = int(np.argmin(mixtures))
        if other != drive and _is_far_better(mixtures[other], alone):
            cautions.append(
                f"The loudspeakers seem mixed: drive {drive} reaches loudspeaker {other} too. "
                "Switch off any mixing, panning or surround effect between the card and them."
            )
    return cautions


def _unit(patterns: np.ndarray) -> np.ndarray:
    return patterns / (np.linalg.norm(patterns, axis=-1, keepdims=True) + 1e-300)
