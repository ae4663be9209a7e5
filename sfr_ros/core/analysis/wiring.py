"""Whether the channels fit the geometry: which are noisy, and which order would fit."""

import itertools

import numpy as np

from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.propagation import Propagation
from sfr_ros.core.model.spectra import mean_diagonal

_BANDS = 8
#: Microphones this far apart, on average, are too unlike for their order to show: a coherence.
_LEAST_COHERENCE = 0.6
#: Another order must raise the log-likelihood of a bin by this much.
_EVIDENCE = 1.5
#: Up to this many microphones every order is tried.
_EXHAUSTIVE = 6
_SUSPECTS = 6


class Wiring:
    """Checks (F, M, M) cross-spectra against a diffuse field at the microphones."""

    def __init__(
        self, microphones: np.ndarray, frequencies: np.ndarray, propagation: Propagation
    ) -> None:
        self._microphones, self._frequencies = microphones, frequencies
        self._propagation = propagation
        self._coherence = propagation.diffuse(microphones, microphones, frequencies).real
        size = np.sqrt(np.einsum("fmm->fm", self._coherence))
        others = self._coherence / size[:, :, None] / size[:, None] * (1 - np.eye(len(microphones)))
        nearest = np.median(others.max(axis=2), axis=1)
        self._telling = np.logical_and.accumulate(nearest > _LEAST_COHERENCE)

    def judge(self, cross: np.ndarray) -> tuple[list[int], list[int] | None]:
        """Return the noisy channels, or else a better order. Each can look like the other."""
        noisy, order = self._noisy(cross), self.order(cross)
        if order and not self._noisy(cross[:, order][:, :, order]):
            return [], order
        return noisy, None if noisy else order

    def _noisy(self, cross: np.ndarray) -> list[int]:
        """Return the channels with far more sound of their own than their places explain."""
        power = np.einsum("fmm->fm", cross).real
        level, count = np.median(power, axis=1), power.shape[1]
        if count < 3 or not level.any():
            return []
        # What the best weighted sum of the others leaves, as found and in the model.
        found, expected = (
            1 / np.diagonal(np.linalg.inv(matrix + 1e-4 * level.sum() * np.eye(count)))
            for matrix in (cross.real.sum(axis=0), np.tensordot(level, self._coherence, 1))
        )
        usual = np.maximum(np.median(found / expected), 1) * expected
        alone = found > np.maximum(0.1 * level.sum(), 0.1 * power.sum(axis=0))
        return np.flatnonzero((found > 8 * usual) & alone).tolist()

    def order(self, cross: np.ndarray) -> list[int] | None:
        """Return the channel that each microphone seems to be on, if that fits far better."""
        level = mean_diagonal(cross)
        bins = np.flatnonzero(self._telling & (level > 0.01 * level[self._telling].max(initial=0)))
        if not len(bins) or cross.shape[1] < 3:
            return None
        points = self._microphones
        groups = np.array_split(bins, min(_BANDS, len(bins)))
        centres = [np.average(self._frequencies[g], weights=level[g]) for g in groups]
        fit = FieldFit(self._propagation.diffuse(points, points, np.array(centres)).real)
        bands = np.array([cross[group].real.sum(axis=0) for group in groups])
        size = np.sqrt(np.einsum("fmm->fm", bands)) + 1e-150
        bands /= size[:, :, None] * size[:, None]
        given = np.arange(bands.shape[1])
        found = _search(np.linalg.inv(fit.coherence + 0.02 * np.eye(len(given))), bands)
        (_, noise, _, misfit), (_, new_noise, _, new_misfit) = map(
            fit.fit, (bands, bands[:, found][:, :, found])
        )
        # A wrong order looks like noise. A source close to the array gains likelihood without that.
        cleaner = np.median(new_noise) < 0.7 * np.median(noise)
        return found.tolist() if cleaner and np.mean(misfit - new_misfit) > _EVIDENCE else None


def _search(precision: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return the order with the least misfit, or of equals the one that moves fewest channels."""
    given = np.arange(bands.shape[1])

    def best(orders: np.ndarray) -> np.ndarray:
        traces = [
            np.sum(p * b[orders[:, :, None], orders[:, None]], axis=(1, 2))
            for p, b in zip(precision, bands, strict=True)
        ]
        moved = np.mean(orders != given, axis=1)
        return orders[np.argmin(np.log(np.maximum(traces, 1e-9)).mean(axis=0) + 1e-3 * moved)]

    def climb(order: np.ndarray) -> np.ndarray:
        for _ in given:
            # The channels that their neighbours predict worst are tried in every other place.
            residual = np.sum((precision @ bands[:, order][:, :, order]) * precision, axis=2)
            blame = np.sum(residual / np.einsum("fmm->fm", precision), axis=0)
            pairs = np.array(list(itertools.product(np.argsort(-blame)[:_SUSPECTS], given)))
            trials, rows = np.tile(order, (len(pairs), 1)), np.arange(len(pairs))[:, None]
            trials[rows, pairs] = order[pairs[:, ::-1]]
            if np.array_equal(better := best(trials), order):
                break
            order = better
        return order

    if len(given) <= _EXHAUSTIVE:
        return best(np.array(list(itertools.permutations(given))))
    shifted = best(np.array([np.roll(o, n) for o in (given, given[::-1]) for n in given]))
    found = best(np.array([climb(given), climb(shifted)]))
    # A ring fits equally well turned or mirrored.
    return best(np.array([np.roll(o, n) for o in (found, found[::-1]) for n in given]))
