"""How wrong the estimate of each tone may be, by the model behind ``expected_error``."""

from dataclasses import replace

import numpy as np

from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.acoustics import FieldShape, error_frequencies
from sfr_ros.quality.error.error_model import ErrorModel, Sums
from sfr_ros.util.geometry import distances

#: The work is slow, so its result serves for this many calls.
_KEPT_CALLS = 8
#: A model is kept while the tones stay within this many Hz of those that it was made for.
_KEPT_WITHIN_HZ = 4.0
_SAME_PLACE_METRES = 0.001


class Uncertainty:
    """Keeps the model for the latest filter and tones."""

    def __init__(self) -> None:
        self._hertz = np.zeros(0)
        self._latest: tuple[Filter, ErrorModel] | None = None
        # The error as a share of the microphones' power, and the calls that it has served.
        self._shares = np.zeros(0)
        self._calls = 0

    def error(
        self, fir: Filter, hertz: np.ndarray, heard: np.ndarray, estimate: np.ndarray
    ) -> np.ndarray:
        """Return the (K, P) error power, for K tones' (K, M) amplitudes and (K, P) estimates."""
        power = np.sum(np.abs(heard) ** 2, axis=1, keepdims=True) + 1e-300
        if hertz.shape != self._hertz.shape or np.abs(hertz - self._hertz).max() > _KEPT_WITHIN_HZ:
            self._hertz = hertz
            self._latest = None
        if self._latest is None or self._calls >= _KEPT_CALLS:
            if self._latest is None or self._latest[0] is not fir:
                self._latest = fir, _model(fir, self._hertz)
            self._shares = _error(*self._latest, hertz, heard, estimate) / power
            self._calls = 0
        self._calls += 1
        return self._shares * power


def _model(fir: Filter, hertz: np.ndarray) -> ErrorModel:
    acoustics = fir.acoustics
    if acoustics.measured:
        bins = np.rint(hertz / error_frequencies(fir.sample_rate)[1]).astype(int)
        measured = FieldShape(*(spectra[bins] for spectra in acoustics.measured))
        acoustics = replace(acoustics, measured=measured)
    return ErrorModel(acoustics, fir.microphones, fir.targets, fir.variance, hertz)


def _error(
    fir: Filter, model: ErrorModel, hertz: np.ndarray, heard: np.ndarray, estimate: np.ndarray
) -> np.ndarray:
    # The estimate is for ``horizon`` samples later than the microphones' sound.
    back = np.exp(-2j * np.pi * hertz * fir.horizon / fir.sample_rate)
    estimate = back[:, None] * estimate
    judged = estimate[:, model.judged]
    sums = Sums(
        among_microphones=heard[:, :, None] * heard[:, None].conj(),
        to_microphones=judged[:, :, None] * heard[:, None].conj(),
        output=np.abs(judged) ** 2,
    )
    working = np.unique(fir.samples[:, 1])
    modelled = model.tone_error(sums, working.tolist())
    # A microphone at a target measures it, however badly the sound fits the model.
    apart = distances(fir.targets, fir.microphones[working])
    measured = np.abs(estimate - heard[:, working[apart.argmin(axis=1)]]) ** 2
    return np.where(apart.min(axis=1) < _SAME_PLACE_METRES, measured, modelled)
