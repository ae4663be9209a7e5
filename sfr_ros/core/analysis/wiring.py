"""Whether the channels fit the geometry: which are noisy, and which order would fit."""

import itertools

import numpy as np

from sfr_ros.core.analysis.directions import LEAST_NOISE
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.propagation import Propagation
from sfr_ros.core.model.spectra import mean_diagonal

#: Microphones whose coherence with their nearest is lower are too unlike for their order to show.
_LEAST_COHERENCE = 0.6
#: The order is judged in this many groups of the bins that have this share of the highest level.
_BANDS = 8
_WEAKEST_BIN = 0.01
#: The search for an order allows for noise of this share of the sound.
_SEARCH_NOISE = 0.02
#: Another order must raise the log-likelihood of a bin by this much.
_EVIDENCE = 1.5
#: It must also leave under this share of what looked like noise.
_CLEANER = 0.7
#: Up to this many microphones every order is tried.
_EXHAUSTIVE = 6
#: With more, each step tries to move this many of the channels that fit worst.
_SUSPECTS = 6
#: Of orders that fit equally well, this cost of moving every channel picks the least change.
_COST_OF_MOVING = 1e-3
#: A noisy channel has this many times its usual sound of its own, and this share of its power.
_NOISY_ABOVE_USUAL = 8
_NOISY_SHARE = 0.1


class Wiring:
    """Checks (F, M, M) cross-spectra against a diffuse field at the microphones."""

    def __init__(
        self, microphones: np.ndarray, frequencies: np.ndarray, propagation: Propagation
    ) -> None:
        self._microphones = microphones
        self._frequencies = frequencies
        self._propagation = propagation
        self._diffuse = propagation.diffuse(microphones, microphones, frequencies).real
        with_others = _normalised(self._diffuse) * (1 - np.eye(len(microphones)))
        with_nearest = np.median(with_others.max(axis=2), axis=1)
        #: The low bins, in which neighbours are alike.
        self._telling = np.logical_and.accumulate(with_nearest > _LEAST_COHERENCE)

    def judge(self, cross: np.ndarray) -> tuple[list[int], list[int] | None]:
        """Return the noisy channels, or else a better order. Each can look like the other."""
        order = self.order(cross)
        if order and not self._noisy(_reordered(cross, order)):
            return [], order
        if noisy := self._noisy(cross):
            return noisy, None
        return [], order

    def order(self, cross: np.ndarray) -> list[int] | None:
        """Return the channel that each microphone seems to be on, if that fits far better."""
        count = cross.shape[1]
        level = mean_diagonal(cross)
        strong = level > _WEAKEST_BIN * level[self._telling].max(initial=0)
        bins = np.flatnonzero(self._telling & strong)
        if not len(bins) or count < 3:
            return None
        groups = np.array_split(bins, min(_BANDS, len(bins)))
        centres = np.array([np.average(self._frequencies[g], weights=level[g]) for g in groups])
        bands = _normalised(np.array([cross[group].real.sum(axis=0) for group in groups]))
        points = self._microphones
        fit = FieldFit(self._propagation.diffuse(points, points, centres).real)
        precision = np.linalg.inv(fit.coherence + _SEARCH_NOISE * np.eye(count))
        found = _OrderSearch(precision, bands).run().tolist()
        _, noise, _, misfit = fit.fit(bands)
        _, new_noise, _, new_misfit = fit.fit(_reordered(bands, found))
        # A wrong order looks like noise. A source close to the array gains likelihood without that.
        cleaner = np.median(new_noise) < _CLEANER * np.median(noise)
        likelier = np.mean(misfit - new_misfit) > _EVIDENCE
        return found if cleaner and likelier else None

    def _noisy(self, cross: np.ndarray) -> list[int]:
        """Return the channels with far more sound of their own than their places explain."""
        power = np.einsum("fmm->fm", cross).real
        level = np.median(power, axis=1)
        if power.shape[1] < 3 or not level.any():
            return []
        floor = LEAST_NOISE * level.sum()
        found = _unpredictable(cross.real.sum(axis=0), floor)
        expected = _unpredictable(np.tensordot(level, self._diffuse, 1), floor)
        usual = np.maximum(np.median(found / expected), 1) * expected
        substantial = found > _NOISY_SHARE * np.maximum(level.sum(), power.sum(axis=0))
        return np.flatnonzero((found > _NOISY_ABOVE_USUAL * usual) & substantial).tolist()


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
        residual = np.sum((precision @ _reordered(self._bands, order)) * precision, axis=2)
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


def _reordered(cross: np.ndarray, order: list[int] | np.ndarray) -> np.ndarray:
    return cross[:, order][:, :, order]


def _unpredictable(covariance: np.ndarray, floor: float) -> np.ndarray:
    """Return the power of each channel that the best weighted sum of the others leaves."""
    return 1 / np.diagonal(np.linalg.inv(covariance + floor * np.eye(len(covariance))))
