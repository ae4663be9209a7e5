"""Fitting a field of known shape, plus noise, to each bin of measured cross-spectra."""

import numpy as np

from sfr_ros.util.spectra import adjoint

_NOISE_RATIOS = np.logspace(-4, 1, 21)
#: Where all ratios fit alike, as for one microphone, this prefers the least. It is above rounding.
_TIE_BREAK = 1e-9


class FieldFit:
    """Models each bin as level · (``coherence`` + ratio · I), at the greatest likelihood."""

    def __init__(self, coherence: np.ndarray, ratios: np.ndarray = _NOISE_RATIOS) -> None:
        self.coherence, self._ratios = coherence, ratios
        values, self.modes = np.linalg.eigh(coherence)
        self._variances = np.maximum(values, 0) + ratios[:, None, None]
        self._size = np.log(self._variances).mean(axis=2)

    def fit(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return each bin's level, ratio, (M,) variances of ``modes`` at level 1, and misfit.

        The misfit is the negative log-likelihood.
        """
        cross = cross if np.iscomplexobj(self.modes) else cross.real
        power = np.sum(self.modes.conj() * (cross @ self.modes), axis=1).real
        level = np.maximum(np.mean(power / self._variances, axis=2), 1e-300)
        misfit = (np.log(level) + self._size) * cross.shape[1]
        preference = _TIE_BREAK * np.arange(len(misfit))[:, None]
        best = np.argmin(misfit + preference, axis=0), np.arange(len(cross))
        return level[best], self._ratios[best[0]], self._variances[best], misfit[best]

    def precision(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's inverse model covariance, and its noise as a share of its sound."""
        level, ratio, variances, _ = self.fit(cross)
        return (self.modes / (level[:, None] * variances)[:, None]) @ adjoint(self.modes), ratio

    def polarity(self, cross: np.ndarray) -> np.ndarray:
        """Return the signs that best align measured and model coherence, mostly +1."""
        size = np.sqrt(np.einsum("fmm->fm", cross).real) + 1e-150
        coherence = cross / size[:, :, None] / size[:, None]
        agreement = np.sum(coherence * self.coherence.conj(), axis=0).real
        np.fill_diagonal(agreement, 0)
        signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1.0, 1.0)
        return signs if signs.sum() + signs[0] / 2 > 0 else -signs
