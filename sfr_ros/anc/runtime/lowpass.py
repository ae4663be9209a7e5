"""The low-pass between a card's rate and the rig's, with as little delay as can be had.

Only what would fold into the band must go, so it need not be down before the rig's rate less the
band's top. A Chebyshev filter of the second kind is flat in the band, has minimum phase, and gets
quicker with its order.
"""

from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.loudspeakers import leading_silence
from sfr_ros.util import limits
from sfr_ros.util.fft import fast_length

_STOPBAND_DB = 60.0
_PASSBAND_DB = 0.05
#: A higher order gains under 0.04 ms each way at 8 kHz, and folds more sound to just below Nyquist.
_LEAST_ORDER = 6
#: The passband ends at this share of the rig's rate at the latest.
_WIDEST_PASSBAND = 0.45
#: Both filters together have died away after this many samples.
_RINGING = 16


class Lowpass(NamedTuple):
    """SciPy's (count, 6) sections as float32, and their delay at low frequencies in seconds."""

    sections: np.ndarray
    delay: float


def codec_factor(codec_rate: float, sample_rate: float) -> int:
    """Return how many times the rig's rate the codec's is, or 0 if that is no whole number."""
    return round(codec_rate / sample_rate) if codec_rate % sample_rate == 0 else 0


def through_resamplers(
    paths: np.ndarray, factor: int, sample_rate: float, top: float
) -> np.ndarray:
    """Return (T, points, L) paths as a controller meets them, with a low-pass each way: H² G."""
    from scipy import signal

    sections = design_lowpass(factor, sample_rate, top).sections
    length = fast_length(2 * (len(paths) + _RINGING))
    _, lowpass = signal.sosfreqz(sections, np.fft.rfftfreq(length), fs=factor)
    spectra = np.fft.rfft(paths, length, axis=0) * lowpass[:, None, None] ** 2
    filtered = np.fft.irfft(spectra, length, axis=0)[: len(paths) + _RINGING]
    filtered[: leading_silence(paths)] = 0
    return filtered[: leading_silence(paths) + limits.WINDOW]


def design_lowpass(factor: int, sample_rate: float, top: float) -> Lowpass:
    """Return the filter for a card at ``factor`` times the rig's rate. At 1 there is none."""
    if factor == 1:
        return Lowpass(np.zeros((0, 6), np.float32), 0.0)
    # Imported here because it takes a second, and most processes have no need of it.
    from scipy import signal

    card_rate = factor * sample_rate
    passband = min(top, _WIDEST_PASSBAND * sample_rate)
    stopband = sample_rate - passband
    order, _ = signal.cheb2ord(passband, stopband, _PASSBAND_DB, _STOPBAND_DB, fs=card_rate)
    order = max(order, _LEAST_ORDER)
    sections = signal.cheby2(order, _STOPBAND_DB, stopband, output="sos", fs=card_rate)
    low = passband / 10
    phase = np.angle(signal.sosfreqz(sections, [low], fs=card_rate)[1][0])
    return Lowpass(np.ascontiguousarray(sections, np.float32), float(-phase / (2 * np.pi * low)))
