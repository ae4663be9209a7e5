"""The states in a recording, such as idle and full load, so that one design serves them all.

A plain mean would hear only the loudest, and the end of the recording may be of only one.
"""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.wiener import Statistics, statistics
from sfr_ros.util.fft import in_band
from sfr_ros.util.levels import decibels

#: The sound is described by its level in this many parts of the band, in blocks of these seconds.
_PARTS = 3
_BLOCK_SECONDS = 0.25
#: A state lasts this many blocks at least, and its levels differ from the next one's by this RMS.
_LEAST_BLOCKS = 8
_LEAST_STEP_DB = 6.0
#: A stretch that is this far under the loudest is taken for a machine that is off.
_OFF_DB = 25.0


class Stretch(NamedTuple):
    """Some samples of one state, and the factor on their power that makes it as loud as any."""

    start: int
    stop: int
    weight: float = 1.0

    def split(self, share: float) -> tuple["Stretch", "Stretch"]:
        """Return this share of it, and the rest."""
        middle = self.start + round(share * (self.stop - self.start))
        return self._replace(stop=middle), self._replace(start=middle)


def machine_states(
    sound: np.ndarray, sample_rate: float, band: tuple[float, float]
) -> list[Stretch]:
    """Return the states in the (N, M) sound. A steady one is a single stretch."""
    size = max(round(_BLOCK_SECONDS * sample_rate), 1)
    count = len(sound) // size
    bins = np.flatnonzero(in_band(np.fft.rfftfreq(size, 1 / sample_rate), band))
    if count < 2 * _LEAST_BLOCKS or len(bins) < _PARTS:
        return [Stretch(0, len(sound))]
    blocks = sound[: count * size].reshape(count, size, -1)
    window = np.hanning(size)[:, None]
    spectra = (np.fft.rfft(window * (block - block.mean(axis=0)), axis=0) for block in blocks)
    powers = np.array([np.sum(np.abs(each[bins]) ** 2, axis=1) for each in spectra]) + 1e-300
    levels = decibels(np.column_stack([x.sum(axis=1) for x in np.array_split(powers, _PARTS, 1)]))
    edges = [0, *_changes(levels), count]
    if len(edges) == 2:
        return [Stretch(0, len(sound))]
    # The block on either side of a change may hold both states.
    spans = [(a + (a > 0), b - (b < count)) for a, b in zip(edges, edges[1:], strict=False)]
    means = np.array([powers[start:stop].mean() for start, stop in spans])
    return [
        Stretch(start * size, stop * size, float(weight))
        for (start, stop), weight in zip(spans, means.max() / means, strict=True)
        if decibels(weight) < _OFF_DB
    ]


def mean_statistics(
    sensors: np.ndarray, estimate: np.ndarray, length: int, stretches: list[Stretch]
) -> Statistics:
    """Return the ``statistics`` over the stretches, each made as loud as the loudest."""
    samples = sum(stop - start for start, stop, _ in stretches)
    totals: list[np.ndarray] = [np.zeros(())] * len(Statistics._fields)
    for start, stop, weight in stretches:
        found = statistics(sensors[start:stop], estimate[start:stop], length)
        share = weight * (stop - start) / samples
        totals = [total + share * part for total, part in zip(totals, found, strict=True)]
    return Statistics(*totals)


def _changes(levels: np.ndarray) -> list[int]:
    """Return the blocks at which the (blocks, parts) levels change for good, by halving."""
    count = len(levels)
    places = np.arange(_LEAST_BLOCKS, count - _LEAST_BLOCKS + 1)
    if not len(places):
        return []
    drift = np.cumsum(levels - levels.mean(axis=0), axis=0)[places - 1]
    best = int(places[np.argmax(np.sum(drift**2, axis=1) / (places * (count - places)))])
    before, after = levels[:best], levels[best:]
    # The loud and the quiet moments must both differ, or these are bursts within one state.
    steps = [np.quantile(before, q, axis=0) - np.quantile(after, q, axis=0) for q in (0.1, 0.9)]
    if np.sqrt(np.mean(np.min(np.abs(steps), axis=0) ** 2)) < _LEAST_STEP_DB:
        return []
    return [*_changes(before), best, *(best + each for each in _changes(after))]
