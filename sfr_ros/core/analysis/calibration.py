"""Relative gain and polarity of each channel, from ordinary sound and the field model."""

from typing import Any

import numpy as np

from sfr_ros.core.analysis.array import as_array
from sfr_ros.core.errors import SfrError
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.stream.channels import SILENT, find_failures, name_channels

_LEAST_SECONDS = 0.25
_FRAME_SECONDS = 0.128
#: The field and the gains are fitted in turn this many times.
_ROUNDS = 12
_NEWTON_STEPS = 20
#: A bin with more noise than this share of its sound would equalise the noise, not the sound.
_MOST_NOISE = 0.5
#: At least this share of the bins must be of use.
_LEAST_USEFUL = 0.02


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
    microphones, rate, band, propagation = as_array(
        microphones, sample_rate, band, speed_of_sound, body
    )
    audio = as_recording(recording, len(microphones), rate, _LEAST_SECONDS)
    _refuse_failures(audio)
    # Silence on both sides, so that the window hides nothing of a clap or an impulse response.
    silence = int(_FRAME_SECONDS * rate)
    audio = np.pad(audio - audio.mean(axis=0), ((silence, silence), (0, 0)))
    spectra = analyse(audio, rate, band, _FRAME_SECONDS)
    fit = FieldFit(propagation.diffuse(microphones, microphones, spectra.frequencies).real)
    cross = spectra.cross().real
    gains = fit.polarity(cross) / np.sqrt(np.einsum("fmm->m", cross))
    for _ in range(_ROUNDS):
        corrected = cross * np.outer(gains, gains)
        precision, noise = fit.precision(corrected)
        useful = (noise < _MOST_NOISE) & (mean_diagonal(corrected) > 0)
        if useful.mean() < _LEAST_USEFUL and len(microphones) > 1:
            raise SfrError(
                "The channels share no sound. Record something well above the noise, "
                "and check the geometry and the channel map."
            )
        if useful.any():
            gains = gains * _balance(np.mean((precision * corrected)[useful], axis=0))
    return gains / np.median(np.abs(gains))


def _refuse_failures(audio: np.ndarray) -> None:
    failures = find_failures(audio)
    if failures.silent:
        raise SfrError(SILENT)
    for kind, channels in (("dead", failures.dead), ("noisy", failures.noisy)):
        if channels:
            what = f"{kind} {name_channels(channels)}"
            raise SfrError(f"Cannot calibrate with {what}. Mend it, or map it out.")


def _balance(matrix: np.ndarray) -> np.ndarray:
    """Minimise the convex gᵀBg − 2 Σ log g over g > 0, by damped Newton steps."""
    g = np.ones(len(matrix))
    for _ in range(_NEWTON_STEPS):
        step = np.linalg.solve(matrix + np.diag(1 / g**2), 1 / g - matrix @ g)
        # No step changes a gain by more than half, so each stays positive.
        g += step / max(1, 2 * np.abs(step / g).max())
    return g
