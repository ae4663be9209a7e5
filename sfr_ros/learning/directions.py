"""The power from each direction, by multiplicative maximum-likelihood updates."""

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.spectra import adjoint, mean_diagonal

_UPDATES = 25
#: The noise is taken to be at least this share of the sound: no array is exact to below it.
LEAST_NOISE = 1e-4
#: The updates start with noise of this share of the median level.
_FIRST_NOISE = 0.01
#: Below this share of a bin's own level, single precision could make its covariance indefinite.
_ROUNDING = 1e-5


def responses(
    microphones: np.ndarray, sources: np.ndarray, frequencies: np.ndarray, propagation: Propagation
) -> np.ndarray:
    """Return each source at each microphone, shape (F, M, Q), over its value at the centre."""
    centre = microphones.mean(axis=0, keepdims=True)
    heard = propagation.spectra(microphones, sources, frequencies)
    heard /= propagation.open_air.spectra(centre, sources, frequencies)
    return heard


def covariance(response: np.ndarray, power: np.ndarray, noise: float | np.ndarray) -> np.ndarray:
    """Return the cross-spectra A diag(power) Aᴴ + noise·I, shape (F, M, M)."""
    sound = (response * power[..., None, :].astype(np.float32)) @ adjoint(response)
    return sound + np.multiply.outer(noise, np.eye(response.shape[1]))


def pull(response: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return aᴴ X a for each frequency's X and each direction's a, shape (F, Q)."""
    return np.sum(response.conj() * (matrices @ response), axis=1).real


def fit_directions(cross: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit cross[f] ≈ level[f] A diag(share) Aᴴ + noise·I, and return (share, noise).

    All frequencies have the same shares: fitted one by one, they follow the chance
    interference of the recording and do worse on the next one. Each update multiplies a value
    by the ratio of the two halves of the likelihood's gradient, so it stays positive.
    """
    level = mean_diagonal(cross)
    least = LEAST_NOISE * level.mean()
    noise = max(_FIRST_NOISE * float(np.median(level)), least)
    share = np.full(response.shape[2], 1 / response.shape[2])
    level = np.maximum(level, least)
    for _ in range(_UPDATES):
        noises = np.maximum(noise, _ROUNDING * level)
        precision = np.linalg.inv(covariance(response, np.outer(level, share), noises))
        excess = precision @ cross @ precision
        up = np.maximum(pull(response, excess), 1e-30)
        down = pull(response, precision)
        noise = max(noise * mean_diagonal(excess).sum() / mean_diagonal(precision).sum(), least)
        share = share * (level @ up) / (level @ down)
        share = np.maximum(share / share.sum(), 1e-12)
        level = level * np.sqrt((up @ share) / (down @ share))
    return share, noise
