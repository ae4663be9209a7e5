"""Naming a sensor that has failed since the noise was learned. The ceiling has dealt with the harm.

The sensors' cross-spectra are the noise's signature. A sensor's gain has changed if another gain on
it alone, and on no other, gives that signature back.
"""

import warnings
from typing import NamedTuple

import numpy as np

from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import adjoint, analyse

#: The sensors are judged on this many seconds at a time. Two such stretches in a row must agree.
JUDGED_SECONDS = 0.5
_FRAME_SECONDS = 0.032
_LEAST_BAND_HZ = 125.0
#: A sensor is dead below this share of the power that the others foretell. Where it hears the
#: loudspeakers with the third share, they may cancel its sound, so it must fall below the second.
_DEAD = 1e-2
_DEAD_UNDER_DRIVE = 1e-4
_HEARS_DRIVE = 0.1
#: Below this share of its learned power the machine is taken to be off, and tells nothing.
_MACHINE_OFF = 0.1
_GAINS = np.array([-1, 1 / 8, 1 / 4, 1 / 2, 2, 4, 8])
_LEAST_SENSORS = 3
#: The signature is taken to be uncertain by this share of each sensor's power.
_UNCERTAINTY = 0.02
#: The sound has the signature if its misfit is under this many times the signature's own.
_SAME_NOISE = 1.6
#: A gain is named if its mean log-likelihood in a bin beats every other sensor's, and no change's,
#: by this much.
_CLEAR = 0.25
#: A gain is steady, and a voice is not. In all but the first share of the frames, the sensor keeps
#: the second share of its mean level against the others.
_LULLS = 0.15
_STEADY = 0.4


class Finding(NamedTuple):
    """Each failed sensor's gain, or 0 if it is dead, and whether the rest sound as learned."""

    gains: dict[int, float]
    is_same_noise: bool


def noise_signature(noise: np.ndarray, sample_rate: float, band: tuple[float, float]) -> np.ndarray:
    """Return the (F, K, K) cross-spectra of the (N, K) sensors, coarsely and within the band."""
    frames = _frames(noise, sample_rate, band)
    return frames @ adjoint(frames) / frames.shape[2]


def signature_shape(sensors: int, sample_rate: float, band: tuple[float, float]) -> tuple[int, ...]:
    """Return the shape that ``noise_signature`` gives."""
    silence = np.zeros((round(JUDGED_SECONDS * sample_rate), 1))
    return len(_frames(silence, sample_rate, band)), sensors, sensors


class SensorMonitor:
    """Holds the sensors against the ``signature``. With none, only silence is a fault."""

    def __init__(self, microphones: int, signature: np.ndarray | None = None) -> None:
        self.signature = signature
        #: The gain of each failed sensor, which is 0 if it is dead.
        self.failed: dict[int, float] = {}
        self._microphones = microphones
        self._last = Finding({}, False)

    def judge(
        self, heard: np.ndarray, noise: np.ndarray, sample_rate: float, band: tuple[float, float]
    ) -> None:
        """Take a stretch of the (N, K) sensors as heard, and less the loudspeakers' sound."""
        moves = np.ptp(heard, axis=0) > 0
        found = Finding({}, False)
        if self.signature is not None:
            heard, noise = (_frames(each, sample_rate, band) for each in (heard, noise))
            found = _find(heard, noise, self.signature, self._microphones)
        # Where several are all silent, the source is muted or gone.
        if moves.any() or len(moves) == 1:
            found.gains.update(dict.fromkeys(np.flatnonzero(~moves).tolist(), 0.0))
        last, self._last = self._last, found
        for sensor in found.gains.keys() & last.gains.keys():
            self.failed.setdefault(sensor, found.gains[sensor])
        for sensor in self.failed.keys() - found.gains.keys() - last.gains.keys():
            # In another noise, a changed gain cannot be seen.
            if not self.failed[sensor] or (found.is_same_noise and last.is_same_noise):
                del self.failed[sensor]

    def describe(self, sensor: int) -> str:
        """Return a sentence on a failed sensor."""
        upstream = sensor - self._microphones
        name = f"Microphone {sensor}" if upstream < 0 else f"Upstream sensor {upstream}"
        gain = self.failed[sensor]
        if gain <= 0:
            return f"{name} is {'inverted' if gain else 'dead or unplugged'}."
        change = f"{abs(decibels(gain**2)):.0f} dB {'louder' if gain > 1 else 'quieter'}"
        return f"{name} is about {change} than it was, against the other sensors."


class SensorWarnings:
    """Names each failed sensor of a stream in a ``UserWarning``.

    With no ``signature``, the first stretch that it hears becomes one.
    """

    def __init__(
        self,
        microphones: int,
        signature: np.ndarray | None,
        sample_rate: float,
        band: tuple[float, float],
    ) -> None:
        self._monitor = SensorMonitor(microphones, signature)
        self._form = sample_rate, band

    def judge(self, heard: np.ndarray, noise: np.ndarray) -> None:
        """Take a stretch of the (N, K) sensors as heard, and less the loudspeakers' sound."""
        monitor = self._monitor
        known = set(monitor.failed)
        monitor.judge(heard, noise, *self._form)
        if monitor.signature is None and np.ptp(heard, axis=0).all():
            monitor.signature = noise_signature(noise, *self._form)
        for sensor in monitor.failed.keys() - known:
            text = f"{monitor.describe(sensor)} Mend it, or design the controller again."
            warnings.warn(text, stacklevel=6)


def _frames(audio: np.ndarray, sample_rate: float, band: tuple[float, float]) -> np.ndarray:
    wide = min(band[0], max(band[1] - _LEAST_BAND_HZ, 0)), max(band[1], _LEAST_BAND_HZ)
    return analyse(audio.astype(float), sample_rate, wide, _FRAME_SECONDS).frames


def _find(heard: np.ndarray, noise: np.ndarray, signature: np.ndarray, microphones: int) -> Finding:
    """Judge (F, K, frames) spectra."""
    learned = np.einsum("fkk->k", signature).real
    known = np.flatnonzero(learned > 0)
    size = np.sqrt(learned[known])[:, None]
    heard, noise = heard[:, known] / size, noise[:, known] / size
    signature = signature[:, known][:, :, known] / (size * size.T)
    is_dead = _dead(heard, noise)
    gains = dict.fromkeys(known[is_dead].tolist(), 0.0)
    alive = ~is_dead
    if alive.sum() < _LEAST_SENSORS:
        return Finding(gains, False)
    changed = _changed(heard[:, alive], noise[:, alive], signature[:, alive][:, :, alive])
    # To one or two microphones, a sound nearby is like a change of gain.
    is_large_array = np.sum(known[alive] < microphones) >= _LEAST_SENSORS
    for index, gain in changed.gains.items():
        sensor = int(known[alive][index])
        if is_large_array or gain < 0 or sensor >= microphones:
            gains[sensor] = gain
    return Finding(gains, changed.is_same_noise)


def _dead(heard: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return which sensors are dead, given spectra in which each had a power of 1 when learned."""
    own, level, drive = (_power(each).sum(axis=0) for each in (heard, noise, heard - noise))
    is_dead = np.zeros(len(own), bool)
    for sensor in range(len(own) if len(own) > 1 else 0):
        others = np.median(np.delete(level, sensor))
        share = _DEAD_UNDER_DRIVE if drive[sensor] > _HEARS_DRIVE * others else _DEAD
        # One sensor alone may itself have got louder.
        foretold = others if len(own) >= _LEAST_SENSORS else min(others, 1)
        is_dead[sensor] = others > _MACHINE_OFF and own[sensor] < share * foretold
    return is_dead


def _changed(heard: np.ndarray, noise: np.ndarray, signature: np.ndarray) -> Finding:
    """Try each gain on each sensor, by the likelihood of Gaussian noise of any level in each bin.

    A sensor with the gain g hears x, so the noise there is z + (1/g − 1) x.
    """
    count = noise.shape[1]
    power = np.einsum("fkk->fk", signature).real + 1e-30
    inverse = np.linalg.inv(signature + _UNCERTAINTY * power[:, :, None] * np.eye(count))
    whitened = inverse @ noise
    misfit = np.mean(np.sum(noise.conj() * whitened, axis=1).real, axis=1) + 1e-300
    step = (1 / _GAINS - 1)[:, None, None]
    shared = np.mean(heard.conj() * whitened, axis=2).real
    own = np.einsum("fkk->fk", inverse).real * _power(heard)
    misfits = np.maximum(misfit[:, None] + 2 * step * shared + step**2 * own, 1e-300)
    likelihood = -count * np.log(misfits / misfit[:, None]).mean(axis=1)
    likelihood -= 2 * np.log(np.abs(_GAINS))[:, None]
    best, sensor = np.unravel_index(likelihood.argmax(), likelihood.shape)
    rival = np.delete(likelihood, sensor, axis=1).max(initial=0)
    is_clear = likelihood[best, sensor] > rival + _CLEAR
    if is_clear:
        misfit = misfits[best, :, sensor]
        noise = noise.copy()
        noise[:, sensor] += step[best, 0] * heard[:, sensor]
    usual = np.einsum("fkj,fjk->f", inverse, signature).real
    levels = np.abs(noise) ** 2 / power[:, :, None] + 1e-300
    is_same = bool(np.median(misfit / (usual * levels.mean(axis=(1, 2)))) < _SAME_NOISE)
    if not (is_clear and is_same):
        return Finding({}, is_same)
    in_time = levels.mean(axis=0)
    against_others = in_time[sensor] / np.delete(in_time, sensor, axis=0).mean(axis=0)
    if np.quantile(against_others, _LULLS) < _STEADY * against_others.mean():
        return Finding({}, False)
    return Finding({int(sensor): float(_GAINS[best])}, True)


def _power(frames: np.ndarray) -> np.ndarray:
    return np.mean(np.abs(frames) ** 2, axis=2)
