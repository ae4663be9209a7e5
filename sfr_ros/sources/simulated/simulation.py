"""A rig in a simulated field: its noisy microphones, and the truth at any point."""

from functools import cached_property
from typing import Protocol

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.formats.audio import AudioFiles
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.simulated.fields import Field, Sound, diffuse_field
from sfr_ros.sources.simulated.loudspeakers import LATENCY, RINGING, Playing, loudspeaker_responses
from sfr_ros.sources.simulated.room import DRY_SECONDS, Room
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import reach
from sfr_ros.util.levels import REFERENCE_PRESSURE
from sfr_ros.util.settings import parse_band

#: The first upstream microphone of each source is this many metres from it, and each next one as
#: many further as the second says.
_UPSTREAM_METRES = 0.3
_UPSTREAM_SPACING = 0.05
_MOST_SOURCES = 16


class Hearing(Protocol):
    """The clean pressure at some points."""

    def hear(self, first: int, count: int) -> np.ndarray:
        """Return (count, points) in pascals."""


class Listener:
    """The clean pressure at fixed points. Reading on from the last block is cheap."""

    def __init__(
        self, field: Field, points: np.ndarray, body: Propagation | None, gain: float = 1.0
    ) -> None:
        self.points, self.gain = points, gain
        self._field, self.transfer = field, field.transfer(points, body)
        self._start, self._audio = 0, np.zeros((0, len(points)))

    def hear(self, first: int, count: int) -> np.ndarray:
        """Return (count, points) in pascals."""
        if not self._start <= first <= self._start + len(self._audio) - count:
            stop = -(-(first + count) // self._field.hop) * self._field.hop
            self._start, self._audio = first, self._field.render(self.transfer, first, stop - first)
        return self.gain * self._audio[first - self._start :][:count]


class Simulation:
    """The field that a rig's ``simulation.*`` settings describe."""

    def __init__(self, rig: Rig) -> None:
        self.key = self.key_of(rig)
        self._rate = rig.sample_rate
        self._latency = _latency(rig)
        #: Nothing is heard sooner than this many samples, so a closed loop may run so many a turn.
        self.soonest = int(self._latency) - RINGING
        self._room = _room(rig)
        self._field = _field(rig, self._room)
        body = rig.propagation if rig.geometry.body else None
        rig.propagation.check_outside(rig.microphones, "Microphone")
        self._at_targets = body.open_air if body and rig.incident else body
        count = len(rig.microphones)
        self._sensors = Listener(self._field, np.vstack([rig.microphones, _upstream(rig)]), body)
        pressure = REFERENCE_PRESSURE * 10 ** (rig.simulation.level / 20)
        transfer = self._sensors.transfer
        self._sensors.gain = pressure / self._field.level(transfer[:, :count])
        # An upstream microphone's own noise is as far below its sound as the array's is.
        levels = np.full(len(self._sensors.points), pressure)
        for index in range(count, len(levels)):
            levels[index] = self._sensors.gain * self._field.level(transfer[:, [index]])
        self._noise = levels * 10 ** (-rig.simulation.snr_db / 20)
        self._seed = rig.simulation.seed
        self._rig = rig
        self._playing: Playing | None = None
        if rig.geometry.loudspeakers:
            self._playing = self.playing(self._sensors.points, rig.propagation)

    @staticmethod
    def key_of(rig: Rig) -> list[object]:
        """Return the values that determine the simulation. Targets count only through a head."""
        names = [name for name in rig.values if name.startswith("simulation.")]
        names.remove("simulation.tracker_delay")
        names += ["sample_rate", "band", "incident"]
        return [
            rig.microphones.tobytes(),
            rig.propagation,
            rig.loudspeakers.tobytes(),
            rig.targets.tobytes() if rig.simulation.head else None,
            *(rig.values[name] for name in names),
        ]

    def noise(self, first: int, count: int) -> np.ndarray:
        """Return what the microphones and any upstream ones hear with the loudspeakers silent."""
        audio = self._at_sensors(first, count)
        # Seeded by the time, so that a simulation that takes over does not repeat the noise.
        rng = np.random.default_rng([self._seed, 3, first])
        return audio + self._noise * rng.standard_normal(audio.shape)

    def record(self, first: int, count: int, played: np.ndarray | None = None) -> Block:
        """Return the frame for these samples. ``played`` is the drive up to their end."""
        heard = self.noise(first, count)
        if played is None or self._playing is None:
            return self.frame(first, heard, heard[:, :0])
        return self.frame(first, heard + self._playing.hear(first, count, played), played[-count:])

    def frame(self, first: int, heard: np.ndarray, drive: np.ndarray) -> Block:
        """Return the microphones, the drive and any upstream microphones as one block."""
        rig = self._rig
        if not drive.size and not rig.upstream_channels:
            # Joining the parts would add a tenth to what a short block costs mic_array.
            return Block(heard, self._rate, first, positions=self._sensors.points)
        array, upstream = np.hsplit(heard, [len(rig.microphones)])
        speakers = rig.loudspeakers[: drive.shape[1]]
        return Block(
            np.hstack([array, drive, upstream]),
            self._rate,
            first,
            positions=np.vstack([rig.microphones, speakers, np.zeros((upstream.shape[1], 3))]),
            loudspeakers=drive.shape[1],
            upstream=upstream.shape[1],
        )

    @cached_property
    def feedback(self) -> Playing:
        """The loudspeakers' sound at the sensors, from a drive that is ``soonest`` samples old."""
        assert self._playing is not None
        return Playing(self._playing.responses[self.soonest :])

    def playing(self, points: np.ndarray, air: Propagation | None = None) -> Playing:
        """Return the loudspeakers' sound at ``points``, by default as targets hear it."""
        rig, room = self._rig, self._room
        air = air or self._at_targets or rig.propagation
        rig.propagation.check_outside(rig.loudspeakers, "Loudspeaker")
        corner = rig.microphones.mean(axis=0) - rig.simulation.array

        def transfer(source: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
            if room:
                return room.spectra(points, source, corner, air, 2 * (len(frequencies) - 1))
            return air.summed(points, source[None], np.array([1 / (4 * np.pi)]), frequencies)

        seconds = room.seconds if room else DRY_SECONDS
        return Playing(
            loudspeaker_responses(transfer, rig.loudspeakers, self._rate, self._latency, seconds)
        )

    def listener(self, points: np.ndarray) -> Listener:
        """Return the true pressure at ``points``."""
        return Listener(self._field, points, self._at_targets, self._sensors.gain)

    def targets_at(self, sample: float, targets: np.ndarray) -> np.ndarray:
        """Return where the rig's ``targets`` truly are at this sample."""
        return targets

    def at_targets(self, targets: np.ndarray) -> tuple[Hearing, Playing | None]:
        """Return the noise at the rig's ``targets``, and the sound of any loudspeakers there."""
        return self.listener(targets), self.playing(targets) if self._playing else None

    def _at_sensors(self, first: int, count: int) -> np.ndarray:
        return self._sensors.hear(first, count)


def _latency(rig: Rig) -> float:
    samples = rig.simulation.round_trip * rig.sample_rate or LATENCY
    if not RINGING + 2 <= samples <= limits.WINDOW // 2:
        least, most = ((each / rig.sample_rate) for each in (RINGING + 2, limits.WINDOW // 2))
        raise SfrError(
            f"At this sample_rate, simulation.round_trip must be from {least:.2g} to {most:.2g} s."
        )
    return samples


def source_places(rig: Rig) -> np.ndarray:
    """Return the (S, 3) sources, from the room's corner."""
    numbers = rig.simulation.source
    if not numbers or len(numbers) % 3:
        raise SfrError(
            f"simulation.source must be x, y and z of each source, not {len(numbers)} numbers."
        )
    limits.require_at_most(len(numbers) // 3, _MOST_SOURCES, "The number of sources", "Use fewer.")
    return np.reshape(numbers, (-1, 3))


def _room(rig: Rig) -> Room | None:
    settings = rig.simulation
    if settings.field != "room" and settings.rt60:
        raise SfrError("simulation.rt60 needs a room. Set simulation.field to 'room'.")
    if settings.field != "room":
        return None
    size, seat, source = (
        (x, y, z) for x, y, z in (settings.room, settings.array, source_places(rig)[0].tolist())
    )
    return Room(size, settings.rt60, seat, source, rig.speed_of_sound, rig.sample_rate)


def _upstream(rig: Rig) -> np.ndarray:
    """Return the upstream microphones: by each source in turn, on its way to the array."""
    count = len(rig.upstream_channels)
    if not count:
        return np.zeros((0, 3))
    if rig.simulation.field != "room":
        raise SfrError("Upstream sensors need a source. Set simulation.field to 'room'.")
    sources = source_places(rig)
    rounds, own = np.divmod(np.arange(count), len(sources))
    to_source = sources[own] - rig.simulation.array
    metres = _UPSTREAM_METRES + _UPSTREAM_SPACING * rounds
    distance = np.linalg.norm(to_source, axis=1)
    if (metres >= distance).any():
        raise SfrError("simulation.source is too near the array for upstream sensors. Move it.")
    return rig.microphones.mean(axis=0) + (1 - metres / distance)[:, None] * to_source


def _room_field(rig: Rig, sound: Sound, room: Room) -> Field:
    corner = rig.microphones.mean(axis=0) - rig.simulation.array
    places = corner + source_places(rig)

    def paths(points: np.ndarray, frequencies: np.ndarray, body: Propagation | None) -> np.ndarray:
        air, length = body or rig.propagation, field.length
        bins = np.rint(frequencies * length / rig.sample_rate).astype(int)
        return np.stack(
            [room.spectra(points, x, corner, air, length)[bins] for x in places], axis=2
        )

    field = Field(sound, len(places), paths, room.seconds)
    return field


def _field(rig: Rig, room: Room | None) -> Field:
    rate, speed = rig.sample_rate, rig.speed_of_sound
    band = parse_band(rig.band, rate)
    sound = Sound(rate, band, rig.simulation.signal, rig.simulation.seed)
    if rig.simulation.file:
        band = 0.0, 0.49 * rate
        sound = Sound(rate, band, "file", recording=read_mono(rig.simulation.file, rate))
    centre = rig.microphones.mean(axis=0)
    if room:
        return _room_field(rig, sound, room)
    if sound.signal in ("fan", "machine"):
        raise SfrError(f"A {sound.signal} is one source. Set simulation.field to 'room'.")
    # As few sources as make the field diffuse across the array, so that it renders in real time.
    extent = reach(rig.microphones, centre)
    sources = int(np.clip((4 * np.pi * rig.band[1] / speed * extent) ** 2 / 2, 64, 1000))
    return diffuse_field(sound, centre, sources, max(5.0, 4 * extent), speed)


def read_mono(path: str, rate: float) -> np.ndarray:
    """Return the sound of ``simulation.file`` at this rate."""
    files, parts = AudioFiles([path]), []
    for block in files.blocks(2**16):
        limits.require_at_most(block.end, 2**24, f"The length of {path}", "Cut it shorter.")
        parts.append(block.audio)
    audio = np.concatenate(parts)
    if audio.shape[1] != 1 or not 0 < np.ptp(audio) < np.inf:
        raise SfrError(f"simulation.file must be one channel of sound, and {path} is not.")
    # It plays in a loop, so resampling it as one period is exact.
    count = max(round(len(audio) * rate / files.sample_rate), 2)
    return np.fft.irfft(np.fft.rfft(audio[:, 0] - audio.mean()), count)
