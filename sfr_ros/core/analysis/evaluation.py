"""How well a rig works, judged from its own recording with no reference microphone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfr_ros.core.analysis.channel_faults import (
    copied_channels,
    is_one_signal,
    late_channels,
    without_settling,
)
from sfr_ros.core.analysis.crossval import NOISE_GRID, LeaveOneOut, left_out_predictors
from sfr_ros.core.analysis.wiring import Wiring
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.fft import in_band
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.stream.channels import SILENT, find_failures, moments, offset_channels

_LEAST_SECONDS = 0.25
#: A frame lasts at least this many seconds, and this many of the filter's windows.
_FRAME_SECONDS = 0.128
_WINDOWS_A_FRAME = 8
#: The best ``snr_db`` may cost this many dB within the band.
_BAND_TOLERANCE_DB = 1.0
#: The sweep of the noise level, which the window hardly affects, uses at most this many samples.
_SWEPT_SAMPLES = 1024
#: Unless two channels have this correlation, they are unrelated and have no polarity.
_RELATED = 0.2
#: An offset must be the same in this many stretches of the recording.
_OFFSET_STRETCHES = 5


@dataclass(frozen=True)
class Evaluation:
    """Leave-one-microphone-out errors within the band, in dB, and suspect channels.

    A dead or noisy channel takes no part in the errors, and its own entry is None. ``order`` is
    the channel that each microphone seems to be on, if exchanges of pairs do not explain it.
    ``copied`` are groups of channels that are one signal. The ``late`` ones lag the others by
    ``late_ms``, and the ``settling`` ones have an offset that decays.
    """

    nmse_db: float
    per_microphone_db: list[float | None]
    best_snr_db: float
    dead: list[int]
    inverted: list[int]
    swapped: list[tuple[int, int]]
    order: list[int] | None
    noisy: list[int]
    offset: list[int]
    share_below_band: float
    share_above_band: float
    copied: list[list[int]]
    late: list[int]
    late_ms: float
    settling: list[int]


class _Heard(NamedTuple):
    """The (F, M, M) cross-spectra of some microphones, from frames of ``length`` samples."""

    frequencies: np.ndarray
    cross: np.ndarray
    length: int

    def within(self, band: tuple[float, float]) -> np.ndarray:
        return in_band(self.frequencies, band)

    def errors(self, predictors: np.ndarray) -> np.ndarray:
        """Return the squared error of leave-one-out filters, at each frequency and microphone."""
        count = self.cross.shape[1]
        taps = predictors.reshape(-1, count, count)
        response = np.fft.rfft(taps, self.length, axis=0)[1 : 1 + len(self.frequencies)]
        residual = response - np.eye(count)
        return np.sum(residual * (self.cross @ residual.conj()), axis=1).real


def evaluate(problem: Problem, recording: np.ndarray) -> Evaluation:
    """Predict each microphone from the others, under the paper's model with every sample."""
    count = len(problem.microphones)
    least = max(_LEAST_SECONDS, 2 * problem.window / problem.sample_rate)
    audio = as_recording(recording, count, problem.sample_rate, least)
    audio, settling = without_settling(audio, problem.sample_rate)
    copied = copied_channels(audio, problem.microphones)
    failures = find_failures(audio)
    if failures.silent:
        raise SfrError(SILENT)
    plausible = [m for m in range(count) if m not in failures.dead + failures.noisy]
    working, heard = _without_mildly_noisy(problem, audio, plausible)
    problem = replace(problem, microphones=problem.microphones[working], scene=None, horizon=0)

    inside = heard.within(problem.band)
    power = np.einsum("fmm->m", heard.cross[inside]).real
    if not power.all():
        raise SfrError("The recording has nothing within the band. Widen the band.")
    error = heard.errors(left_out_predictors(problem))[inside].sum(axis=0)
    error_db = dict(zip(working, decibels(error / power).tolist(), strict=True))

    points = problem.microphones
    diffuse = problem.propagation.diffuse(points, points, heard.frequencies[inside])
    if is_one_signal(heard.cross[inside], diffuse):
        copied = [working]
    late = late_channels(
        heard.cross[inside], heard.frequencies[inside], problem.microphones, problem.propagation
    )
    best_snr_db = _best_snr_db(problem, heard)
    if late:
        # Or they would seem inverted, or out of order.
        heard = heard._replace(cross=late.undo(heard.cross, heard.frequencies))
    signs = _polarity(problem, heard, power)
    wiring = Wiring(problem.microphones, heard.frequencies[inside], problem.propagation)
    order = np.arange(count)
    if better := wiring.order(heard.cross[inside] * np.outer(signs, signs)):
        order[working] = order[working][better]
    in_pairs = np.array_equal(order[order], np.arange(count))

    level = mean_diagonal(heard.cross) / mean_diagonal(heard.cross).sum()
    stretches = [moments(part) for part in np.array_split(audio, _OFFSET_STRETCHES)]
    return Evaluation(
        nmse_db=float(decibels(error.sum() / power.sum())),
        per_microphone_db=[error_db.get(m) for m in range(count)],
        best_snr_db=best_snr_db,
        dead=failures.dead,
        inverted=[m for m, sign in zip(working, signs, strict=True) if sign < 0 and order[m] == m],
        swapped=[(m, int(order[m])) for m in range(count) if in_pairs and m < order[m]],
        order=None if in_pairs else order.tolist(),
        noisy=sorted({*failures.noisy, *plausible} - set(working)),
        offset=[m for m in offset_channels(stretches) if m in working],
        share_below_band=float(level[heard.frequencies < problem.band[0]].sum()),
        share_above_band=float(level[heard.frequencies > problem.band[1]].sum()),
        copied=copied,
        late=[working[m] for m in late.channels] if late else [],
        late_ms=1e3 * late.seconds if late else 0.0,
        settling=settling,
    )


def _without_mildly_noisy(
    problem: Problem, audio: np.ndarray, plausible: list[int]
) -> tuple[list[int], _Heard]:
    """Return those of the ``plausible`` microphones that fit their places, and their spectra."""
    rate = problem.sample_rate
    seconds = max(_FRAME_SECONDS, _WINDOWS_A_FRAME * problem.window / rate)
    spectra = analyse(audio[:, plausible], rate, (0, rate / 2), seconds)
    cross = spectra.cross()
    wiring = Wiring(problem.microphones[plausible], spectra.frequencies, problem.propagation)
    noisy, _ = wiring.judge(cross)
    kept = [index for index in range(len(plausible)) if index not in noisy]
    heard = _Heard(spectra.frequencies, cross[:, kept][:, :, kept], 2 * spectra.bins)
    return [plausible[index] for index in kept], heard


def _best_snr_db(problem: Problem, heard: _Heard) -> float:
    """Return the level with the least whole error, among those that cost little in the band.

    The paper's criterion is the whole error, since a filter passes noise from outside the band
    too. But under strong rumble, the best for the whole is to give the band up.
    """
    window = min(problem.window, _SWEPT_SAMPLES // len(problem.microphones))
    sweep = LeaveOneOut(replace(problem, window=window))
    errors = np.array([heard.errors(sweep.predictors(noise)).sum(axis=1) for noise in NOISE_GRID])
    within_db = decibels(errors[:, heard.within(problem.band)].sum(axis=1))
    allowed = within_db <= within_db.min() + _BAND_TOLERANCE_DB
    noise = NOISE_GRID[np.argmin(np.where(allowed, errors.sum(axis=1), np.inf))]
    return float(-decibels(4 * np.pi * noise))


def _polarity(problem: Problem, heard: _Heard, power: np.ndarray) -> np.ndarray:
    """Return each microphone's sign, given its ``power`` within the band."""
    inside = heard.within(problem.band)
    normalised = heard.cross[inside].real / np.sqrt(np.outer(power, power))
    correlations = np.abs(np.triu(normalised.sum(axis=0), 1))
    if correlations.max() <= _RELATED:
        return np.ones(len(power))
    points = problem.microphones
    diffuse = problem.propagation.diffuse(points, points, heard.frequencies[inside])
    return FieldFit(diffuse).polarity(normalised)
