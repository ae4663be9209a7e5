"""A finished filter."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.kernels import Kernel, Stream

#: What calling BLAS once more costs on a short block, in multiplications a sample.
_SECOND_PRODUCT = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class CausalFilter:
    """A causal FIR filter from M microphones to P targets.

    Attributes:
        microphones: (M, 3) in metres.
        targets: (P, 3) in metres.
        sample_rate: in Hz.
        window: W, in samples.
        band: lowest and highest frequency, in Hz.
        horizon: output n estimates the pressure at sample n + horizon.
        samples: (K, 2), the selected (lag, microphone) pairs.
        weights: (P, K), the weight of each of them.
        variance: (P,), the posterior variance as a fraction of the prior variance.
    """

    microphones: np.ndarray
    targets: np.ndarray
    sample_rate: float
    window: int
    band: tuple[float, float]
    horizon: int
    samples: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    _stages: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        for array in (self.microphones, self.targets, self.samples, self.weights, self.variance):
            array.setflags(write=False)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {describe(self)}>"

    @cached_property
    def taps(self) -> np.ndarray:
        """(W, P, M): u[n, p] = Σ taps[w, p, m] y[n − w, m]. Zero where not selected."""
        taps = np.zeros((self.window, len(self.targets), len(self.microphones)))
        taps[self.samples[:, 0], :, self.samples[:, 1]] = self.weights.T
        taps.setflags(write=False)
        return taps

    def stream(self) -> Stream:
        """Return a new stream, which starts from silence."""
        exact = Kernel(self.samples, [self.weights])
        return Stream(len(self.microphones), self.window, exact, lambda: fast_kernel(self))


def stages(fir: CausalFilter) -> list[np.ndarray]:
    """Return one or two float32 matrices that, applied in turn, equal the weights to −90 dB.

    Nearby targets hear nearly the same sound, so the weights have low rank, and two thin
    products do the work of one wide one. They are worked out once and stored with the filter.
    """
    if not fir._stages:
        # Imported here because a process that only applies filters has no need of SciPy.
        from sfr_ros.core.linalg import column_basis

        # Targets of equal norm, so that a quiet one is as exact as a loud one.
        norm = np.maximum(np.linalg.norm(fir.weights, axis=1, keepdims=True), 1e-30)
        unit = fir.weights / norm
        basis = column_basis(unit, 2e-5)
        thin = [basis.T @ unit, norm * basis]
        saved = unit.size - sum(matrix.size for matrix in thin)
        cheaper = thin if saved > _SECOND_PRODUCT else [fir.weights]
        fir._stages[:] = [np.ascontiguousarray(m, np.float32) for m in cheaper]
    return fir._stages


def fast_kernel(fir: CausalFilter) -> Kernel:
    """Return the float32 form of the filter."""
    return Kernel(fir.samples, stages(fir))


def slice_targets(fir: CausalFilter, index: int, count: int) -> CausalFilter:
    """Return the filter for part ``index`` of ``count`` consecutive parts of the targets."""
    total = len(fir.targets)
    rows = slice(index * total // count, (index + 1) * total // count)
    *shared, last = stages(fir)
    return replace(
        fir,
        targets=fir.targets[rows],
        weights=fir.weights[rows],
        variance=fir.variance[rows],
        _stages=[*shared, last[rows]],
    )


def digest(fir: CausalFilter) -> str:
    """Return a short name for the filter's content."""
    content = hashlib.sha256()
    for array in (fir.targets, fir.samples, fir.variance):
        content.update(array.tobytes())
    return content.hexdigest()[:8]


def describe(fir: CausalFilter) -> str:
    """Return one line that says which filter this is."""
    return (
        f"{digest(fir)}: {len(fir.microphones)} microphones, {len(fir.targets)} targets, "
        f"{len(fir.samples)} of {fir.window * len(fir.microphones)} samples at "
        f"{fir.sample_rate:g} Hz, predicted error {decibels(fir.variance.mean()):.1f} dB"
    )
