"""The covariance of a field of independent point sources.

The paper's C(r, r'; ℓ) sums κ over the sources, and κ is an integral over the band. With that
integral as a sum over a few frequencies,

    C(r, r'; ℓ) = Σ_k Re[ exp(jω_k ℓ/fs) Σ_i power[k, i] g_ki(r) conj(g_ki(r')) ],

where g_ki is the propagation from source i. That is one matrix product a frequency. The paper's
model and a learned one differ only in their sources and powers, and in a coherent wave that a
learned one may add.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.core.geometry import fibonacci_sphere
from sfr_ros.core.model.propagation import Propagation

#: Point-source pairs handled at a time, few enough to stay in the processor's cache.
_CHUNK = 52_000
#: Up to this many targets go one by one: BLAS repacks a whole matrix for each matrix product,
#: but not for a product with a vector.
_FEW = 3


@dataclass(frozen=True, eq=False)
class SourceModel:
    """Uncorrelated point sources around the rig, and noise in each microphone.

    Attributes:
        sources: (Q, 3) positions in metres.
        frequencies: (F,) in Hz.
        power: (F, Q), or (F, 1) for equal sources: the variance that each causes at 1 m.
        noise: variance of the microphones' white noise.
        propagation: how their sound travels.
        amplitude: (F, Q) complex, or None: one more signal, which all the sources emit together.
        widths: (F,) in Hz, or None: the standard deviation of each line, if it is a Gaussian.
        coloured_noise: (F,), or None: the variance of further noise in each microphone.
    """

    sources: np.ndarray
    frequencies: np.ndarray
    power: np.ndarray
    noise: float
    propagation: Propagation
    amplitude: np.ndarray | None = None
    widths: np.ndarray | None = None
    coloured_noise: np.ndarray | None = None

    def transfer(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield (k, g_k) for ``points``."""
        # A learned scene, which has widths, and a body are not themselves exact to many digits.
        rough = self.widths is not None or self.propagation != self.propagation.open_air
        return self.propagation.transfer(points, self.sources, self.frequencies, rough)

    def without_body(self) -> "SourceModel":
        """Return the same sources in open air."""
        return replace(self, propagation=self.propagation.open_air)

    def variance(self, points: np.ndarray) -> np.ndarray:
        """Return the prior variance C(r, r; 0) at each point."""
        variances = []
        for part in _chunks(points, len(self.sources)):
            variance = self.propagation.variance(part, self.sources, self.frequencies, self.power)
            if self.amplitude is not None:
                variance += sum(np.abs(g @ self.amplitude[k]) ** 2 for k, g in self.transfer(part))
            variances.append(variance)
        return np.concatenate(variances)


def noise_variance(snr_db: float) -> float:
    """Return the paper's σ² for q = 1, where the field's variance is 1/4π."""
    return float(10 ** (-snr_db / 10) / (4 * np.pi))


def diffuse_model(
    centre: np.ndarray,
    radius: float,
    points: int,
    band: tuple[float, float],
    nodes: int,
    noise: float,
    propagation: Propagation,
) -> SourceModel:
    """Return the paper's model: a flat band from a Fibonacci sphere, with q = 1."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    frequencies = (band[0] + band[1] + x * (band[1] - band[0])) / 2
    power = weights[:, None] / 2 * radius**2 / (4 * np.pi * points)
    sources = centre + radius * fibonacci_sphere(points)
    return SourceModel(sources, frequencies, power, noise, propagation)


def nodes_needed(band: tuple[float, float], delay: float, digits: float) -> int:
    """Return how many Gauss–Legendre nodes give κ(Δ) to about ``digits``, for |Δ| ≤ ``delay``."""
    phase = np.pi * (band[1] - band[0]) * delay
    # Half the phase resolves the oscillation, and the rest is the width of the error's decay.
    return int(np.ceil(phase / 2 + 0.59 * (digits**2 * phase) ** (1 / 3) + 2))


def _chunks(points: np.ndarray, sources: int) -> list[np.ndarray]:
    step = max(8, _CHUNK // sources)
    return [points[start : start + step] for start in range(0, len(points), step)]


class Covariance:
    """Covariances between any points and one set of microphones."""

    def __init__(self, model: SourceModel, microphones: np.ndarray, sample_rate: float) -> None:
        self.model = model
        self._sample_rate = sample_rate
        shape = (len(model.frequencies), len(microphones))
        self._weighted = np.empty((*shape, len(model.sources)), complex)
        self._spectra = np.empty((*shape, len(microphones)), complex)
        for k, g in model.transfer(microphones):
            np.conjugate(g, out=self._weighted[k])
            self._weighted[k] *= model.power[k]
            if model.amplitude is not None:
                self._weighted[k] += np.outer((g @ model.amplitude[k]).conj(), model.amplitude[k])
            self._spectra[k] = g @ self._weighted[k].T
        if model.coloured_noise is not None:
            self._spectra += np.multiply.outer(model.coloured_noise, np.eye(len(microphones)))

    def among_microphones(self, lags: np.ndarray) -> np.ndarray:
        """Return C(r_m, r_m'; ℓ), shape (lags, M, M)."""
        return self._to_lags(self._spectra, lags)

    def to_microphones(
        self, points: np.ndarray, lags: np.ndarray, incident: bool = False
    ) -> np.ndarray:
        """Return C(r_p, r_m; ℓ), shape (P, lags, M). ``incident`` takes any body away at r_p."""
        model = self.model.without_body() if incident else self.model
        frequencies, microphones, sources = self._weighted.shape
        result = np.empty((len(points), len(lags), microphones))
        start = 0
        for part in _chunks(points, sources):
            spectra = np.empty((frequencies, len(part), microphones), complex)
            for k, g in model.transfer(part):
                if len(part) <= _FEW:
                    spectra[k] = [self._weighted[k] @ row for row in g]
                else:
                    np.matmul(g, self._weighted[k].T, out=spectra[k])
            result[start : start + len(part)] = self._to_lags(spectra, lags).swapaxes(0, 1)
            start += len(part)
        return result

    def _to_lags(self, spectra: np.ndarray, lags: np.ndarray) -> np.ndarray:
        phasors = np.exp(2j * np.pi * np.outer(lags, self.model.frequencies) / self._sample_rate)
        if self.model.widths is not None:
            phasors *= np.exp(
                -2 * (np.pi * np.outer(lags, self.model.widths) / self._sample_rate) ** 2
            )
        return np.ascontiguousarray(np.tensordot(phasors, spectra, 1).real)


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
