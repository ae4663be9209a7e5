"""How well a rig works, judged from its own recording with no reference microphone."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.crossval import NOISE_GRID, LeaveOneOut, left_out_predictors
from sfr_ros.estimator.problem import Problem, with_flat_spectrum
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import in_band
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import cross_spectra, mean_diagonal

#: A frame lasts at least this many seconds, and this many of the filter's windows.
_FRAME_SECONDS = 0.128
_WINDOWS_A_FRAME = 8
#: The best ``snr_db`` may cost this many dB within the band.
_BAND_TOLERANCE_DB = 1.0
#: The sweep of the noise level, which the window hardly affects, uses at most this many samples.
_SWEPT_SAMPLES = 1024


@dataclass(frozen=True)
class Evaluation:
    """Leave-one-microphone-out errors within the band, in dB, and the sound outside the band.

    A failed channel takes no part in the errors, and its own entry is None.
    """

    nmse_db: float
    per_microphone_db: list[float | None]
    best_snr_db: float
    share_below_band: float
    share_above_band: float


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


def evaluate(problem: Problem, audio: np.ndarray, failed: Collection[int]) -> Evaluation:
    """Predict each microphone from the others, under the diffuse model with every sample.

    The score is for the band alone, so it takes the flat spectrum, which is best there.
    """
    count, rate = len(problem.microphones), problem.sample_rate
    working = [m for m in range(count) if m not in failed]
    problem = replace(problem, microphones=problem.microphones[working], scene=None, horizon=0)
    seconds = max(_FRAME_SECONDS, _WINDOWS_A_FRAME * problem.window / rate)
    frequencies, cross = cross_spectra(
        [audio[:, m, None] for m in working], rate, (0, rate), seconds
    )
    heard = _Heard(frequencies, cross, 2 * len(frequencies))

    inside = heard.within(problem.band)
    power = np.einsum("fmm->m", heard.cross[inside]).real
    if not power.all():
        raise SfrError("The recording has nothing within the band. Widen the band.")
    error = heard.errors(left_out_predictors(with_flat_spectrum(problem)))[inside].sum(axis=0)
    error_db = dict(zip(working, decibels(error / power).tolist(), strict=True))
    level = mean_diagonal(heard.cross) / mean_diagonal(heard.cross).sum()
    return Evaluation(
        nmse_db=float(decibels(error.sum() / power.sum())),
        per_microphone_db=[error_db.get(m) for m in range(count)],
        best_snr_db=_best_snr_db(problem, heard),
        share_below_band=float(level[heard.frequencies < problem.band[0]].sum()),
        share_above_band=float(level[heard.frequencies > problem.band[1]].sum()),
    )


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
    return float(problem.snr_db - decibels(noise / sweep.estimator.model.noise))
