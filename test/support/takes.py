"""Takes of the headrest, as people measure paths and train."""

import functools

import numpy as np
from bodies import EARS, HEADREST
from dry_room import room_transfer
from headrest import SPEAKERS
from helpers import noise
from scipy import signal

from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE
from sfr_ros.sources.simulated.loudspeakers import loudspeaker_responses

POINTS = np.vstack([HEADREST, EARS])
NOISE = noise(24000, 2, seed=1) / 10
SWEEP = np.r_[
    0.3 * signal.chirp(np.arange(16000) / 8000, 40, 2, 3900, "log", phi=-90), np.zeros(4000)
]
MLS = 0.1 * (2.0 * signal.max_len_seq(15)[0] - 1)


def room(points, sources, air):
    corner = -np.array(ARRAY_IN_ROOM)
    transfer = functools.partial(
        room_transfer, corner=corner, size=ROOM_SIZE, propagation=air, sample_rate=8000
    )
    return loudspeaker_responses(
        lambda place, f: transfer(points, place, frequencies=f), sources, 8000
    )[:512]


@functools.cache
def true_paths(body=""):
    """To the microphones, and then the ears."""
    return room(POINTS, SPEAKERS, propagation_for(body, 343.0, EARS))


def hear(drive, paths, hiss=2e-4):
    sound = signal.fftconvolve(drive[:, None], paths, axes=0).sum(axis=2)[: len(drive)]
    return sound + hiss * noise(*sound.shape, seed=2)


def late(audio, samples):
    return np.pad(audio, [(samples, 0)] + [(0, 0)] * (audio.ndim - 1))[: len(audio)]


def banded(seconds, seed=0):
    band = signal.butter(6, [70, 1000], "band", fs=8000, output="sos")
    return signal.sosfilt(band, noise(8000 * seconds, 1, seed), axis=0)


@functools.cache
def field():
    """A source in the room, at the microphones and then the ears."""
    return hear(banded(3), room(POINTS, np.array([[0.9, 1.8, 0.3]]), propagation_for("", 343.0)))
