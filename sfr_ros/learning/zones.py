"""Fitting one zone of a recording's spectrum: its lines, and the directions of their sound."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.field_fit import FieldFit
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.scene import FRAME_SECONDS
from sfr_ros.learning.directions import fit_directions, responses
from sfr_ros.learning.echoes import coherence, fit_wave
from sfr_ros.util.spectra import Spectra, mean_diagonal

#: Share of each bin's power that is taken to come from all directions, whatever was heard.
_DIFFUSE_FLOOR = 0.12
#: The most of the learned power that the coherent wave may take.
_MOST_COHERENT = 0.9
#: The directions are fitted on this many groups of bins.
_COARSE_BINS = 30
#: Noise alone has eigenvalues of about its level. Sound has one of at least this many times it.
_LEAST_EIGENVALUE = 1.4
#: A zone whose fit has more than this share of noise holds no sound.
_MOST_NOISE = 0.5
#: Lines no further apart than this many Hz are close enough for any window that a scene allows.
_FINEST_SPACING = 1.5 / FRAME_SECONDS
#: In a quiet zone, a bin has sound above this many times the median, unless its fit has this many
#: times more noise than field.
_STANDS_OUT = 1.2
_INCOHERENT_RATIO = 10
#: The standard deviation of a line that fills its bin, in bins.
_FILLING_WIDTH = 0.6


class Lines(NamedTuple):
    """Lines of the spectrum. ``power`` and ``amplitude`` are (F, Q), and the rest (F,)."""

    frequencies: np.ndarray
    widths: np.ndarray
    spacing: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    power: np.ndarray
    amplitude: np.ndarray


class ZoneFit:
    """Fits one zone of the spectrum, relative to the level at the array's centre."""

    def __init__(
        self, microphones: np.ndarray, sources: np.ndarray, propagation: Propagation
    ) -> None:
        self._count = len(sources)
        self._diffuse = partial(propagation.diffuse, microphones, microphones)
        self._responses = partial(responses, microphones, sources, propagation=propagation)

    def sound(self, spectra: Spectra) -> Lines | None:
        """Return the zone's lines, or None if it holds only noise."""
        cross = spectra.cross()
        frequencies, widths = spectra.lines()
        scale = mean_diagonal(cross).mean()
        if not scale > 1e-30:
            return None
        cross /= scale
        coarse, centres = _coarsen(cross, frequencies)
        # With no strong eigenvalue there is no sound, which spares the slow fit.
        if np.linalg.eigvalsh(coarse)[:, -1].mean() < _LEAST_EIGENVALUE:
            return None
        share, noise = fit_directions(coarse, self._responses(centres))
        if noise > _MOST_NOISE:
            return None
        level = np.maximum(mean_diagonal(cross) - noise, 0)
        response = self._responses(frequencies)
        # A body makes the microphones louder or quieter than the incident sound.
        shadow = np.mean(np.abs(response) ** 2, axis=1) @ share
        coherent = _MOST_COHERENT * coherence(cross, response, share, noise, level / shadow)
        directed = (1 - _DIFFUSE_FLOOR) * (1 - coherent) * share
        power = np.outer(scale * level / shadow, directed + _DIFFUSE_FLOOR / self._count)
        amplitude = np.zeros(power.shape, complex)
        if coherent > 0:
            wave = fit_wave(cross, response, share + _DIFFUSE_FLOOR / 3 / self._count, noise)
            amplitude = wave * np.sqrt((1 - _DIFFUSE_FLOOR) * coherent * scale)
        spacing = _spacing(spectra)
        widths = np.where(spacing > _FINEST_SPACING, widths, 0)
        noises = np.full(len(level), noise * scale)
        return Lines(frequencies, widths, spacing, scale * level, noises, power, amplitude)

    def quiet(self, spectra: Spectra) -> Lines:
        """Return lines of noise. Only a bin that stands out and is coherent has diffuse sound."""
        cross = spectra.cross()
        heard = mean_diagonal(cross)
        _, noise_ratio, _, _ = FieldFit(self._diffuse(spectra.frequencies)).fit(cross)
        excess = np.maximum(heard - _STANDS_OUT * np.median(heard), 0)
        level = np.where(noise_ratio < _INCOHERENT_RATIO, excess, 0)
        spacing = _spacing(spectra)
        power = np.outer(level, np.full(self._count, 1 / self._count))
        return Lines(
            spectra.frequencies,
            widths=_FILLING_WIDTH * spacing,
            spacing=spacing,
            level=level,
            noise=heard - level,
            power=power,
            amplitude=np.zeros_like(power),
        )


def _spacing(spectra: Spectra) -> np.ndarray:
    return np.full(len(spectra.frequencies), spectra.sample_rate / (2 * spectra.bins))


def _coarsen(cross: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average neighbouring bins. Each group stands at the frequency where its power lies."""
    groups = np.array_split(np.arange(len(cross)), min(_COARSE_BINS, len(cross)))
    level = mean_diagonal(cross) + 1e-30
    centres = [np.average(frequencies[group], weights=level[group]) for group in groups]
    return np.array([cross[group].mean(axis=0) for group in groups]), np.array(centres)
