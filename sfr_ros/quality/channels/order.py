"""The order of the channels that best fits the geometry."""

import itertools
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.estimator.model.field_fit import FieldFit
from sfr_ros.util.spectra import mean_diagonal

#: Microphones whose coherence with their nearest is lower are too unlike for their order to show.
_MIN_COHERENCE = 0.6
#: The order is judged in this many groups of the bins that have this share of the highest level.
_BANDS = 8
_MIN_LEVEL_OF_BIN = 0.01
#: The search allows for noise of this share of the sound.
_SEARCH_NOISE = 0.02
#: An order is beyond doubt if it gains this much in a bin, and leaves this share of the noise.
_MIN_LOG_LIKELIHOOD_GAIN = 1.5
_MAX_NOISE_AFTER_REORDERING = 0.7
#: Channels that agree to within this share of the sound as they are need no other order.
_MIN_NOISE_BEFORE_REORDERING = 0.002
#: Up to this many microphones every order is tried.
_EXHAUSTIVE = 6
#: With more, each step tries to move this many of the channels that fit worst.
_SUSPECTS = 6
#: Of orders that fit equally well, this cost of moving every channel picks the least change.
_COST_OF_MOVING = 1e-3


class BestOrder(NamedTuple):
    """The channel that each microphone seems to be on, and whether that is beyond doubt."""

    channels: np.ndarray
    is_clear: bool


def best_order(cross: np.ndarray, frequencies: np.ndarray, array: Array) -> BestOrder:
    """Return the order in which (F, M, M) cross-spectra are likeliest in a diffuse field."""
    count = cross.shape[1]
    diffuse = _normalised(array.diffuse(frequencies))
    with_nearest = np.median((diffuse * (1 - np.eye(count))).max(axis=2), axis=1)
    telling = np.logical_and.accumulate(with_nearest > _MIN_COHERENCE)
    # Below the band, the microphones' own high-passes differ more than their places do.
    telling &= frequencies >= array.band[0]
    level = mean_diagonal(cross)
    bins = np.flatnonzero(telling & (level > _MIN_LEVEL_OF_BIN * level[telling].max(initial=0)))
    if not len(bins) or count < 3:
        return BestOrder(np.arange(count), False)
    groups = np.array_split(bins, min(_BANDS, len(bins)))
    measured = _normalised(np.array([cross[group].real.sum(axis=0) for group in groups]))
    centres = np.array([np.average(frequencies[g], weights=level[g]) for g in groups])
    fit = FieldFit(array.diffuse(centres))
    precision = np.linalg.inv(fit.coherence + _SEARCH_NOISE * np.eye(count))
    order = _OrderSearch(precision, measured).run()
    _, noise, _, misfit = fit.fit(measured)
    _, new_noise, _, new_misfit = fit.fit(reordered(measured, order))
    # A wrong order looks like noise. A source close to the array gains likelihood without that.
    is_cleaner = np.median(new_noise) < _MAX_NOISE_AFTER_REORDERING * np.median(noise)
    is_likelier = np.mean(misfit - new_misfit) > _MIN_LOG_LIKELIHOOD_GAIN
    matters = np.median(noise) > _MIN_NOISE_BEFORE_REORDERING
    return BestOrder(order, bool(matters and is_cleaner and is_likelier))


class _OrderSearch:
    """Finds the order in which measured ``bands`` best fit the model's ``precision``."""

    def __init__(self, precision: np.ndarray, bands: np.ndarray) -> None:
        self._precision = precision
        self._bands = bands
        self._given = np.arange(bands.shape[1])

    def run(self) -> np.ndarray:
        """Return the order with the least misfit, or of equals the one that moves fewest."""
        if len(self._given) <= _EXHAUSTIVE:
            return self._best(np.array(list(itertools.permutations(self._given))))
        starts = self._given, self._best_turned(self._given)
        found = self._best(np.array([self._climb(start) for start in starts]))
        # A ring fits equally well turned or mirrored.
        return self._best_turned(found)

    def _best(self, orders: np.ndarray) -> np.ndarray:
        traces = [
            np.sum(precision * band[orders[:, :, None], orders[:, None]], axis=(1, 2))
            for precision, band in zip(self._precision, self._bands, strict=True)
        ]
        misfit = np.log(np.maximum(traces, 1e-9)).mean(axis=0)
        moved = np.mean(orders != self._given, axis=1)
        return orders[np.argmin(misfit + _COST_OF_MOVING * moved)]

    def _best_turned(self, order: np.ndarray) -> np.ndarray:
        turned = [np.roll(way, steps) for way in (order, order[::-1]) for steps in self._given]
        return self._best(np.array(turned))

    def _climb(self, order: np.ndarray) -> np.ndarray:
        """Exchange pairs for as long as that helps."""
        for _ in self._given:
            better = self._best(self._exchanges(order))
            if np.array_equal(better, order):
                break
            order = better
        return order

    def _exchanges(self, order: np.ndarray) -> np.ndarray:
        """Return ``order`` with each of the worst predicted channels in every other place."""
        precision = self._precision
        residual = np.sum((precision @ reordered(self._bands, order)) * precision, axis=2)
        blame = np.sum(residual / np.einsum("fmm->fm", precision), axis=0)
        suspects = np.argsort(-blame)[:_SUSPECTS]
        pairs = np.array(list(itertools.product(suspects, self._given)))
        trials = np.tile(order, (len(pairs), 1))
        trials[np.arange(len(pairs))[:, None], pairs] = order[pairs[:, ::-1]]
        return trials


def _normalised(cross: np.ndarray) -> np.ndarray:
    """Return real (F, M, M) cross-spectra as coherences."""
    size = np.sqrt(np.einsum("fmm->fm", cross)) + 1e-150
    return cross / (size[:, :, None] * size[:, None])


def reordered(cross: np.ndarray, order: list[int] | np.ndarray) -> np.ndarray:
    """Return the (F, M, M) cross-spectra of these channels, in this order."""
    return cross[:, order][:, :, order]
