"""The headrest with a machine and upstream microphones, and the broadband loop around it."""

import functools
from typing import NamedTuple

import numpy as np
from bodies import EARS, HEADREST
from headrest import SPEAKERS, measured
from random_rigs import delayed
from scipy import signal
from takes import room

import sfr_ros
from sfr_ros.estimator.convolution.stream import convolve, dense_stream
from sfr_ros.estimator.model.sphere import propagation_for
from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE

#: The loudspeakers take longer to be heard, so a closed loop runs this many samples at a time.
STEP = 12


def machine_position(seed):
    """2 m or more from the head, and 0.2 m or more from the walls."""
    rng, place = np.random.default_rng([seed, 21]), np.zeros(3)
    while np.linalg.norm(place) < 2:
        place = rng.uniform(0.2, np.array(ROOM_SIZE) - 0.2) - ARRAY_IN_ROOM
    return place


class Setup(NamedTuple):
    """Responses at the microphones, then the upstream sensors, then the ears."""

    noise: np.ndarray
    paths: np.ndarray
    microphones: int = 8
    ears: int = 2

    @property
    def sensors(self):
        return self.paths.shape[1] - self.ears

    def play(self, *sounds, seed=0):
        """One sound a machine. Each sensor's own noise is 30 dB down."""
        count = min(map(len, sounds))
        sources = np.column_stack([sound[:count] / sound.std() for sound in sounds])
        audio = convolve(self.noise[:, :, : len(sounds)], sources)
        audio *= 0.05 / audio[:, : self.microphones].std()
        hiss = np.random.default_rng([seed, 22]).standard_normal((count, self.sensors))
        audio[:, : self.sensors] += 10**-1.5 * audio[:, : self.sensors].std(axis=0) * hiss
        return audio

    def later(self, samples):
        return self._replace(paths=np.pad(self.paths, ((samples, 0), (0, 0), (0, 0))))


@functools.cache
def headrest(seed, upstream=1, machines=1, shift=0.0):
    """The round trip is 2 ms. Each upstream microphone is 30 cm from its machine."""
    places = np.array([machine_position(seed + 100 * n) for n in range(machines)])
    near = places[:upstream] * (1 - 0.3 / np.linalg.norm(places[:upstream], axis=1, keepdims=True))
    ears = EARS + (shift, 0, 0)
    both = room(
        np.vstack([HEADREST, near, ears]),
        np.vstack([SPEAKERS, places]),
        propagation_for("head", 343.0, ears),
    )
    # Nothing comes back before the card's delay.
    both[:STEP, :, :2] = 0
    return Setup(both[:, :, 2:], both[:, :, :2])


def design(setup, audio, fir=None, **settings):
    """Measure the paths, and design on this audio. By default the ears are fixed."""
    settings = {"motion": (0, 0)} | settings
    paths, count = measured(setup.paths[:, : setup.sensors]), setup.microphones
    fir = fir or sfr_ros.design(
        HEADREST, EARS, body="head", loudspeakers=SPEAKERS, paths=paths[:, :count]
    )
    if setup.sensors > count:
        settings |= {
            "upstream": audio[:, count : setup.sensors],
            "upstream_paths": paths[:, count:],
        }
    return sfr_ros.design_controller(fir, audio[:, :count], **settings)


def close_loop(controller, setup, audio, broken=None, start=0, stream=None):
    """Return the sound at the ears and the drive. From ``start`` on the paths are ``broken``."""
    step, count, stream = STEP, setup.microphones, stream or controller.stream()
    rooms = [dense_stream(paths[step:]) for paths in (setup.paths, broken) if paths is not None]
    sound, drive = audio.copy(), np.zeros((len(audio) + step, setup.paths.shape[2]))
    for n in range(0, len(audio), step):
        now = sound[n : n + step]
        added = [each.process(drive[n : n + len(now)]) for each in rooms]
        now += added[-1 if n >= start else 0]
        drive[n + step :][: len(now)] = stream.process(
            now[:, :count], now[:, count : setup.sensors]
        )
    return sound[:, setup.sensors :], drive[step:]


def quieter(ears, before, band=(70, 1000)):
    """In dB, for both ears together."""
    both = np.stack([before, ears])
    hertz, power = signal.welch(both, 8000, nperseg=min(len(ears), 2048), axis=1)
    inside = power[:, (hertz >= band[0]) & (hertz <= band[1])].sum(axis=(1, 2))
    return 10 * np.log10(inside[0] / inside[1])


def worst(ears, before, samples, start=0):
    """How many dB louder the worst stretch is at either ear, from 70 to 1000 Hz."""
    band = signal.butter(4, [70, 1000], "band", fs=8000, output="sos")
    energy = [
        np.cumsum(signal.sosfilt(band, each, axis=0)[start:] ** 2, axis=0)
        for each in (ears, before)
    ]
    ours, theirs = (each[samples::40] - each[:-samples:40] for each in energy)
    return 10 * np.log10((ours / theirs).max())


def faults(paths):
    """The paths with each fault, by name."""
    found = {"inverted": -paths, "one inverted": paths * (1, -1), "unplugged": paths * (0, 1)}
    found |= {"swapped": paths[:, :, ::-1], "louder": 4 * paths, "one louder": paths * (4, 1)}
    return found | {f"{ms} ms late": delayed(paths, 8 * ms) for ms in (0.6, 1.5, 5)}


def intruder(setup, sound, level):
    """Another sound from across the room, ``level`` times as strong as the machine at the array."""
    responses = headrest(999, 0).noise
    # An upstream microphone hears it about as the array does.
    heard = np.c_[responses[:, :8, 0], responses[:, : setup.sensors - 8, 0], responses[:, 8:, 0]]
    audio = convolve(heard[:, :, None], sound[:, None])
    return 0.05 * level * audio / audio[:, :8].std()


BANG = np.random.default_rng(0).standard_normal(2000) * np.exp(-np.arange(2000) / 300)
