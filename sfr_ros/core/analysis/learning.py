"""Learning a scene from the microphones' own signals."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.analysis.directions import fit_directions, responses
from sfr_ros.core.analysis.echoes import coherence, fit_wave
from sfr_ros.core.design.problem import PAPER_RADIUS, Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.geometry import as_microphones, fibonacci_sphere, reach
from sfr_ros.core.model.covariance import SourceModel
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.propagation import Propagation
from sfr_ros.core.model.scene import FRAME_SECONDS, Scene
from sfr_ros.core.model.spectra import Spectra, analyse, as_recording, mean_diagonal
from sfr_ros.core.model.sphere import body_text, propagation_for
from sfr_ros.core.settings import DesignSettings, parse_band

#: Share of each bin's power that is taken to come from all directions, whatever was heard.
DIFFUSE_FLOOR = 0.12
#: Share of the band's mean power that its bins keep, for sound not yet heard. Others keep a tenth.
SPECTRAL_FLOOR = 0.005
#: The most of the learned power that the coherent wave may take.
MOST_COHERENT = 0.9
LEAST_SECONDS = 0.5
#: The spectrum is learned in zones, each with its own directions: its top in Hz, and its frames'
#: length in seconds. Higher zones are wider and matter less, so their bins are wider too.
_ZONES = (
    (70.0, FRAME_SECONDS),
    (1000.0, FRAME_SECONDS),
    (4000.0, 0.064),
    (16e3, 0.008),
    (np.inf, 0.001),
)
#: A zone with no sound gets only this many bins.
_QUIET_BINS = 24
_LEAST_DIRECTIONS, _ENOUGH_DIRECTIONS = 200, 500
_COARSE_BINS = 30
_LEAST_EIGENVALUE = 1.4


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
    body: str | None = None,
) -> Scene:
    """Estimate the spectrum, the power from each direction and the noise, from 0 Hz to Nyquist.

    Args:
        recording: (samples, M), a second or two of calibrated sound.
        microphones: (M, 3) in metres.
        sample_rate: of the recording, and of the designs that will use the scene, in Hz.
        band: where the scene allows most for sound that the recording lacks, in Hz.
        speed_of_sound: in m/s.
        body: such as "rigid_sphere(radius=0.09, center=[0, 0, 0])", if one was there.
    """
    microphones = as_microphones(microphones)
    sample_rate = DesignSettings.sample_rate.parse(sample_rate)
    speed = DesignSettings.speed_of_sound.parse(speed_of_sound)
    band, propagation = parse_band(band, sample_rate), propagation_for(body, speed)
    propagation.check_outside(microphones, "Microphone")
    if len(microphones) < 2:
        raise SfrError("Learning a scene needs two or more microphones, to tell sound from noise.")
    audio = as_recording(recording, len(microphones), sample_rate, LEAST_SECONDS)
    sources, radius = _source_sphere(microphones, sample_rate, speed)
    fit = _ZoneFit(microphones, sources, propagation)
    zones, low, heard = [], 0.0, False
    for top, seconds in _ZONES:
        if low < 0.49 * sample_rate:
            high = min(top, sample_rate / 2)
            spectra = analyse(audio, sample_rate, (low + 1e-6, high), seconds)
            zone = fit.sound(spectra)
            heard = heard or zone is not None
            if zone is None:
                seconds = min(seconds, _QUIET_BINS / (high - low))
                zone = fit.quiet(analyse(audio, sample_rate, (low + 1e-6, high), seconds))
            zones.append(zone)
        low = top
    lines = _Lines(*map(np.concatenate, zip(*zones, strict=True)))
    if not heard:
        raise SilenceError

    inside = (lines.frequencies >= band[0]) & (lines.frequencies <= band[1])
    density = max(lines.level[inside].sum(), 0.01 * lines.level.sum()) / (band[1] - band[0])
    floor = SPECTRAL_FLOOR * density * lines.spacing * np.where(inside, 1, 0.1)
    white = max(np.min(lines.noise / lines.spacing), 1e-7 * lines.level.sum() / sample_rate)
    model = SourceModel(
        sources,
        lines.frequencies,
        (lines.power + floor[:, None] / len(sources)) * radius**2,
        float(white * sample_rate / 2),
        propagation,
        lines.amplitude * radius if lines.amplitude.any() else None,
        lines.widths,
        np.maximum(lines.noise - white * lines.spacing, 0),
    )
    return Scene(model, sample_rate)


class _Lines(NamedTuple):
    """Lines of the spectrum. ``power`` and ``amplitude`` are (F, Q), and the rest (F,)."""

    frequencies: np.ndarray
    widths: np.ndarray
    spacing: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    power: np.ndarray
    amplitude: np.ndarray


class _ZoneFit:
    """Fits one zone of the spectrum, relative to the level at the array's centre."""

    def __init__(
        self, microphones: np.ndarray, sources: np.ndarray, propagation: Propagation
    ) -> None:
        self._count = len(sources)
        self._diffuse = partial(propagation.diffuse, microphones, microphones)
        self._responses = partial(responses, microphones, sources, propagation=propagation)

    def sound(self, spectra: Spectra) -> _Lines | None:
        """Return the zone's lines, or None if it holds only noise."""
        cross, (frequencies, widths) = spectra.cross(), spectra.lines()
        scale = mean_diagonal(cross).mean()
        if not scale > 1e-30:
            return None
        cross /= scale
        coarse, centres = _coarsen(cross, frequencies)
        # With no strong eigenvalue there is no sound, which spares the slow fit.
        if np.linalg.eigvalsh(coarse)[:, -1].mean() < _LEAST_EIGENVALUE:
            return None
        share, noise = fit_directions(coarse, self._responses(centres))
        if noise > 0.5:
            return None
        level = np.maximum(mean_diagonal(cross) - noise, 0)
        response = self._responses(frequencies)
        # A body makes the microphones louder or quieter than the incident sound.
        shadow = np.mean(np.abs(response) ** 2, axis=1) @ share
        coherent = MOST_COHERENT * coherence(cross, response, share, noise, level / shadow)
        directed = (1 - DIFFUSE_FLOOR) * (1 - coherent) * share
        power = np.outer(scale * level / shadow, directed + DIFFUSE_FLOOR / self._count)
        amplitude = np.zeros(power.shape, complex)
        if coherent > 0:
            wave = fit_wave(cross, response, share + DIFFUSE_FLOOR / 3 / self._count, noise)
            amplitude = wave * np.sqrt((1 - DIFFUSE_FLOOR) * coherent * scale)
        spacing = np.full(len(level), spectra.sample_rate / (2 * spectra.bins))
        # The finest lines lie close enough for any window that a scene allows.
        widths = widths * (spacing > 1.5 / FRAME_SECONDS)
        noises = np.full(len(level), noise * scale)
        return _Lines(frequencies, widths, spacing, scale * level, noises, power, amplitude)

    def quiet(self, spectra: Spectra) -> _Lines:
        """Return lines of noise. Only a bin that stands out and is coherent has diffuse sound."""
        cross, frequencies = spectra.cross(), spectra.frequencies
        heard, ratio = mean_diagonal(cross), FieldFit(self._diffuse(frequencies)).fit(cross)[1]
        level = np.maximum(heard - 1.2 * np.median(heard), 0) * (ratio < 10)
        spacing = np.full(len(heard), spectra.sample_rate / (2 * spectra.bins))
        power = np.outer(level, np.full(self._count, 1 / self._count))
        return _Lines(frequencies, 0.6 * spacing, spacing, level, heard - level, power, 0 * power)


def learn_for(problem: Problem, recording: np.ndarray) -> Scene:
    """Learn a scene with a problem's microphones, rate, band and body."""
    air, heard = problem.propagation, (problem.microphones, problem.sample_rate, problem.band)
    return learn_scene(recording, *heard, speed_of_sound=air.speed_of_sound, body=body_text(air))


def _source_sphere(
    microphones: np.ndarray, sample_rate: float, speed: float
) -> tuple[np.ndarray, float]:
    """Return enough directions for the array to resolve, and their distance."""
    centre = microphones.mean(axis=0)
    extent = reach(microphones, centre)
    low, high = (
        (4 * np.pi * min(f, sample_rate / 2) / speed * extent) ** 2 / 2 for f in (1e3, 4e3)
    )
    # Where an array is too sparse to tell directions apart, more of them gain nothing.
    count = int(
        max(_LEAST_DIRECTIONS, min(low, 4 * _ENOUGH_DIRECTIONS), min(high, _ENOUGH_DIRECTIONS))
    )
    what, fix = "directions x microphones x frequencies", "Learn from fewer microphones."
    limits.require_at_most(count * len(microphones) * 256, limits.WORKING_VALUES, what, fix)
    radius = max(PAPER_RADIUS, 4 * extent)
    return centre + radius * fibonacci_sphere(count), radius


def _coarsen(cross: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average neighbouring bins. Each group stands at the frequency where its power lies."""
    groups = np.array_split(np.arange(len(cross)), min(_COARSE_BINS, len(cross)))
    level = mean_diagonal(cross) + 1e-30
    centres = [np.average(frequencies[group], weights=level[group]) for group in groups]
    return np.array([cross[group].mean(axis=0) for group in groups]), np.array(centres)
