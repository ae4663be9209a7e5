"""Learning a scene from the microphones' own signals."""

from typing import Any

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.analysis.directions import fit_directions, responses
from sfr_ros.core.analysis.echoes import coherence, fit_wave
from sfr_ros.core.analysis.spectra import analyse, as_recording, mean_diagonal
from sfr_ros.core.design.problem import PAPER_RADIUS
from sfr_ros.core.errors import SfrError
from sfr_ros.core.geometry import as_microphones, fibonacci_sphere, reach
from sfr_ros.core.model.covariance import SourceModel
from sfr_ros.core.model.propagation import OpenAir
from sfr_ros.core.model.scene import FRAME_SECONDS, Scene
from sfr_ros.core.settings import DesignSettings, parse_band

#: Share of each bin's power that is taken to come from all directions, whatever was heard.
DIFFUSE_FLOOR = 0.12
#: Share of the mean power that every bin keeps, for sound at frequencies not yet heard.
SPECTRAL_FLOOR = 0.005
#: The most of the learned power that the coherent wave may take.
MOST_COHERENT = 0.9
LEAST_SECONDS = 0.5
_LEAST_DIRECTIONS = 200
_COARSE_BINS = 30


class SilenceError(SfrError):
    """The recording holds nothing but the microphones' own noise."""

    def __init__(self) -> None:
        super().__init__("The recording holds no sound above the noise. Record while it sounds.")


def learn_scene(
    recording: Any,
    microphones: Any,
    sample_rate: float = 8000,
    band: tuple[float, float] = (70, 1000),
    *,
    speed_of_sound: float = 343.0,
) -> Scene:
    """Estimate the source spectrum, the power from each direction and the noise level.

    Args:
        recording: (samples, M), a second or two of calibrated sound.
        microphones: (M, 3) in metres.
        sample_rate: of the recording, and of the designs that will use the scene, in Hz.
        band: the frequencies to model, in Hz.
        speed_of_sound: in m/s.
    """
    microphones = as_microphones(microphones)
    sample_rate = DesignSettings.sample_rate.parse(sample_rate)
    speed = DesignSettings.speed_of_sound.parse(speed_of_sound)
    band, propagation = parse_band(band, sample_rate), OpenAir(speed)
    if len(microphones) < 2:
        raise SfrError("Learning a scene needs two or more microphones, to tell sound from noise.")
    audio = as_recording(recording, len(microphones), sample_rate, LEAST_SECONDS)
    sources, radius = _source_sphere(microphones, band, speed)
    spectra = analyse(audio, sample_rate, band, FRAME_SECONDS)
    cross, frequencies = spectra.cross(), spectra.centroids()
    scale = mean_diagonal(cross).mean()
    if not scale > 1e-30:
        raise SilenceError
    cross /= scale

    coarse, coarse_frequencies = _coarsen(cross, frequencies)
    share, noise = fit_directions(
        coarse, responses(microphones, sources, coarse_frequencies, propagation)
    )
    if noise > 0.5:
        raise SilenceError
    level = np.maximum(mean_diagonal(cross) - noise, 0)
    response = responses(microphones, sources, frequencies, propagation)
    coherent = MOST_COHERENT * coherence(cross, response, share, noise)
    floor = (DIFFUSE_FLOOR * level + SPECTRAL_FLOOR * level.mean()) / len(sources)
    power = np.outer((1 - DIFFUSE_FLOOR) * (1 - coherent) * level, share) + floor[:, None]
    amplitude = None
    if coherent > 0:
        wave = fit_wave(cross, response, share + DIFFUSE_FLOOR / 3 / len(share), noise)
        amplitude = wave * radius * np.sqrt((1 - DIFFUSE_FLOOR) * coherent * scale)
    noise *= scale * spectra.bins
    model = SourceModel(
        sources, frequencies, power * scale * radius**2, noise, propagation, amplitude
    )
    return Scene(model, sample_rate)


def _source_sphere(
    microphones: np.ndarray, band: tuple[float, float], speed: float
) -> tuple[np.ndarray, float]:
    """Return enough directions for the array to resolve, and their distance."""
    centre = microphones.mean(axis=0)
    extent = reach(microphones, centre)
    count = max(_LEAST_DIRECTIONS, int((4 * np.pi * band[1] / speed * extent) ** 2 / 2))
    size = count * len(microphones) * (band[1] - band[0]) * FRAME_SECONDS
    what, fix = "directions x microphones x frequencies", "Learn over a narrower band."
    limits.require_at_most(size, limits.WORKING_VALUES, what, fix)
    radius = max(PAPER_RADIUS, 4 * extent)
    return centre + radius * fibonacci_sphere(count), radius


def _coarsen(cross: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average neighbouring bins. Each group stands at the frequency where its power lies."""
    groups = np.array_split(np.arange(len(cross)), min(_COARSE_BINS, len(cross)))
    level = mean_diagonal(cross) + 1e-30
    centres = [np.average(frequencies[group], weights=level[group]) for group in groups]
    return np.array([cross[group].mean(axis=0) for group in groups]), np.array(centres)
