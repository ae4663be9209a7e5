"""The covariance C(r, r'; ℓ) of a modelled sound, between points and over a window of lags.

It is that of the paper's Section 3, as the Fourier sum of the cross-spectra S_k(r, r') at the
model's spectral lines:

    C(r, r'; ℓ) = Σ_k Re[ exp(jω_k ℓ/fs) S_k(r, r') ].
"""

from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.estimator.model.diffuse_field import DiffuseField
from sfr_ros.estimator.model.point_sources import SourceModel
from sfr_ros.estimator.model.propagation import Propagation

Field = SourceModel | DiffuseField
#: The variance of the paper's field, whose source intensity q is 1.
FIELD_VARIANCE = 1 / (4 * np.pi)
#: The values of (lags, frequencies) that are worked on at a time.
_CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class SoundModel:
    """What a design takes the sound to be.

    Attributes:
        fields: unrelated fields, which add up to the sound.
        noise: σ², the variance of each microphone's white noise.
        mismatch: each microphone's further error, as a share of the sound. It has the sound's own
            spectrum, as an error of gain or phase has.
    """

    fields: tuple[Field, ...]
    noise: float
    mismatch: float = 0.0

    @property
    def propagation(self) -> Propagation:
        """How the sound within the band travels."""
        return self.fields[0].propagation

    def without_body(self) -> "SoundModel":
        """Return the same sound in open air."""
        return replace(self, fields=tuple(field.without_body() for field in self.fields))

    def variance(self, points: np.ndarray) -> np.ndarray:
        """Return the prior variance C(r, r; 0) at each point."""
        return np.sum([field.variance(points) for field in self.fields], axis=0)


def noise_variance(snr_db: float) -> float:
    """Return the paper's σ² for q = 1, where the field's variance is 1/4π."""
    return float(10 ** (-snr_db / 10) / (4 * np.pi))


class Covariance:
    """Covariances between any points and one set of microphones."""

    def __init__(self, model: SoundModel, microphones: np.ndarray, sample_rate: float) -> None:
        self._sample_rate = sample_rate
        self._microphones = len(microphones)
        self._heard = [(field, field.heard_by(microphones)) for field in model.fields]

    def among_microphones(self, lags: np.ndarray) -> np.ndarray:
        """Return C(r_m, r_m'; ℓ), shape (lags, M, M)."""
        result = np.zeros((len(lags), self._microphones, self._microphones))
        for field, spectra in self._heard:
            result += self._to_lags(field, spectra.among_microphones, lags)
        return result

    def to_microphones(
        self, points: np.ndarray, lags: np.ndarray, incident: bool = False
    ) -> np.ndarray:
        """Return C(r_p, r_m; ℓ), shape (P, lags, M). ``incident`` takes any body away at r_p."""
        result = np.zeros((len(points), len(lags), self._microphones))
        for field, spectra in self._heard:
            start = 0
            for part in spectra.to_microphones(points, incident):
                stop = start + part.shape[1]
                result[start:stop] += self._to_lags(field, part, lags).swapaxes(0, 1)
                start = stop
        return result

    def _to_lags(self, field: Field, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        result = np.empty((len(lags), *spectra.shape[1:]))
        step = max(_CHUNK_VALUES // len(spectra), 1)
        for start in range(0, len(lags), step):
            some = lags[start : start + step]
            cycles = np.outer(some, field.frequencies)
            if np.iscomplexobj(spectra):
                phasors = np.exp(2j * np.pi * cycles / self._sample_rate)
            else:
                phasors = np.cos(2 * np.pi * cycles / self._sample_rate)
            if field.widths is not None:
                spread = np.pi * np.outer(some, field.widths) / self._sample_rate
                phasors *= np.exp(-2 * spread**2)
            result[start : start + step] = np.tensordot(phasors, spectra, 1).real
        return result


class WindowCovariance:
    """K_yy of a window of samples, held as its 2W − 1 distinct blocks.

    Sample i is microphone i mod M at lag i div M. Each microphone's ``mismatch`` is an error of its
    own, with this share of the sound's power.
    """

    def __init__(self, covariance: Covariance, window: int, mismatch: float = 0.0) -> None:
        blocks = covariance.among_microphones(np.arange(1 - window, window))
        np.einsum("lmm->lm", blocks)[:] *= 1 + mismatch
        self.blocks = blocks
        self.window, self.microphones = window, blocks.shape[1]
        self.size = window * self.microphones
        # Laid out so that each row of K_yy is one contiguous slice.
        strips = np.ascontiguousarray(blocks.swapaxes(0, 1)).reshape(self.microphones, -1)
        views = np.lib.stride_tricks.sliding_window_view(strips, self.size, axis=1)
        self._rows = views[:, :: self.microphones][:, ::-1]

    def diagonal(self) -> np.ndarray:
        """Return the variance of every sample."""
        return np.tile(np.diagonal(self._rows[:, 0]), self.window)

    def rows(self, samples: np.ndarray | int) -> np.ndarray:
        """Return a copy of K_yy[samples, :]."""
        lag, microphone = np.divmod(samples, self.microphones)
        return np.require(self._rows[microphone, lag], requirements=["C", "W"])

    def among(self, samples: np.ndarray) -> np.ndarray:
        """Return K_yy[samples, samples] for ascending ``samples``."""
        if len(samples) == self.size:
            return self.rows(samples)
        lag, microphone = np.divmod(samples[:, None], self.microphones)
        return self._rows[microphone, lag, samples]
