"""The coherent wave of one dominant source in a room.

Direction powers treat a source and its echoes as unrelated. They are one signal, and how they
interfere at a target changes from bin to bin. Here the measured wave is split by its delay
after the direct sound. Each slice holds only a few echoes, so their directions can be fitted,
and the slices add up to the whole wave with its phases.
"""

import numpy as np

from sfr_ros.learning.directions import LEAST_NOISE, covariance, pull
from sfr_ros.util.spectra import adjoint

#: Centres of the slices, in units of 1/bandwidth. The outer two take all the rest.
_DELAYS = (-4, -2, 0, 2, 4, 6, 9, 14)
_UPDATES = 12
#: Averaging over frames leaves the measured wave about this share of one frame's noise.
_AVERAGED = 0.1
#: Outside its strongest eigenvector, one wave has under this share of what unrelated ones would.
_ONE_WAVE_BELOW = 0.1
#: With more than this share there, the field counts as diffuse.
_DIFFUSE_ABOVE = 0.6
#: A wave is taken to have at least this share of the noise's power.
_WEAKEST_WAVE = 1e-3
#: The delays are sampled this many times more finely than the bandwidth needs.
_OVERSAMPLING = 4
#: No slice fits its directions better than this share of its power.
_SLICE_ERROR = 3e-4
#: Its directions may hold this many times its power, in waves that cancel at the microphones. More
#: would drown the noise in the rounding of single precision, and give a result that is chance.
_MOST_CANCELLING = 100
#: A slice keeps this share of the whole recording's directions, beside its own.
_KEPT_PRIOR = 0.1
#: The beam toward the direct sound allows for noise of this share.
_BEAM_NOISE = 0.01
#: A source's own spectrum is smooth over this part of the band, to each side.
_ENVELOPE_PART = 8
#: A slice is smooth in frequency, so about this many bins are enough to fit it.
_SLICE_BINS = 24


def coherence(
    cross: np.ndarray, response: np.ndarray, share: np.ndarray, noise: float, level: np.ndarray
) -> float:
    """Return how much of the field is one wave: near 0 if diffuse, near 1 for a single source.

    It compares the power outside the strongest eigenvector with what unrelated sources in the
    same directions would put there.
    """
    found = np.sum(np.linalg.eigvalsh(cross)[:, :-1] - noise)
    expected = level @ np.linalg.eigvalsh(covariance(response, share, 0.0))[:, :-1].sum(axis=1)
    share_outside = found / max(expected, 1e-30)
    return float(np.interp(share_outside, [_ONE_WAVE_BELOW, _DIFFUSE_ABOVE], [1, 0]))


def fit_wave(
    cross: np.ndarray, response: np.ndarray, share: np.ndarray, noise: float
) -> np.ndarray:
    """Return each direction's complex amplitude in the strongest wave, shape (F, Q)."""
    power, vectors = np.linalg.eigh(cross)
    wave = vectors[:, :, -1] * np.sqrt(np.maximum(power[:, -1:] - noise, _WEAKEST_WAVE * noise))
    source = _source_spectrum(wave, response, share)
    relative = wave / source
    relative_noise = _AVERAGED * noise / np.median(np.abs(source)) ** 2

    count = len(wave)
    over_delay = np.fft.ifft(relative, _OVERSAMPLING * count, axis=0)
    delay = np.fft.fftfreq(_OVERSAMPLING * count, 1 / count)
    amplitude = np.zeros((count, response.shape[2]), complex)
    for index, peak in enumerate(np.eye(len(_DELAYS))):
        window = np.sin(np.pi / 2 * np.interp(delay, _DELAYS, peak)) ** 2
        part = np.fft.fft(over_delay * window[:, None], axis=0)[:count]
        level = np.mean(np.abs(part) ** 2) + 1e-12
        part_noise = relative_noise * np.mean(window**2) + _SLICE_ERROR * level
        prior = level * share
        if 0 < index < len(_DELAYS) - 1:
            prior = _sharpen(part, response, prior, part_noise) + _KEPT_PRIOR * prior
        amplitude += _explain(part, response, prior, part_noise)
    amplitude *= source
    # The slices smooth over frequency. Restore what that took from any one bin, such as a tone.
    missed = wave - (response @ amplitude[:, :, None].astype(np.complex64))[:, :, 0]
    level = np.mean(np.abs(missed) ** 2, axis=1)
    missed_noise = noise / (level + 1e-6 * noise) + LEAST_NOISE
    return amplitude + _explain(missed, response, share, missed_noise)


def _source_spectrum(wave: np.ndarray, response: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return the (F, 1) divisor that puts the direct sound at delay 0 and whitens the wave."""
    direct = response[:, :, np.argmax(share), None]
    beam = np.linalg.solve(covariance(response, share, _BEAM_NOISE), direct)[:, :, 0]
    heard = np.sum(beam.conj() * wave, axis=1) / np.sum(beam.conj() * direct[:, :, 0], axis=1)
    size = np.abs(heard) + 1e-12
    # Ripple finer than this belongs to the room and must stay. Anything broader is the source.
    half = max(len(size) // _ENVELOPE_PART, 1)
    near = np.lib.stride_tricks.sliding_window_view(np.pad(size, half, "reflect"), 2 * half + 1)
    envelope = np.maximum(np.median(near, axis=1), size / 2)
    return (envelope * np.exp(1j * np.angle(heard)))[:, None]


def _sharpen(part: np.ndarray, response: np.ndarray, prior: np.ndarray, noise: float) -> np.ndarray:
    """Fit the direction powers of one slice."""
    some = slice(None, None, max(len(part) // _SLICE_BINS, 1))
    response = response[some]
    part = part[some, :, None]
    power = (prior + prior.mean()) / 2
    most = _MOST_CANCELLING * power.sum()
    for _ in range(_UPDATES):
        precision = np.linalg.inv(covariance(response, power, noise)).astype(np.complex64)
        up = np.abs(adjoint(precision @ part.astype(np.complex64)) @ response) ** 2
        power = power * up.sum(axis=(0, 1)) / pull(response, precision).sum(axis=0) + 1e-15
        power *= min(most / power.sum(), 1)
    return power


def _explain(
    signal: np.ndarray, response: np.ndarray, prior: np.ndarray, noise: float | np.ndarray
) -> np.ndarray:
    """Return the posterior mean amplitude of each direction given the (F, M) ``signal``."""
    weights = np.linalg.solve(covariance(response, prior, noise), signal[:, :, None])
    return prior * (adjoint(weights).astype(np.complex64) @ response)[:, 0].conj()
