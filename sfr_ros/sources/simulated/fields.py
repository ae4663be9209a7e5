"""Simulated sound fields that can be heard at any point and any time.

A field is seeded sources and the paths from them. Any stretch of it can be rendered in any
order, so the truth at a target that has just moved fits what the microphones heard.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sfr_ros.estimator.model.propagation import OpenAir, Propagation
from sfr_ros.sources.simulated.room import DRY_SECONDS
from sfr_ros.util import limits
from sfr_ros.util.fft import irfft
from sfr_ros.util.geometry import fibonacci_sphere

#: A fan is these harmonics, with noise 20 dB below them.
FAN_TONES = 117.0 * np.arange(1, 6)
#: The power of the harmonics against the noise's. A machine has those of the fan, and few in all.
_TONES_TO_NOISE = {"fan": 100.0, "machine": 0.25}
#: A machine's sound falls off from this many Hz, and its casing rings at these, with this quality.
_MACHINE_CORNER_HZ = 250.0
_MACHINE_RESONANCES = (165.0, 410.0, 730.0)
_MACHINE_QUALITY = 5.0
_BAND_FILTER_SECONDS = 0.096


@dataclass(frozen=True, eq=False)
class Sound:
    """What a source emits: noise within ``band``, a fan, a machine or a looped ``recording``."""

    sample_rate: float = 8000.0
    band: tuple[float, float] = (70.0, 1000.0)
    signal: str = "noise"
    seed: int = 0
    recording: np.ndarray | None = None


#: Maps (points, frequencies, any body) to transfer functions: (frequencies, points, sources).
Paths = Callable[[np.ndarray, np.ndarray, Propagation | None], np.ndarray]


class Field:
    """Sources filtered by their paths, segment by segment (overlap-save)."""

    def __init__(self, sound: Sound, sources: int, paths: Paths, path_seconds: float) -> None:
        self.sound, self._sources, self._paths = sound, sources, paths
        rate = sound.sample_rate
        self.hop = 2 ** int(np.ceil(np.log2(0.128 * rate)))
        self._segments = 1 + int(np.ceil((_BAND_FILTER_SECONDS + path_seconds) * rate / self.hop))
        self.length = self._segments * self.hop
        time = np.arange(int(_BAND_FILTER_SECONDS * rate)) - int(_BAND_FILTER_SECONDS * rate) // 2
        low, high = 2 * np.array(sound.band) / rate
        taps = (high * np.sinc(high * time) - low * np.sinc(low * time)) * np.kaiser(len(time), 8)
        shape = np.fft.rfft(taps / np.linalg.norm(taps), self.length)
        self._bins = np.flatnonzero(np.abs(shape) > 1e-4 * np.abs(shape).max())
        self._shape = shape[self._bins]
        if sound.signal == "machine":
            self._shape *= _machine(self._bins * rate / self.length)
        self._recent: dict[tuple[int, int], np.ndarray] = {}

    def transfer(self, points: np.ndarray, body: Propagation | None = None) -> np.ndarray:
        """Return what ``render`` needs to know about ``points``."""
        size = len(self._bins) * len(points) * self._sources
        fix = "Simulate fewer points, or a narrower band."
        limits.require_at_most(size, limits.WORKING_VALUES, "The simulation's size", fix)
        paths = self._paths(points, self._bins * self.sound.sample_rate / self.length, body)
        paths *= self._shape[:, None, None]
        return paths.astype(np.complex64, copy=False)

    def shaped(self, spectra: np.ndarray) -> np.ndarray:
        """Return the same for the (F, points, sources) spectra of responses of ``length``."""
        return (spectra[self._bins] * self._shape[:, None, None]).astype(np.complex64)

    def level(self, transfer: np.ndarray) -> float:
        """Return the expected RMS pressure over the points of ``transfer``."""
        gain = np.mean(np.sum(np.abs(transfer) ** 2, axis=2), axis=1)
        if (audio := self.sound.recording) is not None:
            frequencies = np.fft.rfftfreq(len(audio)) * self.length
            passed = np.interp(frequencies, self._bins, gain, 0, 0)
            return float(np.sqrt(2 * passed @ np.abs(np.fft.rfft(audio)) ** 2) / len(audio))
        variance = 2 * gain.sum() / self.length
        if self.sound.signal in _TONES_TO_NOISE:
            frequencies = self._bins * self.sound.sample_rate / self.length
            tones = np.interp(FAN_TONES, frequencies, gain, 0, 0)
            variance += tones.sum() * self._tone_amplitude() ** 2 / 2
        return float(np.sqrt(variance))

    def render(self, transfer: np.ndarray, start: int, count: int, take: int = 0) -> np.ndarray:
        """Return samples ``start`` onward, shape (count, points). Each ``take`` is independent."""
        first, last = start // self.hop, (start + count - 1) // self.hop
        spectra = np.zeros((transfer.shape[1], self.length // 2 + 1), np.complex64)
        parts = []
        for segment in range(first, last + 1):
            spectra[:, self._bins] = (transfer @ self._excitation(segment, take))[:, :, 0].T
            parts.append(irfft(spectra, self.length)[:, -self.hop :].T.astype(float, "C"))
        return np.concatenate(parts)[start - first * self.hop :][:count]

    def _excitation(self, segment: int, take: int) -> np.ndarray:
        spectrum = self._recent.get((segment, take))
        if spectrum is None:
            signal = np.hstack([self._emit(segment + i, take) for i in range(self._segments)])
            spectrum = np.fft.rfft(signal)[:, self._bins].T[:, :, None].astype(np.complex64, "C")
            self._recent = {**dict(list(self._recent.items())[-3:]), (segment, take): spectrum}
        return spectrum

    def _emit(self, segment: int, take: int) -> np.ndarray:
        seed = [self.sound.seed, take]
        if (audio := self.sound.recording) is not None:
            # Sources play different parts of it, so that they are unrelated.
            starts = np.arange(self._sources)[:, None] * len(audio) // self._sources
            return audio[(starts + segment * self.hop + np.arange(self.hop)) % len(audio)]
        rng = np.random.default_rng([*seed, 1, segment])
        signal = rng.standard_normal((self._sources, self.hop), np.float32)
        if self.sound.signal in _TONES_TO_NOISE:
            time = (segment * self.hop + np.arange(self.hop)) / self.sound.sample_rate
            phases = np.random.default_rng([*seed, 2]).random((len(FAN_TONES), self._sources, 1))
            turns = FAN_TONES[:, None, None] * time + phases
            signal += self._tone_amplitude() * np.cos(2 * np.pi * turns).sum(axis=0)
        return signal

    def _tone_amplitude(self) -> float:
        noise_in_band = 2 * (self.sound.band[1] - self.sound.band[0]) / self.sound.sample_rate
        in_tones = _TONES_TO_NOISE[self.sound.signal] * noise_in_band
        return float(np.sqrt(2 * in_tones / len(FAN_TONES)))


def _machine(hertz: np.ndarray) -> np.ndarray:
    """Return the response that turns noise into a machine's roar."""
    ratios = 1j * hertz[:, None] / _MACHINE_RESONANCES
    ringing = ratios / _MACHINE_QUALITY / (1 + ratios / _MACHINE_QUALITY + ratios**2)
    return (1 + 2 * ringing.sum(axis=1)) / (1 + 1j * hertz / _MACHINE_CORNER_HZ)


def diffuse_field(
    sound: Sound, centre: np.ndarray, sources: int, radius: float = 5.0, speed: float = 343.0
) -> Field:
    """Return independent sources spread over a sphere with no room."""
    positions = centre + radius * fibonacci_sphere(sources)

    def paths(points: np.ndarray, frequencies: np.ndarray, body: Propagation | None) -> np.ndarray:
        spectra = (body or OpenAir(speed)).spectra(points, positions, frequencies, rough=bool(body))
        spectra /= 4 * np.pi
        return spectra

    return Field(sound, sources, paths, 2 * radius / speed)


def response_field(
    sound: Sound,
    responses: Callable[[np.ndarray], np.ndarray],
    seconds: float = DRY_SECONDS,
    sources: int = 1,
) -> Field:
    """Return sources that are heard through ``responses(points)`` of at most ``seconds``.

    Those are (lags, points, sources), or (lags, points) for one source.
    """

    def paths(points: np.ndarray, frequencies: np.ndarray, body: Propagation | None) -> np.ndarray:
        bins = np.rint(frequencies * field.length / sound.sample_rate).astype(int)
        return np.fft.rfft(np.atleast_3d(responses(points)), field.length, axis=0)[bins]

    field = Field(sound, sources, paths, seconds)
    return field
