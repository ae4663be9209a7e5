"""How much quieter one recording is than another."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sfr_ros.util.fft import in_band
from sfr_ros.util.levels import a_weighting, decibels
from sfr_ros.util.spectra import analyse, band_power

_FRAME_SECONDS = 0.256
#: A level over time has a value for each stretch of this many seconds.
LEVEL_SECONDS = 0.125


class Attenuation(NamedTuple):
    """For each target: in dB within the band, and A-weighted over all frequencies."""

    db: np.ndarray
    dba: np.ndarray


def power_spectra(audio: np.ndarray, sample_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F,) frequencies up to Nyquist, and each channel's (F, channels) power there."""
    spectra = analyse(audio, sample_rate, (0, sample_rate / 2), _FRAME_SECONDS)
    return spectra.frequencies, np.mean(np.abs(spectra.frames) ** 2, axis=2)


def levels_over_time(
    audio: np.ndarray, sample_rate: float, band: tuple[float, float]
) -> np.ndarray:
    """Return each channel's (T, channels) power within the band."""
    size = min(round(LEVEL_SECONDS * sample_rate), len(audio))
    starts = range(0, len(audio) - size + 1, size)
    return np.array([band_power(audio[n : n + size], sample_rate, band) for n in starts])


def compare_spectra(
    frequencies: np.ndarray, before: np.ndarray, after: np.ndarray, band: tuple[float, float]
) -> Attenuation:
    """Return the attenuation between these (F, P) powers."""
    weights = np.stack([in_band(frequencies, band), a_weighting(frequencies)])
    return Attenuation(*decibels((weights @ before + 1e-300) / (weights @ after + 1e-300)))


def attenuation(
    before: np.ndarray, after: np.ndarray, sample_rate: float, band: tuple[float, float]
) -> Attenuation:
    """Return the attenuation between these (N, P) sounds."""
    (frequencies, loud), (_, quiet) = (power_spectra(each, sample_rate) for each in (before, after))
    return compare_spectra(frequencies, loud, quiet, band)


def in_turn(first: Attenuation, second: Attenuation, first_share: float) -> Attenuation:
    """Return that of a steady noise, where the first holds for this share of the time."""
    left = 10 ** (-np.array([first, second]) / 10)
    return Attenuation(*-decibels(first_share * left[0] + (1 - first_share) * left[1]))


def describe_attenuation(
    db: Iterable[float], dba: Iterable[float], band: tuple[float, float], sample_rate: float
) -> str:
    """Return words such as "16.2 dB quieter from 70 to 1000 Hz, and 3.1 dB(A) up to 4000 Hz"."""
    within, weighted = (", ".join(f"{each:.1f}" for each in values) for values in (db, dba))
    text = f"{within} dB quieter from {band[0]:g} to {band[1]:g} Hz"
    if "nan" in weighted:
        return f"{text}, and unknown in dB(A)"
    return f"{text}, and {weighted} dB(A) over all sound up to {sample_rate / 2:g} Hz"
