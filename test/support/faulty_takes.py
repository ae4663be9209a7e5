"""Takes of small arrays in a diffuse field, each with one fault of the recording chain."""

from typing import NamedTuple

import numpy as np
from helpers import noise, write_audio, write_rig
from scipy import signal

from sfr_ros.formats.positions.shapes import circle
from sfr_ros.sources.simulated.fields import Sound, diffuse_field

LINE = np.outer(np.linspace(-0.14, 0.14, 5), (1, 0, 0))
SQUARE, HEXAGON = circle(4, 0.04), circle(6, 0.045)
ODD = np.arange(6) % 2 == 1


class Take(NamedTuple):
    """``truth`` is the pressure at the one target, at 8 kHz."""

    microphones: np.ndarray
    target: tuple
    audio: np.ndarray
    rate: int
    truth: np.ndarray

    def write(self, folder, **settings):
        """Return the rig's file and the take's."""
        geometry = {"geometry__microphones": self.microphones, "geometry__targets": [*self.target]}
        rig = write_rig(folder, **geometry, **settings)
        return rig, write_audio(folder / "take.wav", self.audio, self.rate)


def healthy(microphones, target=(0.0, 0.0, 0.0), rate=8000, seconds=2.4):
    field = diffuse_field(Sound(rate), np.zeros(3), 200)
    sound = field.render(field.transfer(np.vstack([microphones, target])), 0, int(seconds * rate))
    sound *= 0.05 / sound.std()
    audio = sound[:, :-1] + 5e-4 * noise(len(sound), len(microphones), seed=8)
    return Take(microphones, target, audio, rate, sound[:: rate // 8000, -1:])


def from_one_side(microphones, target, azimuth=0.4, band=(70, 1000), rate=8000, seed=0):
    """A plane wave of noise, for 2.4 s."""
    count = int(2.4 * rate)
    hertz = np.fft.rfftfreq(count, 1 / rate)
    spectrum = np.fft.rfft(noise(count, 1, seed)[:, 0]) * (hertz > band[0]) * (hertz < band[1])
    leads = np.vstack([microphones, target]) @ (np.cos(azimuth), np.sin(azimuth), 0) / 343
    sound = np.fft.irfft(spectrum[:, None] * np.exp(2j * np.pi * np.outer(hertz, leads)), axis=0)
    sound *= 0.05 / sound.std()
    audio = sound[:, :-1] + 5e-4 * noise(count, len(microphones), seed=8)
    return Take(microphones, target, audio, rate, sound[:: rate // 8000, -1:])


def with_lines(take, frequencies, amplitudes):
    time = np.arange(len(take.audio)) / take.rate
    lines = np.sin(2 * np.pi * np.outer(time, frequencies)).sum(axis=1)
    return take._replace(audio=take.audio + np.outer(lines, amplitudes))


def hum():
    return with_lines(healthy(LINE, (0.03, 0.0, 0.0)), [60], [0.03, 0.06, 0.015, 0.12, 0.09])


def vibration():
    return with_lines(healthy(SQUARE), 137 * np.arange(1, 5), [0.07, 0.075, 0.01, 0.04])


def two_clocks():
    take = healthy(SQUARE)
    fine = signal.resample_poly(take.audio[:, 2:], 32, 1, axis=0)
    slower = fine[np.rint(32 * np.arange(len(take.audio)) * (1 - 200e-6)).astype(int)]
    return take._replace(audio=np.c_[take.audio[:, :2], slower])


def one_sample_late():
    take = healthy(HEXAGON, (0.06, 0.02, 0.0), 16000)
    return take._replace(audio=np.where(ODD, np.roll(take.audio, 1, axis=0), take.audio))


def samples_swapped():
    take = healthy(HEXAGON, (0.06, 0.02, 0.0))
    swapped = take.audio[np.arange(len(take.audio)) ^ 1]
    return take._replace(audio=np.where(ODD, swapped, take.audio))


def slip():
    """The interleaved stream loses a sample at 1.2 s."""
    take = from_one_side(SQUARE, (0.035, 0.01, 0.0))
    stream = np.r_[np.delete(take.audio.ravel(), 4 * 9600), 0]
    return take._replace(audio=stream.reshape(-1, 4))


def unplugged():
    take = healthy(circle(6, 0.08), (-0.03, 0.05, 0.0))
    rumble = signal.lfilter([1], [1, -0.95], noise(len(take.audio), 1, seed=4), axis=0)
    return take._replace(
        audio=np.where(np.arange(6) == 2, 0.01 * rumble / rumble.std(), take.audio)
    )


def clicks():
    take = healthy(HEXAGON, rate=16000)
    audio = take.audio / 5
    audio[np.random.default_rng(3).integers(len(audio), size=70), 2] -= 0.9
    return take._replace(audio=audio, truth=take.truth / 5)
