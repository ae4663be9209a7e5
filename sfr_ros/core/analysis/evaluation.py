"""How well a rig works, judged from its own recording with no reference microphone."""

from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.core.analysis.crossval import NOISE_GRID, LeaveOneOut, left_out_predictors
from sfr_ros.core.analysis.wiring import Wiring
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.stream.channels import SILENT, find_failures, moments, offset_channels

#: The best ``snr_db`` may cost this many dB within the band.
_BAND_TOLERANCE_DB = 1.0
#: The sweep of the noise level, which the window hardly affects, uses at most this many samples.
_SWEPT_SAMPLES = 1024


@dataclass(frozen=True)
class Evaluation:
    """Leave-one-microphone-out errors within the band, in dB, and suspect channels.

    A dead or noisy channel takes no part in the errors, and its own entry is None. ``order`` is
    the channel that each microphone seems to be on, if exchanges of pairs do not explain it.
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


def evaluate(problem: Problem, recording: np.ndarray) -> Evaluation:
    """Predict each microphone from the others, under the paper's model with every sample."""
    rate, count = problem.sample_rate, len(problem.microphones)
    audio = as_recording(recording, count, rate, max(0.25, 2 * problem.window / rate))
    silent, dead, noisy = find_failures(audio)
    if silent:
        raise SfrError(SILENT)
    working = [m for m in range(count) if m not in dead + noisy]
    spectra = analyse(audio[:, working], rate, (0, rate / 2), max(0.128, 8 * problem.window / rate))
    frequencies, cross = spectra.frequencies, spectra.cross()
    milder = Wiring(problem.microphones[working], frequencies, problem.propagation).judge(cross)[0]
    noisy = sorted(noisy + [working[m] for m in milder])
    kept = [m for m in range(len(working)) if m not in milder]
    working, cross = [working[m] for m in kept], cross[:, kept][:, :, kept]
    problem = replace(problem, microphones=problem.microphones[working], scene=None, horizon=0)
    inside = (frequencies >= problem.band[0]) & (frequencies <= problem.band[1])
    power = np.einsum("fmm->m", cross[inside]).real
    if not power.all():
        raise SfrError("The recording has nothing within the band. Widen the band.")

    def errors(predictors: np.ndarray) -> np.ndarray:
        """Return the squared error at each frequency and microphone."""
        taps = predictors.reshape(-1, len(working), len(working))
        residual = np.fft.rfft(taps, 2 * spectra.bins, axis=0)[1 : 1 + len(frequencies)] - np.eye(
            len(working)
        )
        return np.sum(residual * (cross @ residual.conj()), axis=1).real

    own = errors(left_out_predictors(problem))[inside].sum(axis=0)
    # The paper's criterion is the whole error, since a filter passes noise from outside the band
    # too. But under strong rumble, the best for the whole is to give the band up.
    sweep = LeaveOneOut(
        replace(problem, window=min(problem.window, _SWEPT_SAMPLES // len(working)))
    )
    tried = np.array([errors(sweep.predictors(noise)).sum(axis=1) for noise in NOISE_GRID])
    within = decibels(tried[:, inside].sum(axis=1))
    allowed = within <= within.min() + _BAND_TOLERANCE_DB
    best = NOISE_GRID[np.argmin(np.where(allowed, tried.sum(axis=1), np.inf))]
    each = dict(zip(working, decibels(own / power).tolist(), strict=True))
    fit = FieldFit(
        problem.propagation.diffuse(problem.microphones, problem.microphones, frequencies[inside])
    )
    signs = fit.polarity(cross[inside].real / np.sqrt(np.outer(power, power)))
    shared = np.abs(np.triu(cross[inside].real.sum(axis=0) / np.sqrt(np.outer(power, power)), 1))
    # Unrelated channels have no polarity.
    signs = signs if shared.max() > 0.2 else np.abs(signs)
    wiring = Wiring(problem.microphones, frequencies[inside], problem.propagation)
    order = np.arange(count)
    order[working] = order[working][
        wiring.order(cross[inside] * np.outer(signs, signs)) or slice(None)
    ]
    in_pairs = np.array_equal(order[order], np.arange(count))
    level = mean_diagonal(cross) / mean_diagonal(cross).sum()
    stretches = np.array([moments(part) for part in np.array_split(audio, 5)])
    return Evaluation(
        nmse_db=float(decibels(own.sum() / power.sum())),
        per_microphone_db=[each.get(m) for m in range(count)],
        best_snr_db=float(-decibels(4 * np.pi * best)),
        dead=dead,
        inverted=[m for m, sign in zip(working, signs, strict=True) if sign < 0 and order[m] == m],
        swapped=[(m, int(order[m])) for m in range(count) if in_pairs and m < order[m]],
        order=None if in_pairs else order.tolist(),
        noisy=noisy,
        offset=[m for m in offset_channels(*stretches.swapaxes(0, 1)) if m in working],
        share_below_band=float(level[frequencies < problem.band[0]].sum()),
        share_above_band=float(level[frequencies > problem.band[1]].sum()),
    )
