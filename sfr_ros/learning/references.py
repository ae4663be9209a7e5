"""Holding each temporary microphone against what the model expects at its target."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import analyse, mean_diagonal

_FRAME_SECONDS = 0.128
_JUDGED_SECONDS = 10
_BAND = (50.0, 2000.0)
#: The model allows for noise and survey errors of this share of the sound.
_NOISE = 0.02
#: It is believed where its own error is below this share, in bins with this share of the strongest.
_BELIEVED_BELOW = 0.2
_WEAKEST_BIN = 1e-3
_LEAST_BINS = 4
#: Delays up to the first are tried, in seconds. One below the second is a survey's error.
_FURTHEST_SECONDS = 0.02
_NEGLIGIBLE_SECONDS = 0.00025
_STEP_SECONDS = 2.5e-5
#: Another explanation must leave under this share of the misfit, and at most this much of all.
_FAR_BETTER = 0.4
_GOOD_FIT = 0.35
#: A misfit below this is as good as none.
_USUAL_MISFIT = 0.02
_FAR_OFF_DB = 7.0


def reference_cautions(
    audio: np.ndarray,
    references: np.ndarray,
    which: list[int],
    points: tuple[np.ndarray, np.ndarray],
    propagation: Propagation,
    sample_rate: float,
) -> list[str]:
    """Judge the (N, R) references, said to be at the targets ``which``, beside the (N, M) array.

    ``points`` are the microphones and all the targets.
    """
    microphones, targets = points
    count = len(microphones)
    both = np.hstack([each[: round(_JUDGED_SECONDS * sample_rate)] for each in (audio, references)])
    spectra = analyse(both, sample_rate, _BAND, _FRAME_SECONDS)
    hertz = spectra.frequencies
    cross = spectra.cross()
    among = propagation.diffuse(microphones, microphones, hertz) + _NOISE * np.eye(count)
    to_targets = propagation.diffuse(targets, microphones, hertz)
    estimator = to_targets @ np.linalg.inv(among)
    explained = np.sum(estimator * to_targets.conj(), axis=2).real
    error = 1 - explained / propagation.diffuse_level(targets, hertz)
    level = mean_diagonal(cross[:, :count, :count])
    believed = (error[:, which].max(axis=1) < _BELIEVED_BELOW) & (
        level > _WEAKEST_BIN * level.max()
    )
    if believed.sum() < _LEAST_BINS:
        return []

    weights = believed / (level + 1e-300)
    expected_power = (
        weights @ np.sum((estimator @ cross[:, :count, :count]) * estimator.conj(), axis=2).real
    )
    power = weights @ np.einsum("frr->fr", cross[:, count:, count:]).real
    shared = weights[:, None, None] * (estimator @ cross[:, :count, count:]).conj()
    shared /= np.sqrt(np.outer(expected_power, power)) + 1e-300
    # From here on, entry (target, reference) of a sum over the frequencies is their correlation.
    delays = np.arange(-_FURTHEST_SECONDS, _FURTHEST_SECONDS, _STEP_SECONDS)
    waves = np.exp(2j * np.pi * np.outer(delays, hertz))
    misfits = 1 - shared.sum(axis=0).real.clip(0) ** 2

    # The estimate lacks the part of the sound that the array cannot know.
    whole = 1 / np.maximum(1 - error[believed].mean(axis=0), _NOISE)
    cautions = _misplaced(misfits, which)
    for column, target in enumerate(which if not cautions else []):
        correlation = (waves @ shared[:, target, column]).real
        cautions += _shifted(correlation, delays, misfits[target, column], target)
    for column, target in enumerate(which):
        off = decibels(power[column] / (expected_power[target] * whole[target] + 1e-300))
        if abs(off) > _FAR_OFF_DB:
            cautions.append(
                f"Reference {target} is {abs(off):.0f} dB too {'loud' if off > 0 else 'quiet'} for "
                "what the model expects. Check its gain: it must have the array's sensitivity."
            )
    return cautions


def _is_far_better(other: float, own: float) -> bool:
    return other < _GOOD_FIT and other + _USUAL_MISFIT < _FAR_BETTER * own


def _misplaced(misfits: np.ndarray, which: list[int]) -> list[str]:
    """Name references that fit other targets far better."""
    columns, targets = linear_sum_assignment(misfits.T)
    said = np.array(which)
    moved = columns[targets != said]
    if not len(moved) or not _is_far_better(
        misfits[targets[moved], moved].mean(), misfits[said[moved], moved].mean()
    ):
        return []
    places = ", and ".join(
        f"reference {said[column]} fits target {targets[column]}" for column in moved
    )
    return [
        f"The references seem swapped: {places}. Check reference_channels, and the takes' order."
    ]


def _shifted(correlation: np.ndarray, delays: np.ndarray, misfit: float, target: int) -> list[str]:
    """Name a reference that fits far better with another delay or sign."""
    best = int(np.argmax(np.abs(correlation)))
    if not _is_far_better(1 - correlation[best] ** 2, misfit):
        return []
    cautions = []
    if correlation[best] < 0:
        cautions.append(f"Reference {target} seems inverted. Check its wiring.")
    if abs(delays[best]) > _NEGLIGIBLE_SECONDS:
        way = "late" if delays[best] > 0 else "early"
        cautions.append(
            f"Reference {target} is {_roughly_ms(delays[best])} {way} for its place."
            " Record it through the same converter as the array."
        )
    return cautions


def _roughly_ms(seconds: float) -> str:
    """Word a delay that the sound's own direction leaves uncertain by a fraction of 1 ms."""
    return f"about {max(round(2e3 * abs(seconds)), 1) / 2:g} ms"
