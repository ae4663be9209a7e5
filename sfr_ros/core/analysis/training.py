"""A filter fitted to temporary microphones at the targets."""

from collections.abc import Iterator
from typing import Any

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
_SAMPLES_A_WEIGHT, _LEAST_SECONDS = 20, 1.0
#: Less than this many Hz within 25 dB of the strongest bin is too narrow a sound.
_LEAST_WIDTH = 400.0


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
    microphones, targets = as_microphones(microphones), as_positions(targets, "targets")
    rate, window = (
        DesignSettings.sample_rate.parse(sample_rate),
        DesignSettings.window.parse(window),
    )
    horizon, size = DesignSettings.horizon.parse(horizon), window * len(microphones)
    limits.require_at_most(
        size, limits.RELAXED_SAMPLES, "window x microphones", "Shorten the window."
    )
    least = max(0.1, _FOLDS * (window + abs(horizon)) / rate)
    audio = as_recording(recording, len(microphones), rate, least)
    truth = as_recording(references, len(targets), rate, least)
    if len(audio) != len(truth):
        raise SfrError(
            f"The array has {len(audio)} samples, the references {len(truth)}. Record both at once."
        )
    if still := np.flatnonzero(moments(truth)[1] == 0).tolist():
        raise SfrError(f"Reference {still[0]} is silent. Check it, and reference_channels.")
    if not moments(audio)[1].any():
        raise SfrError("The array is silent. Check 'channels', and record again.")
    audio, truth = audio - audio.mean(axis=0), truth - truth.mean(axis=0)

    folds = list(_normal_equations(audio, truth, window, horizon))
    gram, cross, power = (np.sum(parts, axis=0) for parts in zip(*folds, strict=True))
    penalties = _PENALTIES * np.trace(gram) / size
    errors = np.zeros((len(penalties), len(targets)))
    for own_gram, own_cross, own_power in folds:
        for row, weights in enumerate(_ridge(gram - own_gram, cross - own_cross, penalties)):
            errors[row] += own_power + np.sum(
                weights * (own_gram @ weights - 2 * own_cross), axis=0
            )
    best = int(np.argmin(np.sum(errors / power, axis=1)))
    [weights] = _ridge(gram, cross, penalties[best : best + 1])
    spectra = analyse(audio, rate, (0, rate / 2), 0.128)
    level = np.mean(np.abs(spectra.frames) ** 2, axis=(1, 2))
    low, high = spectra.frequencies[np.searchsorted(np.cumsum(level) / level.sum(), (0.005, 0.995))]
    fir = Filter(
        microphones,
        targets,
        rate,
        window,
        (float(low - spectra.frequencies[0]), float(high)),
        horizon,
        samples=np.column_stack(np.divmod(np.arange(size), len(microphones))),
        weights=np.ascontiguousarray(weights.T),
        variance=np.clip(errors[best] / power, 1e-12, 1),
        acoustics=Acoustics(measured=_field_shape(audio, truth, rate)),
    )
    width = np.sum(level > 10**-2.5 * level.max()) * spectra.frequencies[0]
    return fir, list(_cautions(fir, len(audio), width))


def _normal_equations(
    audio: np.ndarray, truth: np.ndarray, window: int, horizon: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield YᵀY, YᵀU and each column's UᵀU, for each consecutive stretch."""
    times = np.arange(max(window - 1, -horizon), len(audio) - max(horizon, 0))
    size = window * audio.shape[1]
    for fold in np.array_split(times, _FOLDS):
        gram, cross = np.zeros((size, size)), np.zeros((size, truth.shape[1]))
        for part in np.array_split(fold, -(-len(fold) * size // 2**22)):
            past = audio[part[:, None] - np.arange(window)].reshape(len(part), size)
            gram += past.T @ past
            cross += past.T @ truth[part + horizon]
        yield gram, cross, np.sum(truth[fold + horizon] ** 2, axis=0)


def _ridge(gram: np.ndarray, cross: np.ndarray, penalties: np.ndarray) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(gram)
    turned = vectors.T @ cross
    return [vectors @ (turned / (np.maximum(values, 0) + each)[:, None]) for each in penalties]


def _field_shape(audio: np.ndarray, truth: np.ndarray, rate: float) -> FieldShape:
    count, seconds = audio.shape[1], 1 / error_frequencies(rate)[1]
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
    if fir.variance.max() > 0.5:
        yield (
            f"Target {fir.variance.argmax()} is missed ({decibels(fir.variance.max()):.1f} dB). "
            "Check its reference, and that it was recorded with the array."
        )
