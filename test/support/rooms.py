"""A machine of three parts around the headrest, in rooms as people have them."""

import numpy as np
from broadband import Setup
from helpers import DATA, ROOT, write_audio
from scipy import signal

from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.moving_head import simulate

#: The size and the RT60 of each.
ROOMS = {"living room": ((5, 4, 2.6), 0.4), "workshop": ((7, 5.5, 3), 0.7)}


def room_rig(name, seed):
    """The parts lie within 0.5 m of one another, 2 to 3 m from a head that is fixed."""
    size, rt60 = ROOMS[name]
    rig = read_rig(ROOT / "config" / "living_room.yaml")
    rng, centre = np.random.default_rng([seed, 29]), np.array(rig.simulation.array)
    while not 2.2 < np.linalg.norm(centre - rig.simulation.array) < 2.8:
        centre = rng.uniform(0.5, np.array(size) - 0.5)
    ways = rng.standard_normal((3, 3))
    parts = centre + 0.25 * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    values = {"room": size, "rt60": rt60, "source": parts.ravel(), "seed": seed}
    return rig.changed(
        {
            "paths": "",
            "geometry.motion": (0, 0),
            **{f"simulation.{k}": v for k, v in values.items()},
        }
    )


def in_air(rig, kelvin, start, seconds):
    """The paths, and these seconds of the noise at the sensors and the ears, in warmer air."""
    simulation = simulate(rig.changed({"simulation.warming": kelvin}))
    paths = np.hstack([simulation._playing.responses, simulation.playing(rig.targets).responses])
    span = round(8000 * start), round(8000 * seconds)
    noise = np.c_[simulation.noise(*span), simulation.listener(rig.targets).hear(*span)]
    return Setup(None, paths, len(rig.microphones)), noise


def with_spectrum_of(clip, rig, folder, seconds=60):
    """The rig whose machine plays noise with this clip's spectrum, which is too short for three."""
    hertz, power = signal.welch(clip, 8000, nperseg=4096)
    white = np.fft.rfft(np.random.default_rng(rig.simulation.seed).standard_normal(8000 * seconds))
    sound = np.fft.irfft(white * np.sqrt(np.interp(np.arange(len(white)) / seconds, hertz, power)))
    path = write_audio(folder / "machine.wav", sound[:, None] / np.abs(sound).max())
    return rig.changed({"simulation.file": str(path)})


def with_head(name, rig, folder, start=0):
    """The rig whose head moves as in a file of real movement, from this many seconds on."""
    table = np.loadtxt(DATA / "head_motion" / f"{name}.csv", delimiter=",", skiprows=1)
    np.savetxt(folder / f"{name}.csv", table[table[:, 0] >= start], delimiter=",")
    values = {"simulation.head": str(folder / f"{name}.csv"), "simulation.tracker_delay": 0.033}
    return rig.changed({**values, "geometry.motion": (0.05, 45)})


def weak_sensors(seed=0, seconds=13):
    """As in a car: 16 sources, a sensor on each of 12, and one on nothing.

    Return the noise at two targets, and the sensors.
    """
    rng = np.random.default_rng([seed, 30])
    band = signal.butter(4, [70, 1000], "band", fs=8000, output="sos")
    sources = 0.2 * signal.sosfilt(band, rng.standard_normal((8000 * seconds, 17)), axis=0)
    ways = rng.standard_normal((80, 2, 16)) * np.exp(-np.arange(80) / 20)[:, None, None] / 100
    ways = np.pad(ways, ((40, 0), (0, 0), (0, 0)))
    heard = signal.fftconvolve(sources[:, None, :16], ways, axes=0).sum(axis=2)[: len(sources)]
    sensors = sources[:, [*range(12), 16]]
    return heard, sensors + 0.3 * sensors.std() * rng.standard_normal(sensors.shape)


def car(seed=0, seconds=30):
    """Road noise: mostly below 70 Hz, and 18 dB down at 120 Hz. 18 accelerometers explain 4 dB.

    Return the noise at two ears, and the accelerometers.
    """
    rng = np.random.default_rng([seed, 40])
    white = rng.standard_normal((8000 * seconds, 31))
    rumble, rest = (signal.butter(order, 70, fs=8000, output="sos") for order in (4, 1))
    sources = signal.sosfilt(rumble, white, axis=0) + 0.1 * signal.sosfilt(rest, white, axis=0)
    sources = signal.sosfilt(signal.butter(2, 20, "high", fs=8000, output="sos"), sources, axis=0)
    ways = rng.standard_normal((320, 2, 31)) * np.exp(-np.arange(320) / 80)[:, None, None]
    # At these frequencies the ears hear nearly the same.
    ways[:, 1] = ways[:, 0] + 0.3 * ways[:, 1]
    ways = np.pad(ways, ((80, 0), (0, 0), (0, 0)))
    heard = signal.fftconvolve(sources[:, None], ways, axes=0).sum(axis=2)[: len(sources)]
    sensors = sources[:, :18] @ (np.eye(18) + 0.2 * rng.standard_normal((18, 18)))
    return tuple(
        0.05 * (each / each.std() + 0.01 * rng.standard_normal(each.shape))
        for each in (heard, sensors)
    )
