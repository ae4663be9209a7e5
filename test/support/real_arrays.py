"""Takes of real arrays, and the error at each microphone when it is left out."""

import functools
from typing import NamedTuple

import numpy as np
from helpers import DATA
from scipy import signal

import sfr_ros
from sfr_ros.formats.positions.shapes import circle
from sfr_ros.streaming.resampling import Resampler
from sfr_ros.util.block import Block

NAMES = ("kinect", "respeaker", "ring16", "pump", "fan")
OCTAVES = 125 * 2 ** np.arange(6)
#: The left-out microphone is not calibrated either, so this much of its gain is forgiven.
FORGIVEN_DB = 3.0


class Take(NamedTuple):
    """``inner`` are the microphones that have a neighbour on both sides."""

    microphones: np.ndarray
    audio: np.ndarray
    rate: int
    inner: range

    def at(self, rate):
        """Return the take as ``mic_array`` would resample it."""
        if rate == self.rate:
            return self
        resampler = Resampler(self.rate, rate)
        blocks = [resampler.process(Block(self.audio, self.rate, 0)), *resampler.flush()]
        return self._replace(audio=np.vstack([block.audio for block in blocks]), rate=rate)


class LeftOut(NamedTuple):
    """Errors in dB at one microphone. ``octaves`` are relative to silence."""

    error: float
    expected: float
    octaves: np.ndarray


@functools.cache
def take(name):
    import soundfile

    if name in ("pump", "fan"):
        path, microphones = DATA / "machine_ring" / f"{name}.flac", circle(8, 0.034)
    else:
        [path] = (DATA / "real_arrays").glob(f"{name}.[fw]*")
        microphones = sfr_ros.read_positions(path.with_suffix(".csv"))
    audio, rate = soundfile.read(path, dtype="float32")
    inner = range(1, 3) if name == "kinect" else range(len(microphones))
    return Take(microphones, audio - audio.mean(axis=0), rate, inner)


def left_out(take, microphone, **settings):
    """Score the filter from the other microphones."""
    others = np.arange(len(take.microphones)) != microphone
    fir = sfr_ros.design(
        take.microphones[others], take.microphones[~others], sample_rate=take.rate, **settings
    )
    estimate = fir.stream().process(take.audio[:, others])[:, 0]
    error, octaves = errors_of(estimate, take.audio[:, microphone], take.rate)
    return LeftOut(error, 10 * np.log10(fir.expected_error(take.audio[:, others])[0]), octaves)


def two_nearest(take, microphone):
    """Return the error in dB of the plain baseline."""
    apart = np.linalg.norm(take.microphones - take.microphones[microphone], axis=1)
    estimate = take.audio[:, np.argsort(apart, kind="stable")[1:3]].mean(axis=1)
    return errors_of(estimate, take.audio[:, microphone], take.rate)[0]


def errors_of(estimate, truth, rate):
    most = 10 ** (FORGIVEN_DB / 20)
    truth = truth * np.clip(estimate @ estimate / (estimate @ truth), 1 / most, most)
    hertz, (error, power) = signal.welch(np.array([estimate - truth, truth]), rate, nperseg=1024)
    within = np.abs(np.log2((hertz + 1) / OCTAVES[:, None])) < 0.5
    whole = np.sum((estimate - truth) ** 2) / np.sum(truth**2)
    return 10 * np.log10(whole), 10 * np.log10((within @ error) / (within @ power))
