"""Relative gain and polarity of each channel, from ordinary sound and the field model."""

from typing import Any

import numpy as np

from sfr_ros.core.errors import SfrError
from sfr_ros.core.geometry import as_microphones
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.model.sphere import propagation_for
from sfr_ros.core.settings import DesignSettings, parse_band
from sfr_ros.core.stream.channels import SILENT, find_failures, name_channels

_ROUNDS = 12


def calibrate(
    recording: Any,
    microphones: Any,
    sample_rate: float = 8000,
    *,
    band: tuple[float, float] = (70, 1000),
    speed_of_sound: float = 343.0,
    body: str | None = None,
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
        body: such as "rigid_sphere(radius=0.09, center=[0, 0, 0])", if one was there.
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
    propagation = propagation_for(body, speed)
    propagation.check_outside(microphones, "Microphone")
    fit = FieldFit(propagation.diffuse(microphones, microphones, spectra.frequencies).real)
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
