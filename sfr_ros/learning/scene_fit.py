"""Learning a scene from the microphones' own signals."""

from typing import Any

import numpy as np

from sfr_ros.estimator.model.array import Array, as_array
from sfr_ros.estimator.model.point_sources import SourceModel
from sfr_ros.estimator.model.scene import FRAME_SECONDS, Scene
from sfr_ros.estimator.model.sphere import body_text
from sfr_ros.estimator.problem import PAPER_RADIUS, Problem
from sfr_ros.learning.zones import Lines, ZoneFit
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import in_band
from sfr_ros.util.geometry import fibonacci_sphere, reach
from sfr_ros.util.spectra import analyse, as_recording

_LEAST_SECONDS = 0.5
#: Share of the band's mean power that its bins keep, for sound not yet heard.
_SPECTRAL_FLOOR = 0.005
#: Bins outside the band keep this share of that.
_FLOOR_OUTSIDE = 0.1
#: For that floor, the band is taken to hold at least this share of all the sound.
_LEAST_IN_BAND = 0.01
#: The white noise is taken to be at least this share of the sound.
_LEAST_WHITE = 1e-7
#: The spectrum is learned in zones, each with its own directions: its top in Hz, and its frames'
#: length in seconds. Higher zones are wider and matter less, so their bins are wider too.
_ZONES = (
    (70.0, FRAME_SECONDS),
    (1000.0, FRAME_SECONDS),
    (4000.0, 0.064),
    (16e3, 0.008),
    (np.inf, 0.001),
)
#: A zone that would start above this share of the rate is too narrow to fit.
_HIGHEST_START = 0.49
#: A zone with no sound gets only this many bins.
_QUIET_BINS = 24
#: Directions are as many as the array resolves at 1 kHz, up to the most, or at 4 kHz, up to enough.
_LEAST_DIRECTIONS = 200
_ENOUGH_DIRECTIONS = 500
_MOST_DIRECTIONS = 2000
#: The sources stand at least this many times the array's reach away.
_LEAST_REACHES = 4
#: No zone has more bins.
_MOST_BINS = 256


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
    return learn_below(
        np.inf, recording, as_array(microphones, sample_rate, band, speed_of_sound, body)
    )


def learn_below(top_hz: float, recording: Any, array: Array) -> Scene:
    """Learn a scene, with no directions in the zones that start at ``top_hz`` or above."""
    if len(array.microphones) < 2:
        raise SfrError("Learning a scene needs two or more microphones, to tell sound from noise.")
    audio = as_recording(recording, len(array.microphones), array.sample_rate, _LEAST_SECONDS)
    sources, radius = _source_sphere(array)
    fit = ZoneFit(array.microphones, sources, array.propagation)
    lines = _fit_zones(fit, audio, array.sample_rate, top_hz)

    floor = _spectral_floor(lines, array.band)
    least_density = _LEAST_WHITE * lines.level.sum() / array.sample_rate
    white_density = max(np.min(lines.noise / lines.spacing), least_density)
    model = SourceModel(
        sources,
        lines.frequencies,
        (lines.power + floor[:, None] / len(sources)) * radius**2,
        float(white_density * array.sample_rate / 2),
        array.propagation,
        lines.amplitude * radius if lines.amplitude.any() else None,
        lines.widths,
        np.maximum(lines.noise - white_density * lines.spacing, 0),
    )
    return Scene(model, array.sample_rate)


def learn_for(problem: Problem, recording: np.ndarray) -> Scene:
    """Learn a scene with a problem's microphones, rate, band and body."""
    return learn_scene(
        recording,
        problem.microphones,
        problem.sample_rate,
        problem.band,
        speed_of_sound=problem.propagation.speed_of_sound,
        body=body_text(problem.propagation),
    )


def _fit_zones(fit: ZoneFit, audio: np.ndarray, sample_rate: float, top_hz: float) -> Lines:
    """Return the lines of every zone, or raise ``SilenceError`` if none holds sound."""
    zones = []
    heard = False
    low = 0.0
    for top, seconds in _ZONES:
        if low >= _HIGHEST_START * sample_rate:
            break
        high = min(top, sample_rate / 2)
        # A bin on the border belongs to the zone below.
        edges = (low + 1e-6, high)
        zone = fit.sound(analyse(audio, sample_rate, edges, seconds)) if low < top_hz else None
        if zone is None:
            shorter = min(seconds, _QUIET_BINS / (high - low))
            zone = fit.quiet(analyse(audio, sample_rate, edges, shorter))
        else:
            heard = True
        zones.append(zone)
        low = top
    if not heard:
        raise SilenceError
    return Lines(*map(np.concatenate, zip(*zones, strict=True)))


def _spectral_floor(lines: Lines, band: tuple[float, float]) -> np.ndarray:
    """Return the power that each line keeps for sound that the recording lacks."""
    inside = in_band(lines.frequencies, band)
    within = max(lines.level[inside].sum(), _LEAST_IN_BAND * lines.level.sum())
    density = within / (band[1] - band[0])
    return _SPECTRAL_FLOOR * density * lines.spacing * np.where(inside, 1, _FLOOR_OUTSIDE)


def _source_sphere(array: Array) -> tuple[np.ndarray, float]:
    """Return enough directions for the array to resolve, and their distance."""
    centre = array.microphones.mean(axis=0)
    extent = reach(array.microphones, centre)

    def resolved_at(frequency: float) -> float:
        """Return (kD)² / 2, for the wavenumber k and the array's span D."""
        top = min(frequency, array.sample_rate / 2)
        return (4 * np.pi * top / array.propagation.speed_of_sound * extent) ** 2 / 2

    # Where an array is too sparse to tell directions apart, more of them gain nothing.
    low = min(resolved_at(1000), _MOST_DIRECTIONS)
    high = min(resolved_at(4000), _ENOUGH_DIRECTIONS)
    count = int(max(_LEAST_DIRECTIONS, low, high))
    limits.require_at_most(
        count * len(array.microphones) * _MOST_BINS,
        limits.WORKING_VALUES,
        "directions x microphones x frequencies",
        "Learn from fewer microphones.",
    )
    radius = max(PAPER_RADIUS, _LEAST_REACHES * extent)
    return centre + radius * fibonacci_sphere(count), radius
