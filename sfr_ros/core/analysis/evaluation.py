"""How well a rig works, judged from its own recording with no reference microphone."""

from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.core.analysis.calibration import DiffuseFit
from sfr_ros.core.analysis.crossval import NOISE_GRID, LeaveOneOut
from sfr_ros.core.analysis.spectra import analyse, as_recording
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.covariance import noise_variance
from sfr_ros.core.stream.channels import dead_channels


@dataclass(frozen=True)
class Evaluation:
    """Leave-one-microphone-out errors within the band, in dB, and suspect channels.

    A dead channel takes no part in the errors, and its own entry is None.
    """

    nmse_db: float
    per_microphone_db: list[float | None]
    best_snr_db: float
    dead: list[int]
    inverted: list[int]
    swapped: list[tuple[int, int]]


def evaluate(problem: Problem, recording: np.ndarray) -> Evaluation:
    """Predict each microphone from the others, under the paper's model with every sample."""
    rate, count = problem.sample_rate, len(problem.microphones)
    audio = as_recording(recording, count, rate, 0.25)
    dead = dead_channels(audio)
    if dead is None:
        raise SfrError("The recording is silent. Record a few seconds of sound.")
    working = [m for m in range(count) if m not in dead]
    problem = replace(problem, microphones=problem.microphones[working], scene=None, horizon=0)
    validation = LeaveOneOut(problem)
    spectra = analyse(audio[:, working], rate, (0, rate / 2), max(0.128, 8 * problem.window / rate))
    frequencies, cross = spectra.frequencies, spectra.cross()
    inside = (frequencies >= problem.band[0]) & (frequencies <= problem.band[1])
    power = np.einsum("fmm->m", cross[inside]).real
    if not power.all():
        raise SfrError("The recording has nothing within the band. Widen the band.")
    delays = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(problem.window)) / rate)

    def errors(noise: float) -> np.ndarray:
        """Return the squared error at each frequency and microphone."""
        taps = validation.predictors(noise).reshape(problem.window, len(working), -1)
        residual = np.tensordot(delays, taps, 1) - np.eye(len(working))
        return np.sum(residual * (cross @ residual.conj()), axis=1).real

    own = errors(noise_variance(problem.snr_db))[inside].sum(axis=0)
    # The paper's criterion is the whole error: a filter passes noise from outside the band too.
    best = min(NOISE_GRID, key=lambda noise: errors(noise).sum())
    each = dict(zip(working, decibels(own / power).tolist(), strict=True))
    fit = DiffuseFit(problem.microphones, frequencies[inside], problem.propagation)
    balanced = cross[inside].real / np.sqrt(np.outer(power, power))
    signs = fit.polarity(balanced)
    swaps = _swaps(fit, balanced * np.outer(signs, signs), np.argsort(-own / power)[:6])
    return Evaluation(
        nmse_db=float(decibels(own.sum() / power.sum())),
        per_microphone_db=[each.get(m) for m in range(count)],
        best_snr_db=float(-decibels(4 * np.pi * best)),
        dead=dead,
        inverted=[working[m] for m in np.flatnonzero(signs < 0) if m not in np.ravel(swaps)],
        swapped=[(working[a], working[b]) for a, b in swaps],
    )


def _swaps(fit: DiffuseFit, cross: np.ndarray, suspects: np.ndarray) -> list[tuple[int, int]]:
    """Return exchanges of two channels, in turn, that each make the model fit far better."""
    count = cross.shape[1]
    order, found = np.arange(count), []
    for _ in range(len(suspects)):
        precision, _ = fit.precision(cross[:, order][:, :, order])
        # About 16 bins keep the search quick on a large array.
        some = slice(None, None, max(len(cross) // 16, 1))
        costs = {}
        for a, b in {(min(a, b), max(a, b)) for a in suspects for b in range(count)}:
            trial = order.copy()
            trial[[a, b]] = order[[b, a]]
            misfit = np.sum(precision[some] * cross[some][:, trial][:, :, trial], axis=(1, 2))
            costs[int(a), int(b)] = np.mean(misfit) - count
        a, b = min(costs, key=costs.__getitem__)
        if costs[a, b] - costs[int(suspects[0]), int(suspects[0])] > -0.5:
            break
        order[[a, b]] = order[[b, a]]
        found.append((a, b))
    return found
