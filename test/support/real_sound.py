"""Speech, rumble and machines, through simulated and measured rooms."""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
from helpers import DATA, DISC, RING, nmse, read_audio
from scipy import signal

from sfr_ros.paper.shoebox import ARRAY_IN_ROOM, ROOM_SIZE, room_responses


class Room(NamedTuple):
    """``responses`` is (samples, microphones and then targets)."""

    microphones: np.ndarray
    targets: np.ndarray
    responses: np.ndarray

    def play(self, sound, snr_db=30, seed=0):
        """Return the noisy microphones and the true pressure."""
        audio = signal.fftconvolve(sound[:, None], self.responses, axes=0)[: len(sound)]
        clean, truth = np.hsplit(0.1 * audio / audio.std(), [len(self.microphones)])
        hiss = np.random.default_rng([seed, 7]).standard_normal(clean.shape)
        return clean + clean.std() * 10 ** (-snr_db / 20) * hiss, truth


def source_position(index):
    """A place 0.2 m or more from the walls and 0.7 m from the array, from the room's corner."""
    rng, source = np.random.default_rng([index, 5]), np.array(ARRAY_IN_ROOM)
    while np.linalg.norm(source - ARRAY_IN_ROOM) < 0.7:
        source = rng.uniform(0.2, np.array(ROOM_SIZE) - 0.2)
    return source


@functools.cache
def ring_room(index, rate=8000):
    pytest.importorskip("rir_generator")
    points = np.vstack([RING, DISC[::8]]) + ARRAY_IN_ROOM
    return Room(RING, DISC[::8], room_responses(points, source_position(index), rate))


@functools.cache
def line_room():
    """16 microphones 12 cm apart, and the 45 points between them."""
    image = scipy.io.loadmat(DATA / "line_room" / "BalderRIR.mat", simplify_cells=True)["out"][
        "image"
    ]
    heard = np.arange(20, 81, 4)
    order = [*heard, *np.setdiff1d(np.arange(20, 81), heard)]
    points = np.outer(0.03 * np.array(order), (1, 0, 0))
    return Room(points[:16], points[16:], signal.resample_poly(image[:, order], 32, 45, axis=0))


@functools.cache
def office_line(index):
    """Every third of its 32 microphones, and those between them as targets."""
    data, heard = np.load(DATA / "office_line" / "responses.npz"), np.arange(0, 31, 3)
    between = np.setdiff1d(np.arange(31), heard)
    responses = data["responses"][index][:, [*heard, *between]]
    return Room(data["microphones"][heard], data["microphones"][between], responses)


@functools.cache
def speech(take, rate=8000):
    """Take 0 or 1: one sentence by each of two speakers."""
    files = sorted((DATA / "speech").glob("*.wav"))[take::2]
    return signal.resample_poly(np.concatenate([read_audio(f)[:, 0] for f in files]), rate, 16000)


@functools.cache
def machine_clips():
    """The recordings of real machines, by name, as one channel at 8 kHz."""
    import soundfile

    clips = {}
    for file in sorted((DATA / "machines").glob("*.wav")):
        audio, rate = soundfile.read(file, always_2d=True)
        clips[file.stem] = signal.resample_poly(audio[:, 0], 8000, rate)
    return clips


def rumble(take, rate=8000):
    """Noise that falls by 12 dB an octave above 60 Hz."""
    white = np.random.default_rng([take, 1]).standard_normal(4 * rate)
    return signal.sosfilt(signal.butter(2, 60, fs=rate, output="sos"), white)


def machine(take, rate=8000):
    """Wide-band noise that falls above 500 Hz, with a hum and a whine."""
    rng, time = np.random.default_rng([take, 2]), np.arange(4 * rate) / rate
    hiss = signal.lfilter(*signal.butter(1, 500, fs=rate), rng.standard_normal(len(time)))
    tones = [np.sin(2 * np.pi * (f * time + rng.random())) for f in (49.5, 99, 297, 1830)]
    return hiss / hiss.std() + 0.4 * np.sum(tones, axis=0)


def babble(take, rate=8000):
    """A stand-in for speech that needs no data: voiced bursts with pauses between them."""
    rng, parts = np.random.default_rng([take, 3]), []
    for _ in range(14):
        pitch = np.linspace(*rng.uniform(100, 220, 2), rate // 5)
        voice = signal.sawtooth(2 * np.pi * np.cumsum(pitch) / rate)
        for formant in rng.uniform((300, 900), (800, 2500)):
            voice = voice + 4 * signal.lfilter(*signal.iirpeak(formant, 5, rate), voice)
        parts += [voice * np.hanning(len(voice)), np.zeros(int(rate * rng.uniform(0, 0.2)))]
    return np.concatenate(parts)


def true_error(fir, heard, truth):
    """In dB, over all frequencies and targets."""
    ahead = np.roll(truth, -fir.horizon, axis=0)
    return nmse(fir.stream().process(heard)[400:-200], ahead[400:-200])
