"""From the spectra of a filter's input and output to its error, with no reference microphone.

Each bin of the microphones' spectra is fitted by a field plus noise. Given the microphones y, that
model has a best estimate G·y of the pressure at a target, and a variance that no filter can
remove. The error of the output û is that variance plus the measured power of û − G·y.
"""

import math
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.acoustics import Acoustics, FieldShape
from sfr_ros.estimator.model.field_fit import FieldFit
from sfr_ros.quality.error.forecast import Forecast
from sfr_ros.util.geometry import distances
from sfr_ros.util.spectra import adjoint

#: The ratios of noise to sound that each bin may have.
_NOISE_RATIOS = np.logspace(-5, 2, 22)
#: The most values of frequencies x targets x microphones. Further targets follow their nearest.
_MOST_VALUES = 2**22
_LEAST_JUDGED_TARGETS = 64
_TARGETS_AT_A_TIME = 1024
#: The microphones' own noise is about white: at most twice the level of the quietest fifth of bins.
_QUIETEST_PART = 5
_WHITE_WITHIN = 2
#: An anti-aliasing filter's transition takes about this share of the frequencies below Nyquist.
_TRANSITION_WIDTH = 0.14


class Sums(NamedTuple):
    """Spectra summed over frames: y·yᴴ (F, M, M), û·yᴴ (F, P, M) and |û|² (F, P)."""

    among_microphones: np.ndarray
    to_microphones: np.ndarray
    output: np.ndarray

    def plus(self, other: "Sums | None") -> "Sums":
        """Return the sums over both stretches."""
        return self if other is None else Sums(*map(np.add, self, other))

    def of_microphones(self, chosen: list[int]) -> "Sums":
        """Return the sums that concern only the ``chosen`` microphones."""
        among = self.among_microphones[:, chosen][:, :, chosen]
        return Sums(among, self.to_microphones[:, :, chosen], self.output)

    def through(self, bins: np.ndarray, matrices: np.ndarray) -> "Sums":
        """Return the sums with y replaced by matrices · y in these bins, and the same û."""
        among, to = self.among_microphones.copy(), self.to_microphones.copy()
        among[bins] = matrices @ among[bins] @ adjoint(matrices)
        to[bins] = to[bins] @ adjoint(matrices)
        return Sums(among, to, self.output)


class _Posterior(NamedTuple):
    """What one field makes of each bin. The first three are (F,), and the others (F, P) powers."""

    improbability: np.ndarray
    noise: np.ndarray
    level: np.ndarray
    error: np.ndarray
    pressure: np.ndarray

    @property
    def missed(self) -> np.ndarray:
        """The power that fits no field, and is not the microphones' own hiss."""
        quiet_level = np.sort(self.noise)[len(self.noise) // _QUIETEST_PART]
        return np.maximum(self.noise - _WHITE_WITHIN * quiet_level, 0)


class _Field:
    """One field that the sound may be like, as the ``working`` microphones hear it."""

    def __init__(self, shape: FieldShape, working: list[int]) -> None:
        self._fit = FieldFit(shape.among_microphones[:, working][:, :, working], _NOISE_RATIOS)
        self._to_modes = shape.to_microphones[:, :, working] @ self._fit.modes
        self._at_targets = shape.at_targets

    def posterior(self, sums: Sums) -> _Posterior:
        level, noise_ratio, variances, improbability = self._fit.fit(sums.among_microphones)
        by_mode = self._to_modes / variances[:, None]
        explained = real_dot(by_mode, self._to_modes)
        irreducible = level[:, None] * np.maximum(self._at_targets - explained, 0)

        best = by_mode @ adjoint(self._fit.modes)  # G
        among = sums.among_microphones
        output_to_microphones = sums.to_microphones
        if not np.iscomplexobj(best):
            among = np.ascontiguousarray(among.real)
            output_to_microphones = output_to_microphones.real
        best_power = real_dot(best @ among, best)  # |G·y|²
        shared = real_dot(output_to_microphones, best)  # Re û (G·y)*
        departure = np.maximum(sums.output - 2 * shared + best_power, 0)  # |û − G·y|²
        return _Posterior(
            improbability,
            noise=level * noise_ratio,
            level=level,
            error=departure + irreducible,
            pressure=best_power + irreducible,
        )


class ErrorModel:
    """Forecasts the error at ``targets``. The sums must be for the ``judged`` ones alone."""

    def __init__(
        self,
        acoustics: Acoustics,
        microphones: np.ndarray,
        targets: np.ndarray,
        variance: np.ndarray,
        frequencies: np.ndarray,
    ) -> None:
        self._frequencies = frequencies
        most = max(_MOST_VALUES // (len(frequencies) * len(microphones)), _LEAST_JUDGED_TARGETS)
        self.judged = np.arange(0, len(targets), math.ceil(len(targets) / most))
        points = targets[self.judged]
        self._nearest = _nearest(targets, points)
        # A target that is harder than its nearest judged one is worse by as much.
        nearest_variance = np.maximum(variance[self.judged][self._nearest], 1e-12)
        self._harder = np.maximum(variance / nearest_variance, 1)
        self._shapes = acoustics.for_targets(self.judged).shapes(microphones, points, frequencies)
        self._working: list[int] = []
        self._fields: list[_Field] = []

    def forecast(self, sums: Sums, working: list[int]) -> Forecast:
        """Judge the sums of the ``working`` microphones. Others count only through the output."""
        fitted = self._likeliest(sums, working)
        # What fits no field is sound that the model misses. It misses as much at the targets.
        missed = fitted.missed[:, None]
        error, pressure = fitted.error + missed, fitted.pressure + missed
        # Just below Nyquist, any converter or resampler loses some sound and lets some alias.
        below_nyquist = 1 - self._frequencies / self._frequencies[-1]
        error += np.maximum(1 - below_nyquist / _TRANSITION_WIDTH, 0)[:, None] ** 2 * pressure
        return Forecast(self._frequencies, error, pressure, self._nearest, self._harder)

    def _likeliest(self, sums: Sums, working: list[int]) -> _Posterior:
        """Return, in each bin, the posterior of the field that fits it best."""
        if working != self._working:
            self._working = working
            self._fields = [_Field(shape, working) for shape in self._shapes]
        tried = [field.posterior(sums) for field in self._fields]
        best = np.argmin([each.improbability for each in tried], axis=0)
        bins = np.arange(len(best))
        return _Posterior(*(np.array(values)[best, bins] for values in zip(*tried, strict=True)))


def real_dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Re Σ a·b* over the last axis, for two real or two complex (F, P, M) arrays."""
    return np.einsum("fpm,fpm->fp", *(np.ascontiguousarray(x).view(float) for x in (a, b)))


def _nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return, for each of ``points``, the index of the nearest of ``others``."""
    parts = np.array_split(points, math.ceil(len(points) / _TARGETS_AT_A_TIME))
    return np.concatenate([distances(part, others).argmin(axis=1) for part in parts])
