"""Streaming against a dense product and against aspcore."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import reference
from aspcore.filter import FilterSum
from helpers import DISC, LARGE, RING, nmse, noise
from timing import Row, ratio, seconds

import sfr_ros


def rows() -> Iterator[Row]:
    """Yield the rows."""
    rigs = {"paper's": sfr_ros.design(RING, DISC), "large": sfr_ros.design(*LARGE, window=20)}
    large, audio = rigs["large"], noise(256, 50)
    # The baseline is the product alone: its window is stacked beforehand.
    stacked = np.hstack([np.roll(audio, lag, axis=0) for lag in range(20)])
    taps = np.ascontiguousarray(np.hstack(list(large.taps)).T, np.float32)
    error = nmse(large.stream().process(audio), reference.convolve(large.taps, audio))
    times = seconds(
        partial(large.stream().process, audio), lambda: stacked @ taps, rounds=30, calls=30
    )
    work = "Streaming, large rig, blocks of 256, against one dense product"
    yield ratio(work, *times, 3, f", error {error:.0f} dB", error < -80)

    for name, fir in rigs.items():
        for size in (8, 256):
            audio = noise(size, len(fir.microphones))
            peer, theirs = FilterSum(fir.taps.T.copy()), audio.T.astype(float, order="C")
            same = nmse(peer.process(theirs).T, fir.stream().process(audio)) < -80
            works = partial(fir.stream().process, audio), partial(peer.process, theirs)
            work = f"Streaming, {name} rig, blocks of {size}, against `FilterSum`"
            yield ratio(work, *seconds(*works, rounds=7, calls=5), 1, ok=same)
