"""Mains hum that reaches the inputs by wire, and so is no sound.

It has one real pattern across the sensors, the same at every harmonic. Sound has not: its phase
changes from place to place, and the more so at a higher harmonic.
"""

from typing import NamedTuple

import numpy as np

from sfr_ros.util.spectra import adjoint, power_window, stft

_MAINS_HZ = (50, 60)
_HARMONICS = 20
#: Every harmonic lies at a bin of a frame of this many seconds.
_FRAME_SECONDS = 0.5
_LEAST_FRAMES = 3
#: The other sound around a harmonic is taken from the bins at these distances.
_NEIGHBOURS = np.r_[-8:-2, 3:9]
#: A line has this many times the power of that sound, in some pattern.
_PROMINENT = 6.0
#: The inputs may pass the harmonics differently by this share.
_MISMATCH = 0.02
#: For each sensor, in units of the error's variance: the most that a pattern may leave of a line,
#: and the least power with which that tells anything.
_MOST_LEFT = 2.0
_LEAST_POWER = 100.0
_FIT_ROUNDS = 10
#: Sound cannot be in phase across an array that is this many radians thick in every direction.
_THICK_RADIANS = 0.3
#: An upstream sensor has the microphones' hum if it is within this factor, or for one line this.
_ALIKE = 3.0
_SAME = 1.1
#: The hum is taken out within this many Hz of each line.
_WIDTH_HZ = 3.0


class _Line(NamedTuple):
    """A harmonic's (K,) amplitudes, and the inverses of their error and of the other sound."""

    hertz: float
    amplitudes: np.ndarray
    precision: np.ndarray
    whitening: np.ndarray

    def size(self, pattern: np.ndarray) -> complex:
        weights = self.precision @ pattern
        return complex(weights.conj() @ self.amplitudes / (weights.conj() @ pattern))

    def power(self, amplitudes: np.ndarray) -> float:
        return float((amplitudes.conj() @ self.precision @ amplitudes).real) / len(amplitudes)

    def left_by(self, pattern: np.ndarray) -> float:
        return self.power(self.amplitudes - self.size(pattern) * pattern)


class Hum(NamedTuple):
    """Its frequency, its (K,) pattern, and for each line's Hz the (K,) weights that pick it out."""

    mains: int
    pattern: np.ndarray
    weights: dict[float, np.ndarray]

    def describe(self) -> str:
        """Return a sentence."""
        return (
            f"The inputs have mains hum of {self.mains} Hz, which comes by wire and is no sound. "
            "Look for a ground loop, and use balanced cables."
        )

    def taken_from(self, sensors: np.ndarray, sample_rate: float) -> np.ndarray:
        """Return the (N, K) sensors without it."""
        spectra = np.fft.rfft(sensors, axis=0)
        hertz = np.fft.rfftfreq(len(sensors), 1 / sample_rate)
        for line, weights in self.weights.items():
            near = np.abs(hertz - line) <= _WIDTH_HZ
            spectra[near] -= np.outer(spectra[near] @ weights.conj(), self.pattern)
        return np.fft.irfft(spectra, len(sensors), axis=0)


def find_hum(
    sensors: np.ndarray, microphones: np.ndarray, sample_rate: float, speed_of_sound: float
) -> Hum | None:
    """Judge (N, K) working sensors: those at the (M, 3) ``microphones``, then upstream ones."""
    centred = microphones - microphones.mean(axis=0)
    thickness = np.ptp(centred @ np.linalg.svd(centred)[2][-1])
    for mains in _MAINS_HZ:
        lines = _lines(sensors, sample_rate, mains)
        clear = [line for line in lines if line.power(line.amplitudes) >= _LEAST_POWER]
        pattern, alike = _shared_pattern(clear)
        if not alike:
            continue
        radians = 2 * np.pi * alike[-1].hertz * thickness / speed_of_sound
        sizes = np.abs(pattern) / np.median(np.abs(pattern[: len(microphones)]))
        factors = np.maximum(sizes, 1 / (sizes + 1e-300))
        upstream = factors[len(microphones) :]
        has_several = len(alike) > 1 and (radians >= _THICK_RADIANS or (upstream < _ALIKE).any())
        if has_several or (len(upstream) and len(microphones) > 1 and factors.max() < _SAME):
            return Hum(mains, pattern, _weights(lines, pattern))
    return None


def _lines(sensors: np.ndarray, rate: float, mains: int) -> list[_Line]:
    """Return the harmonics that stand out."""
    length, count = round(_FRAME_SECONDS * rate), sensors.shape[1]
    starts = np.arange(0, len(sensors) - length + 1, max(length // 2, 1))
    bins = np.rint(mains * np.arange(1, _HARMONICS + 1) * length / rate).astype(int)
    bins = bins[bins + _NEIGHBOURS.max() < length // 2]
    if len(starts) < _LEAST_FRAMES or count < 2 or not len(bins):
        return []
    wanted = (bins[:, None] + np.r_[0, _NEIGHBOURS]).ravel()
    frames = stft(sensors - sensors.mean(axis=0), starts, power_window(length, length), bins=wanted)
    crosses = (frames @ adjoint(frames) / len(starts)).reshape(len(bins), -1, count, count)
    lines = []
    for index, cross in zip(bins, crosses, strict=True):
        other = cross[1:].mean(axis=0)
        other += np.diag(1e-6 * np.diag(cross[0] + other).real + 1e-200)
        root = np.linalg.cholesky(other)
        unroot = np.linalg.inv(root)
        powers, patterns = np.linalg.eigh(unroot @ cross[0] @ adjoint(unroot))
        if powers[-1] >= _PROMINENT:
            amplitudes = root @ patterns[:, -1] * np.sqrt(powers[-1] - 1)
            # Frames overlap, so about half of them count.
            error = 2 * other / len(starts) + np.diag(np.abs(_MISMATCH * amplitudes) ** 2)
            inverses = np.linalg.inv(error), np.linalg.inv(other)
            lines.append(_Line(index * rate / length, amplitudes, *inverses))
    return lines


def _shared_pattern(lines: list[_Line]) -> tuple[np.ndarray, list[_Line]]:
    """Return the real pattern of the most lines, and those lines. The least fitting goes first."""
    lines = list(lines)
    while lines:
        pattern = np.ones(len(lines[0].amplitudes))
        for _ in range(_FIT_ROUNDS):
            sized = [(line, line.size(pattern)) for line in lines]
            normal = sum(abs(size) ** 2 * line.precision.real for line, size in sized)
            right = sum(
                (np.conj(size) * line.precision @ line.amplitudes).real for line, size in sized
            )
            pattern = np.linalg.solve(normal, right)
        left = [line.left_by(pattern) for line in lines]
        if max(left) <= _MOST_LEFT:
            return pattern, lines
        del lines[int(np.argmax(left))]
    return np.zeros(0), []


def _weights(lines: list[_Line], pattern: np.ndarray) -> dict[float, np.ndarray]:
    """Return the beamformer of least variance for each line that is mostly of this pattern."""
    return {
        line.hertz: line.whitening @ pattern / (pattern @ line.whitening @ pattern)
        for line in lines
        if line.left_by(pattern) <= 2 * _MOST_LEFT
    }
