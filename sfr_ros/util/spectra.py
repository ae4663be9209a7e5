"""Short-time spectra of a recording, for calibration, checking and learning."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import in_band, rfft

_ALL = slice(None)
_FRAMES_AT_A_TIME = 64
_VALUES_AT_A_TIME = 2**20


@dataclass(frozen=True, eq=False)
class Spectra:
    """Hann-windowed frames of a recording, within a band.

    Attributes:
        frequencies: (F,) in Hz.
        frames: (F, M, T), scaled so that the mean of |frames|² over T, summed over F, is the
            variance within the band.
        bins: the number of such frequencies between 0 and Nyquist.
        sample_rate: in Hz.
    """

    frequencies: np.ndarray
    frames: np.ndarray
    bins: int
    sample_rate: float

    def cross(self) -> np.ndarray:
        """Return Welch's cross-spectral matrices, shape (F, M, M)."""
        count, microphones, frames = self.frames.shape
        size = count * microphones**2
        fix = "Use fewer microphones or a narrower band."
        limits.require_at_most(size, limits.WORKING_VALUES, "frequencies x microphones²", fix)
        return self.frames @ adjoint(self.frames) / frames

    def start_of(self, frame: int, samples: int) -> int:
        """Return the sample between this frame's middle and the last one's, in so many samples."""
        return round(samples - (self.frames.shape[2] - frame + 1.5) * self.bins / 2)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each bin's power lies and its standard deviation, in Hz.

        Both come from the phase advance between frames. The window spreads a tone over four
        bins, and all four report the tone's own frequency, with no width.
        """
        spacing = self.sample_rate / (2 * self.bins)
        later, earlier = self.frames[:, :, 1:], self.frames[:, :, :-1]
        advance = np.sum(later * earlier.conj(), axis=(1, 2))
        excess = np.angle(advance * np.exp(-0.5j * np.pi * self.frequencies / spacing))
        size = np.linalg.norm(later, axis=(1, 2)) * np.linalg.norm(earlier, axis=(1, 2))
        steadiness = np.clip(np.abs(advance) / (size + 1e-300), 0.5, 1)
        widths = np.sqrt(-2 * np.log(steadiness)) * 2 / np.pi * spacing
        return np.abs(self.frequencies + excess * 2 / np.pi * spacing), widths


def band_power(audio: np.ndarray, sample_rate: float, band: tuple[float, float]) -> np.ndarray:
    """Return each channel's power within the band, through one Hann window."""
    window = np.hanning(len(audio) + 2)[1:-1, None]
    spectrum = np.fft.rfft(window * (audio - audio.mean(axis=0)), axis=0)
    hertz = np.fft.rfftfreq(len(audio), 1 / sample_rate)
    inside = in_band(hertz, band)
    return 2 * np.sum(np.abs(spectrum[inside]) ** 2, axis=0) / (len(audio) * np.sum(window**2))


def as_recording(recording: Any, microphones: int, sample_rate: float, least: float) -> np.ndarray:
    """Coerce ``least`` seconds or more of finite audio, shape (samples, microphones)."""
    audio = np.asarray(recording)
    if audio.ndim != 2 or audio.shape[1] != microphones or audio.dtype.kind not in "fiu":
        raise SfrError(
            f"The recording must be real numbers of shape (samples, {microphones} microphones), "
            f"not {audio.dtype} of shape {audio.shape}."
        )
    if len(audio) < least * sample_rate:
        raise SfrError(
            f"The recording lasts {len(audio) / sample_rate:.3g} s. Record at least {least:g} s."
        )
    broken = np.flatnonzero(~np.isfinite(audio).all(axis=0))
    if len(broken):
        raise SfrError(f"Channel {broken[0]} holds NaN or infinity. Mend it and record again.")
    return audio.astype(float, copy=False)


def analyse(
    audio: np.ndarray, sample_rate: float, band: tuple[float, float], seconds: float
) -> Spectra:
    """Cut ``audio`` into frames of about ``seconds``, three quarters overlapped."""
    length = min(4 * round(seconds * sample_rate / 4), len(audio) // 4 * 4)
    frequencies = np.fft.rfftfreq(length, 1 / sample_rate)
    inside = in_band(frequencies, band) & (frequencies > 0)
    if not inside.any():
        raise SfrError(f"The band is narrower than {frequencies[1]:.3g} Hz. Widen it.")
    audio = audio - audio.mean(axis=0)
    starts = np.arange((len(audio) - length) % (length // 4), len(audio) - length + 1, length // 4)
    frames = stft(audio, starts, power_window(length, length), bins=inside)
    return Spectra(frequencies[inside], frames, length // 2, sample_rate)


def cross_spectra(
    signals: Sequence[np.ndarray], sample_rate: float, band: tuple[float, float], seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and ``Spectra.cross`` of signals side by side, in bounded memory."""
    samples, channels = len(signals[0]), sum(each.shape[1] for each in signals)
    longest = max(_VALUES_AT_A_TIME // channels, round(_FRAMES_AT_A_TIME * seconds * sample_rate))
    edges = np.linspace(0, samples, -(-samples // longest) + 1).astype(int)
    total = np.zeros(1, complex)
    for start, stop in pairwise(edges):
        stretch = np.hstack([each[start:stop] for each in signals])
        spectra = analyse(stretch, sample_rate, band, seconds)
        total = total + spectra.cross()
    return spectra.frequencies, total / (len(edges) - 1)


def hann(size: int) -> np.ndarray:
    """Return the periodic Hann window, whose overlapped copies add up to a constant."""
    return np.hanning(size + 1)[:-1]


def power_window(size: int, length: int) -> np.ndarray:
    """Return it scaled so that the power in all bins of a frame of ``length`` is the variance."""
    window = hann(size)
    return window * np.sqrt(2 / length / np.sum(window**2))


def stft(
    audio: np.ndarray,
    starts: np.ndarray,
    window: np.ndarray,
    length: int | None = None,
    bins: np.ndarray | slice = _ALL,
) -> np.ndarray:
    """Return the (F, channels, frames) short-time Fourier transform, at the chosen ``bins``.

    A frame begins at each of ``starts``, and is padded to ``length`` samples.
    """
    views = np.lib.stride_tricks.sliding_window_view(audio.T, len(window), axis=1)
    batches = np.array_split(starts, -(-len(starts) // _FRAMES_AT_A_TIME))
    spectra = [rfft(views[:, batch] * window, length)[:, :, bins] for batch in batches]
    return np.ascontiguousarray(np.concatenate(spectra, axis=1).transpose(2, 0, 1))


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def mean_diagonal(matrices: np.ndarray) -> np.ndarray:
    """Return the real mean of each matrix's diagonal: the level of a cross-spectrum."""
    return np.einsum("...mm->...", matrices).real / matrices.shape[-1]
