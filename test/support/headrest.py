"""The headrest in the simulated room, and a fan."""

import functools

import numpy as np
from bodies import EARS, HEADREST
from dry_room import room_transfer
from helpers import noise
from real_sound import Room, source_position

import sfr_ros
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE
from sfr_ros.sources.simulated.loudspeakers import loudspeaker_responses

SPEAKERS = np.array([[-0.14, 0.17, 0], [-0.14, -0.17, 0]])


@functools.cache
def responses(source, shift=0.0):
    """(lags, microphones and ears, sources): from the loudspeakers, or from a noise position."""
    ears, corner = EARS + (shift, 0, 0), -np.array(ARRAY_IN_ROOM)
    head, points = propagation_for("head", 343.0, ears), np.vstack([HEADREST, ears])
    positions = SPEAKERS if source == "speakers" else source_position(source)[None] + corner
    return loudspeaker_responses(
        lambda place, f: room_transfer(points, place, corner, ROOM_SIZE, head, f, 8000),
        positions,
        8000,
    )


def fan(seconds, drift=0.0, take=0):
    """Five harmonics of 117 Hz, with noise from 70 to 1000 Hz 20 dB below them."""
    time, rng = np.arange(8000 * seconds) / 8000, np.random.default_rng([take, 4])
    turns = 117 * (time + drift * time**2 / 2)
    tones = sum(np.sin(2 * np.pi * (n * turns + rng.random())) for n in range(1, 6))
    spectrum = np.fft.rfft(rng.standard_normal(len(time)))
    spectrum[: 70 * seconds] = spectrum[1000 * seconds :] = 0
    hiss = np.fft.irfft(spectrum)
    return tones + 0.1 * tones.std() * hiss / hiss.std()


def noise_at(source, sound, shift=0.0):
    """The noise at the microphones, at 20 dB SNR, and at the ears."""
    return Room(HEADREST, EARS, responses(source, shift)[:, :, 0]).play(sound, 20)


def measured(paths):
    """What measure_paths makes of 4 s of noise through these paths."""
    drive = noise(32000, paths.shape[2], seed=8) / 20
    heard = convolve(paths, drive)
    return sfr_ros.measure_paths(drive, heard + 0.02 * heard.std() * noise(*heard.shape, seed=9))


@functools.cache
def measured_paths():
    return measured(responses("speakers")[:, :8])


def headrest_filter(**settings):
    values = {"window": 20, "body": "head", "loudspeakers": SPEAKERS, "paths": measured_paths()}
    return sfr_ros.design(**{"microphones": HEADREST, "targets": EARS, **values, **settings})


def surveyed(seed):
    """The positions of the microphones and the loudspeakers, each 1 cm off in some direction."""
    offsets = np.random.default_rng(seed).standard_normal((10, 3))
    offsets *= 0.01 / np.linalg.norm(offsets, axis=1, keepdims=True)
    return {"microphones": HEADREST + offsets[:8], "loudspeakers": SPEAKERS + offsets[8:]}


def path_error(found, true):
    """In dB, from 100 to 700 Hz."""
    a, b = (np.fft.rfft(each, 8000, axis=0)[100:701] for each in (found, true))
    return 10 * np.log10(np.sum(np.abs(a - b) ** 2) / np.sum(np.abs(b) ** 2))
