"""What part of the microphones' signals not to take for sound.

Hum, vibration or a second clock reach several channels at once, and most of that looks like sound.
So in a bin where the channels disagree, whatever is coherent with their disagreement is doubted.
"""

import numpy as np

from sfr_ros.core.channels.disagreement import FieldBound
from sfr_ros.core.model.spectra import adjoint

#: Half of that is doubted where the disagreement is this many times what the array shows in other
#: bins, as uneven gains would, but within these shares of the bin's sound.
_DOUBTFUL_TIMES_USUAL = 10.0
_DOUBTFUL_DISAGREEMENT = (0.008, 0.15)
_MIN_DOUBT = 0.02
#: Those other bins are the ones in which sound could hide least, among those that have this share
#: of the strongest one's power.
_TELLING_BINS = 9
_MIN_POWER_OF_BIN = 1e-3
_POWER_ITERATIONS = 6


def trusted_part(cross: np.ndarray, bound: FieldBound) -> tuple[np.ndarray, np.ndarray]:
    """Return the doubtful bins of (F, M, M) cross-spectra, and the matrices that clean y there."""
    power = np.einsum("fmm->f", cross).real + 1e-300
    disagreement = bound.disagreement(cross).excess.sum(axis=1) * power.sum() / power
    strong = np.flatnonzero(power >= _MIN_POWER_OF_BIN * power.max())
    telling = strong[np.argsort(bound.bound[strong].mean(axis=1))[:_TELLING_BINS]]
    usual = np.percentile(disagreement[telling], 25)
    doubtful = np.clip(_DOUBTFUL_TIMES_USUAL * usual, *_DOUBTFUL_DISAGREEMENT)
    doubt = (disagreement / np.hypot(disagreement, doubtful)) ** 2
    bins = np.flatnonzero(doubt > _MIN_DOUBT)
    cross, precision = cross[bins], bound.precision[bins]
    # The weights of the signal that is least likely in a diffuse field.
    worst = np.einsum("fmk,fkm->fm", precision @ cross, precision).real.argmax(axis=1)
    weights = np.take_along_axis(precision, worst[:, None, None], axis=2)
    for _ in range(_POWER_ITERATIONS):
        weights = precision @ (cross @ weights)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300
    pattern = cross @ weights
    coherent = pattern @ adjoint(weights) / ((adjoint(weights) @ pattern).real + 1e-300)
    return bins, np.eye(cross.shape[1]) - doubt[bins, None, None] * coherent
