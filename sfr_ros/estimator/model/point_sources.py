"""A field of independent point sources: the paper's source sphere (Section 3.1), or a scene.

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

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.geometry import fibonacci_sphere, point_chunks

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
        noise: variance of the microphones' white noise, where that was learned with them.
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

    def around(self, centre: np.ndarray) -> "SourceModel":
        """Return nearly the same sound near this centre, from sources at one distance from it.

        Each source slides along its own ray. A sphere there scatters them all in one product.
        """
        offsets = self.sources - centre
        metres = np.linalg.norm(offsets, axis=1)
        ratios = metres.mean() / metres
        amplitude = self.amplitude
        if amplitude is not None:
            sooner = (metres.mean() - metres) / self.propagation.speed_of_sound
            amplitude = amplitude * ratios * np.exp(2j * np.pi * np.outer(self.frequencies, sooner))
        sources, power = centre + ratios[:, None] * offsets, self.power * ratios**2
        return replace(self, sources=sources, power=power, amplitude=amplitude)

    def variance(self, points: np.ndarray) -> np.ndarray:
        """Return the prior variance C(r, r; 0) at each point."""
        variances = []
        for part in point_chunks(points, _CHUNK // len(self.sources)):
            variance = self.propagation.variance(part, self.sources, self.frequencies, self.power)
            if self.amplitude is not None:
                variance += sum(np.abs(g @ self.amplitude[k]) ** 2 for k, g in self.transfer(part))
            variances.append(variance)
        return np.concatenate(variances)

    def heard_by(self, microphones: np.ndarray) -> "SourceSpectra":
        """Return the cross-spectra with these (M, 3) microphones."""
        return SourceSpectra(self, microphones)


def source_sphere(
    centre: np.ndarray,
    radius: float,
    points: int,
    band: tuple[float, float],
    nodes: int,
    propagation: Propagation,
) -> SourceModel:
    """Return the paper's model: a flat band from a Fibonacci sphere, with q = 1."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    frequencies = (band[0] + band[1] + x * (band[1] - band[0])) / 2
    power = weights[:, None] / 2 * radius**2 / (4 * np.pi * points)
    sources = centre + radius * fibonacci_sphere(points)
    return SourceModel(sources, frequencies, power, 0.0, propagation)


class SourceSpectra:
    """The cross-spectra of point sources between any points and one set of microphones."""

    def __init__(self, model: SourceModel, microphones: np.ndarray) -> None:
        self._model = model
        shape = (len(model.frequencies), len(microphones))
        self._weighted = np.empty((*shape, len(model.sources)), complex)
        self.among_microphones = np.empty((*shape, len(microphones)), complex)
        for k, g in model.transfer(microphones):
            np.conjugate(g, out=self._weighted[k])
            self._weighted[k] *= model.power[k]
            if model.amplitude is not None:
                self._weighted[k] += np.outer((g @ model.amplitude[k]).conj(), model.amplitude[k])
            self.among_microphones[k] = g @ self._weighted[k].T
        if model.coloured_noise is not None:
            own = np.multiply.outer(model.coloured_noise, np.eye(len(microphones)))
            self.among_microphones += own

    def to_microphones(self, points: np.ndarray, incident: bool) -> Iterator[np.ndarray]:
        """Yield the (F, points, M) cross-spectra, for some of the points at a time."""
        model = self._model.without_body() if incident else self._model
        frequencies, microphones, sources = self._weighted.shape
        for part in point_chunks(points, _CHUNK // sources):
            spectra = np.empty((frequencies, len(part), microphones), complex)
            for k, g in model.transfer(part):
                if len(part) <= _FEW:
                    spectra[k] = [self._weighted[k] @ row for row in g]
                else:
                    np.matmul(g, self._weighted[k].T, out=spectra[k])
            yield spectra
