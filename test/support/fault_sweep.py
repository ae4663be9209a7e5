"""Seeded broadband loops on random rigs in reverberant rooms, with every fault in turn."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from broadband import Setup, quieter
from compiled_loop import CompiledLoop
from random_rigs import delayed, direction, hum
from real_sound import babble
from scipy import signal

import sfr_ros
from sfr_ros.anc.design.guarded_faults import Readings
from sfr_ros.anc.formats.controller_file import decode_controller
from sfr_ros.anc.runtime.controller import (
    FILE_FILTERS,
    FILE_POSITIONS,
    encode_controller,
)
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.util.archive import pack, unpack
from sfr_ros.util.levels import a_weighting
from sfr_ros.util.spectra import band_power

RATE = 8000
LEARNED = 6 * RATE
#: A run lasts this long, and its fault comes at the second sample. A few come from the start.
PLAYED, FAULT_AT = 4 * RATE, 10400
#: The true paths last this long. The measured ones lack the second half, and their gains are off.
PATH_LAGS, PATH_ERROR = 1536, 0.03
SENSOR_GAINS = {"dies": 0, "halved": 0.5, "doubled": 2, "inverted": -1}
_OVERSAMPLING = 8


class Shoebox(NamedTuple):
    """Positions are from its corner."""

    size: np.ndarray
    rt60: float

    def responses(self, points, source):
        """(lags, points), by image sources."""
        seconds = 0.05 + 0.6 * self.rt60
        reach = (343 * seconds // self.size + 1).astype(int)
        steps = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reach)), -1).reshape(-1, 3)
        images = steps * self.size + np.where(steps % 2, self.size - source, source)
        near = np.linalg.norm(images - points[0], axis=1) < 343 * seconds
        images, orders = images[near], np.abs(steps[near]).sum(axis=1)
        gains = (-self._reflection(np.linalg.norm(images - points[0], axis=1), orders)) ** orders
        fine = np.zeros((round(_OVERSAMPLING * RATE * (seconds + 0.03)), len(points)))
        for column, point in zip(fine.T, points, strict=True):
            metres = np.linalg.norm(images - point, axis=1)
            lags = np.round(metres / 343 * RATE * _OVERSAMPLING).astype(int)
            column += np.bincount(lags, gains / metres, len(fine))[: len(fine)]
        # A causal filter, so that nothing is heard before it has arrived.
        lowpass = signal.butter(6, 3400, fs=_OVERSAMPLING * RATE, output="sos")
        return _OVERSAMPLING * signal.sosfilt(lowpass, fine, axis=0)[::_OVERSAMPLING]

    def _reflection(self, metres, orders):
        """The walls' coefficient at which the images' energy decays as the RT60 says."""
        bins = (metres / 343 / 0.01).astype(int)

        def decay(reflection):
            energy = np.bincount(bins, reflection ** (2 * orders) / metres**2)[2:-1]
            return -np.polyfit(0.01 * np.arange(len(energy)), 10 * np.log10(energy + 1e-40), 1)[0]

        return min(np.arange(0.2, 0.98, 0.02), key=lambda each: abs(decay(each) - 60 / self.rt60))


def machine_sound(rng, samples):
    """A roar, a drone, a hum over hiss or a rattle."""
    white = rng.standard_normal(samples)
    roar = signal.lfilter(*signal.butter(1, rng.uniform(200, 1200), fs=RATE), white)
    kind = rng.integers(4)
    if kind == 1:
        return signal.lfilter([1], [1, -rng.uniform(1.8, 1.9), 0.93], white)
    if kind == 2:
        tones = hum(rng, rng.uniform(80, 220) * np.arange(1, 5), samples // RATE)
        return tones / tones.std() + rng.uniform(0.1, 0.7) * roar / roar.std()
    turn = 2 * np.pi * rng.uniform(8, 30) * np.arange(samples) / RATE
    return roar * (1 + 0.6 * np.sin(turn) * (kind == 3))


class Rig:
    """1 to 12 microphones, 1 to 4 loudspeakers, 0 to 3 upstream sensors and two ears."""

    def __init__(self, seed, window=256):
        rng = self.rng = np.random.default_rng([seed, 28])
        count, upstream = (1, 2, 3, 4, 6, 8, 12)[seed % 7], seed % 4
        self.room = Shoebox(rng.uniform((4, 3.5, 2.4), (7, 5.5, 3)), rng.uniform(0.1, 0.6))
        self.seat = self.room.size * rng.uniform((0.2, 0.3, 0.4), (0.35, 0.7, 0.5))
        ears = np.array([[0, 0.09, 0], [0, -0.09, 0]])[: 1 if count == 1 else 2]
        around = direction(rng, count) * rng.uniform(0.03, 0.1, (count, 1))
        microphones = ears[np.arange(count) % len(ears)] + around
        speakers = self._loudspeakers(rng.integers(1, 5), ears, microphones)
        parts = self._far_place() + rng.uniform(-0.2, 0.2, (max(upstream, 1), 3))
        near = parts[:upstream] + 0.3 * direction(rng, 3)[:upstream]
        self.points = np.vstack([microphones + self.seat, near, ears + self.seat])

        self.round_trip = int(rng.integers(8, 73))
        paths = np.pad(
            self._responses(speakers + self.seat), ((self.round_trip, 0), (0, 0), (0, 0))
        )
        bass = signal.butter(2, rng.uniform(40, 120), "high", fs=RATE)
        paths = rng.uniform(0.2, 1) * signal.lfilter(*bass, paths, axis=0)[:PATH_LAGS]
        self.setup = Setup(self._responses(parts), paths, count, len(ears))
        lead_in = RATE
        sounds = [machine_sound(rng, lead_in + LEARNED + 8 * RATE) for _ in parts]
        audio = self.setup.play(*sounds, seed=seed)[lead_in:]
        # The machine is 12 dB louder from 0.6 to 1.6 s of a run, and from 2.8 to 3.8 s.
        seconds = (np.arange(len(sounds[0])) - lead_in - LEARNED) / RATE
        load = np.where((abs(seconds - 1.1) < 0.5) | (abs(seconds - 3.3) < 0.5), 3.0, 0.0)
        steady, more = (
            convolve(self.setup.noise, np.column_stack([x * each / each.std() for each in sounds]))
            for x in (1, load)
        )
        self.bursts = (0.05 * more / steady[:, :count].std())[lead_in + LEARNED :][:PLAYED]
        learned = self.learned = audio[:LEARNED]
        self.audio = audio[LEARNED:]

        sensors = self.setup.sensors
        known = paths[: PATH_LAGS // 2, :sensors]
        known = known * (1 + PATH_ERROR * rng.standard_normal(known.shape[1:]))
        fir = sfr_ros.design(microphones, ears, loudspeakers=speakers, paths=known[:, :count])
        self.filter = fir
        others = (learned[:, count:sensors], known[:, count:]) if upstream else ()
        self.design = partial(
            sfr_ros.design_controller,
            fir,
            learned[:, :count],
            *others,
            window=window,
            motion=(0, 0),
        )

    @cached_property
    def controller(self):
        return self.design()

    def __str__(self):
        _, loudspeakers, sensors = self.controller.taps.shape
        return (
            f"{self.setup.microphones} microphones, {sensors - self.setup.microphones} upstream, "
            f"{loudspeakers} loudspeakers, {self.round_trip / 8:.1f} ms, "
            f"RT60 {self.room.rt60:.2f} s"
        )

    def _loudspeakers(self, count, ears, microphones):
        while True:
            places = direction(self.rng, count) * self.rng.uniform(0.1, 0.3, (count, 1))
            places += ears[np.arange(count) % len(ears)]
            others = np.vstack([microphones, ears])
            if np.linalg.norm(places[:, None] - others, axis=2).min() > 0.06:
                return places

    def _far_place(self):
        while True:
            place = self.rng.uniform(0.6, self.room.size - 0.6)
            if np.linalg.norm(place - self.seat) > 2:
                return place

    def _responses(self, sources):
        return np.stack([self.room.responses(self.points, each) for each in sources], axis=2)

    def sound_from(self, place, sound, level):
        """At every point, ``level`` times as strong as the machine at the microphones."""
        responses = self.room.responses(self.points, place)
        heard = signal.fftconvolve(sound[:, None], responses, axes=0)[: len(sound)]
        return 0.05 * level * heard / heard[:, : self.setup.microphones].std()


def as_version_1(rig):
    """The rig's controller as version 1 had it: with no ceiling, and no regard for faults."""
    with mock.patch.object(Readings, "seconds", lambda *_: np.full((1, 1), 1e-9)):
        controller = rig.design()
    noise = rig.learned[:, : rig.setup.sensors]
    drive = convolve(controller.taps, noise).var(axis=0).sum()
    array = band_power(noise[:, : rig.setup.microphones], RATE, controller.band).sum()
    with unpack(encode_controller(controller), "controller", 4) as (header, arrays):
        header = {name: header[name] for name in ("sample_rate", "band", "limit")}
        names = *FILE_FILTERS, *FILE_POSITIONS, "expected_attenuation_db"
        kept = {name: arrays[name] for name in names}
    header["howl_ratio"] = 16 * drive / array
    return decode_controller(pack("controller", 1, header, kept))


class Fault(NamedTuple):
    """From ``start`` on: what is added to the sound, what becomes of the paths, and each gain.

    ``reported`` is what a tracker says throughout. ``before`` is added to the sound from the first
    sample on. ``warming`` is what a thermometer says at ``start``.
    """

    kind: str
    detail: str
    added: np.ndarray | None = None
    paths: Callable[[np.ndarray], np.ndarray] | None = None
    gains: np.ndarray | None = None
    start: int = FAULT_AT
    reported: np.ndarray | None = None
    before: np.ndarray | None = None
    warming: float | None = None


def sensor_faults(rig):
    sensors = np.arange(rig.setup.sensors)
    for sensor, (name, gain) in itertools.product(sensors, SENSOR_GAINS.items()):
        start = FAULT_AT * (rig.rng.random() > 0.2)
        gains = np.where(sensors == sensor, gain, 1)
        yield Fault(f"a sensor {name}", f"sensor {sensor}", gains=gains, start=start)


def loudspeaker_faults(rig):
    count = rig.setup.paths.shape[2]
    for chosen in np.unique([np.arange(count) == rig.rng.integers(count), [True] * count], axis=0):
        late = partial(delayed_long, chosen=chosen, samples=rig.rng.uniform(4, 40))
        gains = {"inverted": -1, "unplugged": 0, "12 dB louder": 4}
        broken = {name: partial(np.multiply, np.where(chosen, g, 1)) for name, g in gains.items()}
        for name, wrong in (*broken.items(), ("late", late)):
            start = FAULT_AT * (rig.rng.random() > 0.2)
            yield Fault("a loudspeaker's fault", f"{name}, {chosen}", paths=wrong, start=start)
    if count > 1:
        yield Fault("a loudspeaker's fault", "swapped", paths=swapped)


def swapped(paths):
    return np.roll(paths, 1, axis=2)


def delayed_long(paths, chosen, samples):
    head = delayed(paths[:512], samples % 1)[:512]
    late = np.pad(np.vstack([head, paths[512:]]), ((int(samples), 0), (0, 0), (0, 0)))
    return np.where(chosen, late[: len(paths)], paths)


def some_speech(rng):
    return babble(int(rng.integers(100)))[: PLAYED - FAULT_AT]


def sounds_at_sensors(rig, voice):
    """A tap and speech that only one sensor hears."""
    rng, setup = rig.rng, rig.setup
    tap = rng.standard_normal(400) * np.exp(-np.arange(400) / 80)
    for sensor in sorted({int(rng.integers(setup.microphones)), setup.sensors - 1}):
        only = rig.audio.std(axis=0) * (np.arange(rig.audio.shape[1]) == sensor)
        for db in (30, 50):
            added = np.outer(10 ** (db / 20) * tap / np.abs(tap).max(), only)
            yield Fault("a tap", f"{db} dB at sensor {sensor}", added)
        for db in (3, 15):
            added = np.outer(10 ** (db / 20) * voice / voice.std(), only)
            yield Fault("speech at a sensor", f"{db} dB at sensor {sensor}", added)


def other_sounds(rig):
    rng, count = rig.rng, PLAYED - FAULT_AT
    voice = some_speech(rng)
    yield from sounds_at_sensors(rig, voice)
    for level in (1, 5):
        added = rig.sound_from(rig.seat + (0.12, 0, -0.06), voice, level)
        yield Fault("speech in the seat", f"{level} times", added)
    for level in (1, 3):
        added = rig.sound_from(rig._far_place(), machine_sound(rng, 3 * RATE)[:count], level)
        yield Fault("a second machine", f"{level} times", added)


def knocks(rig):
    """A knock on the array's frame, which every microphone hears and no ear does."""
    knock = rig.rng.standard_normal(400) * np.exp(-np.arange(400) / 80)
    microphones = rig.audio.std(axis=0) * (np.arange(len(rig.points)) < rig.setup.microphones)
    added = np.outer(10 ** (30 / 20) * knock / np.abs(knock).max(), microphones)
    yield Fault("a knock on the frame", "", added)


def wrong_thermometers():
    return [Fault("a wrong `sfr_warm`", f"{each} K", warming=each) for each in (-30, -10, 8, 30)]


def under_load(rig, faults):
    """Some of these faults during a burst of 12 dB, after one, and while a person talks."""
    faults = [each for each in faults if each.start]
    voice = rig.sound_from(rig.seat + (0.12, 0, -0.06), np.resize(babble(1), PLAYED), 3)
    voice[: RATE // 2] = 0
    for index in rig.rng.permutation(len(faults))[:4]:
        fault = faults[index]._replace(detail=" ".join(faults[index][:2]))
        yield fault._replace(kind="a fault during a burst", before=rig.bursts, start=24800)
        yield fault._replace(kind="a fault after a burst", before=rig.bursts, start=16000)
        yield fault._replace(kind="a fault during speech", before=voice, start=15000)


def all_faults(rig):
    sensors, loudspeakers = [*sensor_faults(rig)], [*loudspeaker_faults(rig)]
    faults = [*sensors, *loudspeakers, *other_sounds(rig), *knocks(rig), *wrong_thermometers()]
    return [*faults, *under_load(rig, sensors[::5] + loudspeakers)]


def louder(ears, before):
    """The dB by which the worst 100 ms and the worst second are louder, flat or A-weighted."""
    both = np.stack([ears, before])
    weights = np.sqrt(a_weighting(np.fft.rfftfreq(len(ears), 1 / RATE)))[:, None]
    weighted = np.fft.irfft(np.fft.rfft(both, axis=1) * weights, len(ears), axis=1)
    energy = np.cumsum(np.stack([both, weighted]) ** 2, axis=2)
    spans = [energy[:, :, n::40] - energy[:, :, :-n:40] for n in (RATE // 10, RATE)]
    return tuple(float(10 * np.log10((each[:, 0] / each[:, 1]).max())) for each in spans)


def audio_with(rig, fault):
    """The noise of a run, and whatever sound the fault adds."""
    audio = rig.audio[:PLAYED].copy()
    if fault.before is not None:
        audio += fault.before
    if fault.added is not None:
        audio[fault.start :][: len(fault.added)] += fault.added
    return audio


def run_fault(rig, loop, fault):
    """Return what ``louder`` does."""
    audio = audio_with(rig, fault)
    ears = loop.run(rig.setup, audio, fault.paths, fault.start, fault.gains, warming=fault.warming)[
        0
    ]
    return louder(ears, audio[:, rig.setup.sensors :])


def unguarded_quiet(controller, setup, audio, start):
    """The dB from ``start`` on of the controller's filter alone, with no guard and no ceiling."""

    def through(taps, sound):
        return signal.fftconvolve(sound[:, None], taps, axes=0)[: len(sound)].sum(axis=2)

    sensors, drive = setup.sensors, np.zeros((len(audio), setup.paths.shape[2]))
    # The drive that the measured paths miss comes back, and a few rounds settle that.
    for _ in range(4):
        heard = audio + through(setup.paths, drive)
        noise = heard[:, :sensors] - through(controller.loop.feedback, drive)
        drive = through(controller.taps, noise)
    ears = (audio + through(setup.paths, drive))[start:, sensors:]
    return quieter(ears, audio[start:, sensors:])


class Health(NamedTuple):
    """With no fault: the dB of quiet, the dB lost to the guard and the ceiling, and the mutes."""

    quiet: float
    loss: float
    muted_share: float
    latched: bool


def run_healthy(controller, setup, audio, loop):
    ears, _, mode = loop.run(setup, audio)
    quiet = quieter(ears[RATE:], audio[RATE:, setup.sensors :])
    loss = unguarded_quiet(controller, setup, audio, RATE) - quiet
    return Health(quiet, loss, float(np.mean(mode[RATE:] > 0)), mode[-1] == 2)


def seconds_to_recover(rig, controller, folder, db=15):
    """From when the machine gets louder, until every half second is within 1 dB of its quiet."""
    # The limit is put out of the way, since some rigs' loudspeakers are too weak for that.
    unlimited = replace(controller, loop=controller.loop._replace(limit=100.0))
    loop, usual = CompiledLoop(unlimited, folder, "-O3"), rig.audio
    factor = np.where(np.arange(len(usual)) < FAULT_AT, 1, 10 ** (db / 20))[:, None]
    short = []
    runs = [
        (loop.run(rig.setup, each)[0], each[:, -rig.setup.ears :])
        for each in (usual, factor * usual)
    ]
    for n in range(FAULT_AT, len(usual) - RATE // 2, RATE // 10):
        then, now = (quieter(*(each[n : n + RATE // 2] for each in run)) for run in runs)
        short.append(now < then - 1)
    return 0.1 * (np.flatnonzero(short)[-1] + 1) if any(short) else 0.0
