"""A filter fitted to temporary microphones at the targets."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.loudspeaker_paths import Layout, check_loudspeakers, make_loudspeakers
from sfr_ros.estimator.model.acoustics import Acoustics, FieldShape, error_frequencies
from sfr_ros.learning.references import reference_cautions
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import decibels
from sfr_ros.util.settings import DesignSettings
from sfr_ros.util.spectra import as_recording, cross_spectra, mean_diagonal

_FOLDS = 5
#: Ridge penalties to try, as shares of a sample's mean power.
_PENALTIES = np.logspace(-8, 0, 17)
#: A shorter recording is refused.
_REFUSED_SECONDS = 0.1
#: A shorter one gets a caution, and so does one with fewer samples for each weight.
_LEAST_SECONDS = 1.0
_SAMPLES_A_WEIGHT = 20
#: The most values of the stacked past that are held at a time.
_VALUES_AT_A_TIME = 2**22
_FRAME_SECONDS = 0.128
#: The filter's band holds the sound between these shares of its power.
_BAND_QUANTILES = (0.005, 0.995)
#: A bin with this share of the strongest one's power is filled: −25 dB.
_FILLED = 10**-2.5
#: A sound that fills fewer Hz than this, and under a quarter of the spectrum, is too narrow.
_LEAST_WIDTH = 400.0
#: A target whose variance is higher is missed: −3 dB.
_MISSED = 0.5


class _Sums(NamedTuple):
    """The normal equations of a stretch: YᵀY, YᵀU and each column's UᵀU."""

    gram: np.ndarray
    cross: np.ndarray
    power: np.ndarray

    def penalties(self) -> np.ndarray:
        """Return the ridge penalties to try."""
        return _PENALTIES * np.trace(self.gram) / len(self.gram)

    def error(self, weights: np.ndarray) -> np.ndarray:
        """Return |U − Y·weights|² for each target."""
        return self.power + np.sum(weights * (self.gram @ weights - 2 * self.cross), axis=0)


class Take(NamedTuple):
    """The (N, M) array, and (N, R) references at the next R of the targets."""

    recording: Any
    references: Any


def train_filter(
    takes: list[Take],
    layout: Layout,
    window: Any,
    horizon: Any,
    loudspeakers: Any = None,
    paths: Any = None,
    target_paths: Any = None,
) -> tuple[Filter, list[str]]:
    """Return the ridge regression that does best on held-out stretches, and any cautions.

    There is one take, or one per target.
    """
    microphones, targets, propagation, _, rate = layout
    window = DesignSettings.window.parse(window)
    horizon = DesignSettings.horizon.parse(horizon)
    size = window * len(microphones)
    limits.require_at_most(
        size, limits.RELAXED_SAMPLES, "window x microphones", "Shorten the window."
    )
    places, paths = check_loudspeakers(loudspeakers, paths, target_paths, layout)
    least = max(_REFUSED_SECONDS, _FOLDS * (window + abs(horizon)) / rate)
    served = [part.tolist() for part in np.array_split(np.arange(len(targets)), len(takes))]
    takes = [
        _checked(take, layout, which, least) for take, which in zip(takes, served, strict=True)
    ]

    weights, variance = _best_ridge(
        [list(_normal_equations(*take, window, horizon)) for take in takes]
    )
    band, filled_hz = _extent([take.recording for take in takes], rate)
    fir = Filter(
        microphones,
        targets,
        rate,
        window,
        band,
        horizon,
        samples=np.column_stack(np.divmod(np.arange(size), len(microphones))),
        weights=np.ascontiguousarray(weights.T),
        variance=np.clip(variance, 1e-12, 1),
        acoustics=Acoustics(measured=_joined([_field_shape(*take, rate) for take in takes])),
        loudspeakers=None
        if places is None or paths is None
        else make_loudspeakers(places, paths, layout, band[1], horizon),
    )
    cautions = list(_cautions(fir, min(len(take.recording) for take in takes), filled_hz))
    for take, which in zip(takes, served, strict=True):
        cautions += reference_cautions(*take, which, (microphones, targets), propagation, rate)
    return fir, cautions


def _checked(take: Take, layout: Layout, which: list[int], least: float) -> Take:
    """Return the take with its offsets taken out."""
    audio = as_recording(take.recording, len(layout.microphones), layout.sample_rate, least)
    truth = as_recording(take.references, len(which), layout.sample_rate, least)
    _check_sound(audio, truth, which)
    # Where the check has made a copy already, a long take needs no second one.
    own = (
        np.array(a) if np.may_share_memory(a, b) else a
        for a, b in zip((audio, truth), take, strict=True)
    )
    return Take(*(np.subtract(each, each.mean(axis=0), out=each) for each in own))


def _check_sound(audio: np.ndarray, truth: np.ndarray, which: list[int]) -> None:
    if len(audio) != len(truth):
        raise SfrError(
            f"The array has {len(audio)} samples, the references {len(truth)}. Record both at once."
        )
    if still := np.flatnonzero(np.ptp(truth, axis=0) == 0).tolist():
        raise SfrError(f"Reference {which[still[0]]} is silent. Check it, and reference_channels.")
    if not np.ptp(audio, axis=0).any():
        raise SfrError("The array is silent. Check 'channels', and record again.")


def _best_ridge(takes: list[list[_Sums]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights for the penalty that does best on held-out folds, and its error there."""
    wholes = [
        _Sums(*(np.sum(parts, axis=0) for parts in zip(*folds, strict=True))) for folds in takes
    ]
    errors = np.hstack(
        [_held_out_errors(folds, whole) for folds, whole in zip(takes, wholes, strict=True)]
    )
    best = int(np.argmin(errors.sum(axis=1)))
    weights = [_ridge(whole.gram, whole.cross, whole.penalties()[[best]])[0] for whole in wholes]
    return np.hstack(weights), errors[best]


def _held_out_errors(folds: list[_Sums], whole: _Sums) -> np.ndarray:
    """Return the share of each target's power that each penalty misses."""
    errors = np.zeros((len(_PENALTIES), len(whole.power)))
    for held_out in folds:
        tried = _ridge(whole.gram - held_out.gram, whole.cross - held_out.cross, whole.penalties())
        errors += [held_out.error(weights) for weights in tried]
    return errors / whole.power


def _extent(recordings: list[np.ndarray], rate: float) -> tuple[tuple[float, float], float]:
    """Return the band that holds the sound, and how many Hz it fills."""
    seconds = min(_FRAME_SECONDS, min(map(len, recordings)) // 4 * 4 / rate)
    spectra = [cross_spectra([each], rate, (0, rate / 2), seconds) for each in recordings]
    frequencies, level = spectra[0][0], np.sum([mean_diagonal(c) for _, c in spectra], axis=0)
    spacing = frequencies[0]
    edges = np.searchsorted(np.cumsum(level) / level.sum(), _BAND_QUANTILES)
    low, high = frequencies[edges]
    filled_hz = np.sum(level > _FILLED * level.max()) * spacing
    return (float(low - spacing), float(high)), filled_hz


def _normal_equations(
    audio: np.ndarray, truth: np.ndarray, window: int, horizon: int
) -> Iterator[_Sums]:
    """Yield the sums of each consecutive stretch."""
    times = np.arange(max(window - 1, -horizon), len(audio) - max(horizon, 0))
    size = window * audio.shape[1]
    for fold in np.array_split(times, _FOLDS):
        gram = np.zeros((size, size))
        cross = np.zeros((size, truth.shape[1]))
        for part in np.array_split(fold, math.ceil(len(fold) * size / _VALUES_AT_A_TIME)):
            past = audio[part[:, None] - np.arange(window)].reshape(len(part), size)
            gram += past.T @ past
            cross += past.T @ truth[part + horizon]
        yield _Sums(gram, cross, np.sum(truth[fold + horizon] ** 2, axis=0))


def _ridge(gram: np.ndarray, cross: np.ndarray, penalties: np.ndarray) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(gram)
    turned = vectors.T @ cross
    return [vectors @ (turned / (np.maximum(values, 0) + each)[:, None]) for each in penalties]


def _field_shape(audio: np.ndarray, truth: np.ndarray, rate: float) -> FieldShape:
    count = audio.shape[1]
    seconds = 1 / error_frequencies(rate)[1]
    cross = cross_spectra([audio, truth], rate, (0, rate), seconds)[1]
    # The spectra have no bin at 0 Hz, so the next one stands for it too.
    cross = np.concatenate([cross[:1], cross])
    cross /= mean_diagonal(cross[:, :count, :count])[:, None, None] + 1e-300
    power = np.einsum("fpp->fp", cross[:, count:, count:]).real
    return FieldShape(cross[:, :count, :count], cross[:, count:, :count], power)


def _joined(shapes: list[FieldShape]) -> FieldShape:
    """Return one field, in which each target depends on the microphones as in its own take."""
    if len(shapes) == 1:
        return shapes[0]
    among = np.mean([shape.among_microphones for shape in shapes], axis=0)
    to_microphones = []
    at_targets = []
    for own, to_own, power in shapes:
        estimator = to_own @ np.linalg.pinv(own, hermitian=True)
        unexplained = power - np.sum(estimator * to_own.conj(), axis=2).real
        to_microphones.append(estimator @ among)
        at_targets.append(unexplained + np.sum(to_microphones[-1] * estimator.conj(), axis=2).real)
    return FieldShape(among, np.hstack(to_microphones), np.hstack(at_targets))


def _cautions(fir: Filter, samples: int, width: float) -> Iterator[str]:
    needed = max(_SAMPLES_A_WEIGHT * len(fir.samples) / fir.sample_rate, _LEAST_SECONDS)
    if samples < needed * fir.sample_rate:
        yield f"The recording is too short for this window. Record {needed:.1f} s or more."
    if width < min(_LEAST_WIDTH, fir.sample_rate / 8):
        yield (
            f"The sound is narrow: it fills only {width:.0f} Hz. The filter and its variance hold "
            "only for such sound. For any other, train on wide-band noise."
        )
    if fir.variance.max() > _MISSED:
        yield (
            f"Target {fir.variance.argmax()} is missed ({decibels(fir.variance.max()):.1f} dB). "
            "Check its reference, and that it was recorded with the array."
        )
