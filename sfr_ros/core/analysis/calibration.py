"""Relative gain and polarity of each channel, from ordinary sound and the field model."""

from typing import Any

import numpy as np

from sfr_ros.core.analysis.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.errors import SfrError
from sfr_ros.core.geometry import as_microphones
from sfr_ros.core.model.propagation import OpenAir, Propagation
from sfr_ros.core.settings import DesignSettings, parse_band
from sfr_ros.core.stream.channels import SILENT, find_failures, name_channels

_NOISE_RATIOS = np.logspace(-4, 1, 21)
_ROUNDS = 12


class DiffuseFit:
    """How well cross-spectra fit a diffuse field of any spectrum, plus noise."""

    def __init__(
        self, microphones: np.ndarray, frequencies: np.ndarray, propagation: Propagation
    ) -> None:
        self.coherence = propagation.diffuse(microphones, microphones, frequencies)
        values, self._modes = np.linalg.eigh(self.coherence)
        self._variances = np.maximum(values, 0) + _NOISE_RATIOS[:, None, None]

    def precision(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's inverse model covariance, and its noise as a share of its sound.

        The level and the noise are those of greatest likelihood.
        """
        level, misfit = self._fit(cross)
        best = np.argmin(misfit, axis=0)
        bins = np.arange(len(cross))
        variances = level[best, bins, None] * self._variances[best, bins]
        precision = (self._modes / variances[:, None]) @ self._modes.swapaxes(1, 2)
        return precision, _NOISE_RATIOS[best]

    def misfit(self, cross: np.ndarray) -> np.ndarray:
        """Return each bin's negative log-likelihood at its best level and noise."""
        return self._fit(cross)[1].min(axis=0) * cross.shape[1]

    def _fit(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = np.sum(self._modes * (cross @ self._modes), axis=1)
        level = np.maximum(np.mean(power / self._variances, axis=2), 1e-300)
        return level, np.log(level) + np.log(self._variances).mean(axis=2)

    def polarity(self, cross: np.ndarray) -> np.ndarray:
        """Return the signs that best align measured and model coherence, mostly +1."""
        size = np.sqrt(np.einsum("fmm->fm", cross)) + 1e-150
        agreement = np.sum(cross / size[:, :, None] / size[:, None] * self.coherence, axis=0)
        np.fill_diagonal(agreement, 0)
        signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1.0, 1.0)
        return signs if signs.sum() + signs[0] / 2 > 0 else -signs


def calibrate(
    recording: Any,
    microphones: Any,
    sample_rate: float = 8000,
    *,
    band: tuple[float, float] = (70, 1000),
    speed_of_sound: float = 343.0,
) -> np.ndarray:
    """Return the (M,) factors to multiply the channels by, so that they agree.

    The factors g maximise the likelihood of the corrected spectra under the diffuse model:
    they minimise gᵀBg − 2 Σ log|g|, with B the mean over frequency of precision ∘ spectrum.
    Their median size is 1, and an inverted channel's is negative.

    Args:
        recording: (samples, M), a few seconds of sound from a metre away or more.
        microphones: (M, 3) in metres.
        sample_rate: of the recording, in Hz.
        band: the frequencies to use, in Hz.
        speed_of_sound: in m/s.
    """
    microphones = as_microphones(microphones)
    sample_rate = DesignSettings.sample_rate.parse(sample_rate)
    audio = as_recording(recording, len(microphones), sample_rate, 0.25)
    silent, dead, noisy = find_failures(audio)
    if silent:
        raise SfrError(SILENT)
    if dead or noisy:
        what = f"{'dead' if dead else 'noisy'} {name_channels(dead or noisy)}"
        raise SfrError(f"Cannot calibrate with {what}. Mend it, or map it out.")
    # Silence on both sides, so that the window hides nothing of a clap or an impulse response.
    audio = np.pad(audio - audio.mean(axis=0), ((int(0.128 * sample_rate),) * 2, (0, 0)))
    spectra = analyse(audio, sample_rate, parse_band(band, sample_rate), 0.128)
    speed = DesignSettings.speed_of_sound.parse(speed_of_sound)
    fit = DiffuseFit(microphones, spectra.frequencies, OpenAir(speed))
    cross = spectra.cross().real
    gains = fit.polarity(cross) / np.sqrt(np.einsum("fmm->m", cross))
    for _ in range(_ROUNDS):
        corrected = cross * np.outer(gains, gains)
        precision, noise = fit.precision(corrected)
        # A bin of mere noise would equalise the channels' noise, not their sound.
        useful = (noise < 0.5) & (mean_diagonal(corrected) > 0)
        if useful.mean() < 0.02 and len(microphones) > 1:
            raise SfrError(
                "The channels share no sound. Record something well above the noise, "
                "and check the geometry and the channel map."
            )
        if useful.any():
            gains = gains * _balance(np.mean((precision * corrected)[useful], axis=0))
    return gains / np.median(np.abs(gains))


def _balance(matrix: np.ndarray) -> np.ndarray:
    """Minimise the convex gᵀBg − 2 Σ log g over g > 0, by damped Newton steps."""
    g = np.ones(len(matrix))
    for _ in range(20):
        step = np.linalg.solve(matrix + np.diag(1 / g**2), 1 / g - matrix @ g)
        g += step / max(1, 2 * np.abs(step / g).max())
    return g
