"""The sound's temporal covariance κ, as a sum of spectral lines.

The paper's method holds for any κ, and takes a flat band for simplicity. A filter for that band
is free to amplify whatever lies outside it, where speech and machines have much of their power.
The natural spectrum is flat from 0 Hz to the band's top, and falls by 6 dB per octave above it.
Sound is less coherent up there than in ideal open air, as housings and mounts scatter it.
"""

import functools
import math

import numpy as np

#: The natural density just above the band's top, relative to that within the band.
_DENSITY_ABOVE_BAND = 0.125
#: Well above the band, coherence falls by a further exp(−(this · kd)²) over a distance d.
_DECORRELATION = 0.65
#: That loss sets in as 1 − (top / f) to this power, so mostly within half an octave.
_DECORRELATION_ONSET = 5
#: A wider stretch of the spectrum is cut into panels, since the nodes take cubic time to find.
_MAX_NODES_PER_PANEL = 96


def nodes_needed(band: tuple[float, float], delay: float, digits: float) -> int:
    """Return how many Gauss–Legendre nodes give κ(Δ) to about ``digits``, for |Δ| ≤ ``delay``."""
    phase = np.pi * (band[1] - band[0]) * delay
    # Half the phase resolves the oscillation, and the rest is the width of the error's decay.
    return int(np.ceil(phase / 2 + 0.59 * (digits**2 * phase) ** (1 / 3) + 2))


def natural_lines(
    stretch: tuple[float, float], top: float, nyquist: float, delay: float, digits: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and the powers of the natural spectrum within ``stretch``.

    The stretch lies either below or above ``top``. The powers from 0 Hz to ``nyquist`` add up to
    1, and give κ(Δ) to about ``digits`` for |Δ| ≤ ``delay``.
    """
    panels = math.ceil(nodes_needed(stretch, delay, digits) / _MAX_NODES_PER_PANEL)
    edges = np.linspace(*stretch, panels + 1)
    count = nodes_needed((edges[0], edges[1]), delay, digits)
    if stretch[0] >= top:
        # The slope's pole at 0 Hz slows the convergence of a panel that starts near it.
        count += math.ceil(math.sqrt(edges[1] / edges[0]))
    nodes, weights = _gauss_legendre(count)
    half_width = (edges[1] - edges[0]) / 2
    frequencies = (edges[:-1, None] + half_width * (1 + nodes)).ravel()
    density = np.where(frequencies > top, _DENSITY_ABOVE_BAND * (top / frequencies) ** 2, 1)
    whole_power = top * (1 + _DENSITY_ABOVE_BAND * (1 - top / nyquist))
    return frequencies, density * np.tile(half_width * weights, panels) / whole_power


def decorrelation(frequencies: np.ndarray, top: float, speed_of_sound: float) -> np.ndarray:
    """Return the natural ``DiffuseField.decorrelation`` in 1/m, which is 0 within the band."""
    onset = 1 - (top / np.maximum(frequencies, top)) ** _DECORRELATION_ONSET
    return _DECORRELATION * onset * 2 * np.pi * frequencies / speed_of_sound


_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)
