"""What part of the microphones' signals not to take for sound.

Hum, vibration or a second clock reach several channels at once, and most of that looks like sound.
So in a bin where the channels disagree, whatever is coherent with their disagreement is doubted.
"""

import numpy as np

from sfr_ros.quality.channels.disagreement import FieldBound
from sfr_ros.util.spectra import adjoint

#: Half of that is doubted where the disagreement is this many times the least residual of any bin,
#: which uneven gains leave in all of them, but within these shares of the bin's sound.
_DOUBTFUL_TIMES_LEAST = 3.0
_DOUBTFUL_DISAGREEMENT = (0.012, 0.1)
_MIN_DOUBT = 0.02
#: The bins that count for that have at least this share of the strongest one's power.
_MIN_POWER_OF_BIN = 1e-3
#: A bin begins to stand out at this many times the lower quartile of the band's bins.
_FLOOR_OVER_QUARTILE = 2.0
_MAX_ERROR_PER_DISAGREEMENT = 3.0
_POWER_ITERATIONS = 6


def trusted_part(
    cross: np.ndarray, bound: FieldBound, in_band: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the doubtful bins of (F, M, M) cross-spectra, and the matrices that clean y there."""
    power = np.einsum("fmm->f", cross).real + 1e-300
    left = bound.residual_power(cross)
    excess = bound.of_powers(np.einsum("fmm->fm", cross).real, left).excess
    disagreement = excess.sum(axis=1) * power.sum() / power
    least = np.min((left.sum(axis=1) / power)[power >= _MIN_POWER_OF_BIN * power.max()])
    doubtful = np.clip(_DOUBTFUL_TIMES_LEAST * least, *_DOUBTFUL_DISAGREEMENT)
    doubt = (disagreement / np.hypot(disagreement, doubtful)) ** 2
    # Hum adds power to its bins. Where nothing stands out, the sound itself came through channels
    # that differ, and the error is within a few times what they show.
    floor = _FLOOR_OVER_QUARTILE * np.percentile(power[in_band] if in_band.any() else power, 25)
    at_most = np.maximum(
        power / (floor + 1e-300) - 1, np.sqrt(_MAX_ERROR_PER_DISAGREEMENT * disagreement)
    )
    doubt = np.minimum(doubt, at_most)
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
