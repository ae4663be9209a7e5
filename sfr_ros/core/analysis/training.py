"""A filter fitted to temporary microphones at the targets."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.errors import SfrError
from sfr_ros.core.geometry import as_microphones, as_positions
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.acoustics import Acoustics, FieldShape, error_frequencies
from sfr_ros.core.model.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.settings import DesignSettings
from sfr_ros.core.stream.channels import moments
from sfr_ros.core.stream.filter import Filter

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

    def error(self, weights: np.ndarray) -> np.ndarray:
        """Return |U − Y·weights|² for each target."""
        return self.power + np.sum(weights * (self.gram @ weights - 2 * self.cross), axis=0)


def train_filter(
    recording: Any,
    references: Any,
    microphones: Any,
    targets: Any,
    sample_rate: Any,
    window: Any,
    horizon: Any,
) -> tuple[Filter, list[str]]:
    """Return the ridge regression that does best on held-out stretches, and any cautions."""
    microphones = as_microphones(microphones)
    targets = as_positions(targets, "targets")
    rate = DesignSettings.sample_rate.parse(sample_rate)
    window = DesignSettings.window.parse(window)
    horizon = DesignSettings.horizon.parse(horizon)
    size = window * len(microphones)
    limits.require_at_most(
        size, limits.RELAXED_SAMPLES, "window x microphones", "Shorten the window."
    )
    least = max(_REFUSED_SECONDS, _FOLDS * (window + abs(horizon)) / rate)
    audio = as_recording(recording, len(microphones), rate, least)
    truth = as_recording(references, len(targets), rate, least)
    _check_sound(audio, truth)
    audio = audio - audio.mean(axis=0)
    truth = truth - truth.mean(axis=0)

    weights, variance = _best_ridge(list(_normal_equations(audio, truth, window, horizon)))
    band, filled_hz = _extent(audio, rate)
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
        acoustics=Acoustics(measured=_field_shape(audio, truth, rate)),
    )
    return fir, list(_cautions(fir, len(audio), filled_hz))


def _check_sound(audio: np.ndarray, truth: np.ndarray) -> None:
    if len(audio) != len(truth):
        raise SfrError(
            f"The array has {len(audio)} samples, the references {len(truth)}. Record both at once."
        )
    if still := np.flatnonzero(moments(truth).variance == 0).tolist():
        raise SfrError(f"Reference {still[0]} is silent. Check it, and reference_channels.")
    if not moments(audio).variance.any():
        raise SfrError("The array is silent. Check 'channels', and record again.")


def _best_ridge(folds: list[_Sums]) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights for the penalty that does best on held-out folds, and its error there."""
    whole = _Sums(*(np.sum(parts, axis=0) for parts in zip(*folds, strict=True)))
    penalties = _PENALTIES * np.trace(whole.gram) / len(whole.gram)
    errors = np.zeros((len(penalties), len(whole.power)))
    for held_out in folds:
        tried = _ridge(whole.gram - held_out.gram, whole.cross - held_out.cross, penalties)
        errors += [held_out.error(weights) for weights in tried]
    errors /= whole.power
    best = int(np.argmin(errors.sum(axis=1)))
    [weights] = _ridge(whole.gram, whole.cross, penalties[best : best + 1])
    return weights, errors[best]


def _extent(audio: np.ndarray, rate: float) -> tuple[tuple[float, float], float]:
    """Return the band that holds the sound, and how many Hz it fills."""
    spectra = analyse(audio, rate, (0, rate / 2), _FRAME_SECONDS)
    spacing = spectra.frequencies[0]
    level = np.mean(np.abs(spectra.frames) ** 2, axis=(1, 2))
    edges = np.searchsorted(np.cumsum(level) / level.sum(), _BAND_QUANTILES)
    low, high = spectra.frequencies[edges]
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
    cross = analyse(np.hstack([audio, truth]), rate, (0, rate), seconds).cross()
    # The spectra have no bin at 0 Hz, so the next one stands for it too.
    cross = np.concatenate([cross[:1], cross])
    cross /= mean_diagonal(cross[:, :count, :count])[:, None, None] + 1e-300
    power = np.einsum("fpp->fp", cross[:, count:, count:]).real
    return FieldShape(cross[:, :count, :count], cross[:, count:, :count], power)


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
