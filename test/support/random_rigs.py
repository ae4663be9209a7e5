"""Seeded random rigs in the simulated room, under a hum or another sound."""

from typing import NamedTuple

import numpy as np
from dry_room import room_transfer
from real_sound import Room, source_position

import sfr_ros
from sfr_ros.estimator.model.propagation import OpenAir
from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE
from sfr_ros.sources.simulated.loudspeakers import loudspeaker_responses

SECONDS = 4
#: Errors of the measured paths, in shares of their size: −30 dB.
PATH_ERROR = 0.03


class Rig(NamedTuple):
    fir: sfr_ros.Filter
    paths: np.ndarray
    noise: tuple


def direction(rng, count=None):
    vectors = rng.standard_normal((count or 1, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors if count else vectors[0]


def responses(points, sources):
    corner = -np.array(ARRAY_IN_ROOM)

    def transfer(place, hertz):
        return room_transfer(points, place, corner, ROOM_SIZE, OpenAir(), hertz, 8000)

    return loudspeaker_responses(transfer, sources, 8000)[:384]


def hum(rng, tones, seconds=SECONDS):
    """Tones that drift a little, over noise 20 to 35 dB below them."""
    time = np.arange(8000 * seconds) / 8000
    time = time + rng.uniform(0, 3e-4) * time**2 / 2
    sound = sum(rng.uniform(0.4, 1) * np.sin(2 * np.pi * (f * time + rng.random())) for f in tones)
    return sound + sound.std() * 10 ** rng.uniform(-1.75, -1) * rng.standard_normal(len(time))


def build(rng, microphones, targets, speakers, source, sound):
    count, points = len(microphones), np.vstack([microphones, targets])
    paths = responses(points, speakers)
    known = paths[:, :count] * (1 + PATH_ERROR * rng.standard_normal((count, len(speakers))))
    fir = sfr_ros.design(microphones, targets, window=20, loudspeakers=speakers, paths=known)
    room = Room(microphones, targets, responses(points, source[None])[:, :, 0])
    return Rig(fir, paths, room.play(sound, rng.uniform(20, 35), int(rng.integers(1000))))


def random_rig(seed, sound=None):
    """1 to 16 microphones over 3 to 40 cm, 1 to 4 loudspeakers, and 1 to 4 tones or this sound."""
    rng = np.random.default_rng([seed, 19])
    count = rng.choice([1, 2, 3, 4, 6, 8, 12, 16])
    radius = np.exp(rng.uniform(np.log(0.03), np.log(0.4))) / 2
    microphones = radius * direction(rng, count) * (1, 1, rng.integers(2))
    ears = rng.integers(1, 3)
    targets = direction(rng, ears) * rng.uniform(0, radius + 0.08, (ears, 1))
    source = source_position(1000 + seed) - ARRAY_IN_ROOM
    ways = direction(rng, rng.integers(1, 5))
    if rng.random() < 0.3:
        ways[0] = source / np.linalg.norm(source)
    nearest = max(radius, np.linalg.norm(targets, axis=1).max()) + 0.06
    speakers = ways * rng.uniform(nearest, nearest + 0.3, (len(ways), 1))
    lowest = np.exp(rng.uniform(np.log(70), np.log(1000)))
    tones = lowest * np.arange(1, 1 + rng.choice([1, 1, 2, 4]))
    if sound is None:
        sound = hum(rng, tones[tones <= 1000])
    return build(rng, microphones, targets, speakers, source, sound)


def delayed(paths, samples):
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(1024) * samples)[:, None, None]
    return np.fft.irfft(np.fft.rfft(paths, 1024, axis=0) * turn, axis=0)[: len(paths) + 64]
