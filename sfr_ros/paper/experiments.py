"""One run of each experiment. Each returns {figure: {series: values}}."""

from typing import Any

import numpy as np

from sfr_ros.paper.methods import PROPOSED, SELECTIONS, Proposed, estimates, on_ring
from sfr_ros.paper.runs import SCORED, SNR_DB, Run, room_run
from sfr_ros.util.levels import decibels

WINDOWS = [2, 3, 5, 7, 10, 15, 20, 30, 50, 100]
SNRS = list(range(-5, 36, 5))
RADII = np.geomspace(0.1, 10, 10).tolist()
#: The paper's ten, and its default for comparison.
QUADRATURES = [*np.rint(np.geomspace(1, 100, 10)).astype(int).tolist(), 1000]
MEASURED_WINDOWS = [2, 3, 4, 5, 6, 7, 9, 12, 15, 20]
CROSS_WINDOWS = [10, 50, 500]

Outcome = dict[str, dict[str, Any]]


def budgets(microphones: int) -> list[int]:
    """Return ten budgets from M to M·W."""
    return np.rint(microphones * np.geomspace(1, MEASURED_WINDOWS[-1], 10)).astype(int).tolist()


def _scores(run: Run, found: dict[str, list[np.ndarray]]) -> dict[str, list[float]]:
    return {name: [run.nmse_db(estimate) for estimate in each] for name, each in found.items()}


def _on_ring(run: Run, windows: list[int], snr_db: float = SNR_DB) -> dict[str, list[float]]:
    heard = run.heard(snr_db)
    proposed = [on_ring(window).estimate(heard) for window in windows]
    return _scores(run, estimates(run, heard, windows, proposed, on_ring(1)))


def diffuse(run: Run) -> Outcome:
    """Sweep the window, the SNR, the source radius and the quadrature points."""
    by_snr = [_on_ring(run, [10], snr_db) for snr_db in SNRS]

    def sweep(name: str, values: list[Any]) -> dict[str, list[float]]:
        designs = [on_ring(10, **{name: value}) for value in values]
        return {PROPOSED: [run.nmse_db(design.estimate(run.heard())) for design in designs]}

    return {
        "window_diffuse": _on_ring(run, WINDOWS),
        "snr": {name: [scores[name][0] for scores in by_snr] for name in by_snr[0]},
        "source_radius": sweep("source_radius", RADII),
        "quadrature": sweep("quadrature_points", QUADRATURES),
    }


def room(index: int, seed: int) -> Outcome:
    """Sweep the window, for one position of the source."""
    return {"window_room": _on_ring(room_run(index, seed), WINDOWS)}


def measured(run: Run, seed: int) -> Outcome:
    """Sweep the window and the budget, and follow the error along the line."""
    heard, proposed = run.heard(), []
    for window in MEASURED_WINDOWS:
        method = Proposed(run.microphones, run.targets, window)
        noise = method.noise(heard)
        fir = method.design(noise)
        proposed.append(fir.stream().process(heard))
    spatial = Proposed(run.microphones, run.targets, 1)
    found = estimates(run, heard, MEASURED_WINDOWS, proposed, spatial)
    errors = {
        name: np.mean((each[-1] - run.truth)[SCORED] ** 2, axis=0) for name, each in found.items()
    }
    power = np.mean(run.truth[SCORED] ** 2, axis=0)
    sizes = budgets(len(run.microphones))
    filters = {name: [method.design(noise, name, k, seed) for k in sizes] for name in SELECTIONS}
    return {
        "measured_window": _scores(run, found),
        "line": {name: decibels(error / power) for name, error in errors.items()},
        "variance": {
            "predicted": decibels(fir.variance),
            "empirical": decibels(errors[PROPOSED] / run.clean.var()),
        },
        "budget": {
            name: [run.nmse_db(f.stream().process(heard)) for f in each]
            for name, each in filters.items()
        },
        "samples_per_lag": {
            f"K = {k}": np.bincount(f.samples[:, 0], minlength=window)
            for k, f in zip(sizes, filters["paper"], strict=True)
        },
        "patterns": {name: [f.samples for f in each] for name, each in filters.items()},
    }


def cross_frequency(seed: int) -> Outcome:
    """Return |E[U₁,k U₂,ℓ*]| over its maximum in the room, from 0 Hz to Nyquist."""
    clean = room_run(0, seed, 160_000, targets=np.zeros((1, 3))).clean[:, :2]
    maps = {}
    for window in CROSS_WINDOWS:
        frames = np.lib.stride_tricks.sliding_window_view(clean, window, axis=0)[:: window // 4]
        spectra = np.fft.rfft(frames)
        size = np.abs(spectra[:, 0].T @ spectra[:, 1].conj())
        maps[str(window)] = size / size.max()
    return {"cross_frequency": maps}
