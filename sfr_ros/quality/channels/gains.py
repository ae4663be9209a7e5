"""The gain and the polarity of each channel that best fit a diffuse field."""

import numpy as np

from sfr_ros.estimator.model.field_fit import FieldFit
from sfr_ros.util.spectra import mean_diagonal

#: The field and the gains are fitted in turn this many times.
_ROUNDS = 12
_NEWTON_STEPS = 20
#: A bin with more noise than this share of its sound would equalise the noise, not the sound.
_MAX_NOISE_RATIO = 0.5
_MIN_SHARE_OF_USEFUL_BINS = 0.02


def fit_gains(cross: np.ndarray, fit: FieldFit) -> np.ndarray | None:
    """Return the (M,) factors for real (F, M, M) cross-spectra, or None if they share no sound.

    The factors g maximise the likelihood of the corrected spectra: they minimise
    gᵀBg − 2 Σ log|g|, with B the mean over frequency of precision ∘ spectrum. Their median size
    is 1, and an inverted channel's is negative.
    """
    gains = fit.polarity(cross) / np.sqrt(np.einsum("fmm->m", cross) + 1e-300)
    for _ in range(_ROUNDS):
        corrected = cross * np.outer(gains, gains)
        precision, noise = fit.precision(corrected)
        useful = (noise < _MAX_NOISE_RATIO) & (mean_diagonal(corrected) > 0)
        if useful.mean() < _MIN_SHARE_OF_USEFUL_BINS and len(gains) > 1:
            return None
        if useful.any():
            gains = gains * _balance(np.mean((precision * corrected)[useful], axis=0))
    return gains / np.median(np.abs(gains))


def _balance(matrix: np.ndarray) -> np.ndarray:
    """Minimise the convex gᵀBg − 2 Σ log g over g > 0, by damped Newton steps."""
    g = np.ones(len(matrix))
    for _ in range(_NEWTON_STEPS):
        step = np.linalg.solve(matrix + np.diag(1 / g**2), 1 / g - matrix @ g)
        # No step changes a gain by more than half, so each stays positive.
        g += step / max(1, 2 * np.abs(step / g).max())
    return g
