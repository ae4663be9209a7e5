"""Accuracy against delay, beside aspcol's kernel interpolation filter."""

from collections.abc import Iterator

import numpy as np
import reference
from aspcol.kernelinterpolation import soundfield_interpolation_fir
from helpers import DISC, RING, flat, nmse
from timing import Row

from sfr_ros.paper.runs import diffuse_runs


def rows() -> Iterator[Row]:
    """Yield the rows. Both filters have 2·delay + 1 taps, except that ours has at least 10."""
    run = next(diffuse_runs(1, 0, 16_000))
    heard = run.heard()

    def score(taps: np.ndarray, delay: int) -> float:
        late = np.roll(run.truth, delay, axis=0)
        return nmse(reference.convolve(taps, heard)[200:], late[200:])

    for delay in (0, 1, 2, 5, 10, 20):
        ours = flat(RING, DISC, window=max(2 * delay + 1, 10), horizon=-delay)
        # The peer gets whichever regularisation suits the truth best.
        peers = [
            soundfield_interpolation_fir(DISC, RING, 2 * delay + 1, weight, 1024, 3, 8000, 343.0)
            for weight in np.logspace(-5, 0, 11)
        ]
        peer = min(
            score(np.moveaxis(taps, -1, 0) if taps.shape[0] == 81 else taps, delay)
            for taps in peers
        )
        result = f"{score(ours.taps, delay):.1f} dB against {peer:.1f} dB"
        yield Row(f"NMSE at a delay of {delay} samples, against `aspcol`", result)
