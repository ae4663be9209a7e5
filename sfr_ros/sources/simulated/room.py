"""A shoebox room by image sources, with any body in it.

The nearest image sources are taken one by one. The others are sorted into a few directions, so
each meets the body as a plane wave.
"""

import functools
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.sphere import FAR_METRES
from sfr_ros.util import limits
from sfr_ros.util.calls import Point
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import fast_length
from sfr_ros.util.geometry import distances, fibonacci_sphere

#: With no reverberation time given, the walls are the paper's, and responses last this long.
DRY_REFLECTION = 0.5
DRY_SECONDS = 0.128
#: In those walls, images of more reflections than this hold under 0.1% of the power.
_DRY_ORDER = 7
_NEAR_IMAGES = 150
_DIRECTIONS = 160
_MOST_IMAGES = 2**22
#: Responses last this share of the reverberation time, and this many seconds more.
_HEARD_SHARE = 0.85
_SPARE_SECONDS = 0.05
#: The decay is fitted between these levels of Schroeder's curve, in dB, as for a T30.
_FITTED_DB = (-35.0, -5.0)
_BIN_SECONDS = 0.002
#: A fractional delay rings for this many samples before it arrives, given this roll-off in cycles.
_RINGING = 32
_ROLL_OFF = (0.4, 0.5)


class Images(NamedTuple):
    """The (N, 3) places from the corner and (N,) gains, and any far ones as (directions, lags)."""

    places: np.ndarray
    gains: np.ndarray
    trains: np.ndarray


class Room(NamedTuple):
    """Places are in metres from its corner.

    Attributes:
        size: of the room.
        rt60: in seconds, as it is heard at ``seat`` from ``source``. 0 is ``DRY_REFLECTION``.
        seat: where the array is.
        source: of the noise.
        speed: of sound.
        sample_rate: in Hz.
    """

    size: Point
    rt60: float
    seat: Point
    source: Point
    speed: float
    sample_rate: float

    @property
    def seconds(self) -> float:
        """How long its responses last."""
        crossing = float(np.linalg.norm(self.size)) / self.speed
        return _HEARD_SHARE * self.rt60 + _SPARE_SECONDS + crossing if self.rt60 else DRY_SECONDS

    def images(self, source: np.ndarray) -> Images:
        """Return those of a source at this place from the corner."""
        x, y, z = source.tolist()
        return _images(self, (x, y, z))

    def spectra(
        self,
        points: np.ndarray,
        source: np.ndarray,
        corner: np.ndarray,
        air: Propagation,
        length: int,
    ) -> np.ndarray:
        """Return the (F, points) spectra of the responses, cut to ``length`` samples.

        Positions are in the rig's frame, where the room starts at ``corner``. A source gives 1/4π
        at 1 m in open air.
        """
        check_within(points - corner, source - corner, self.size)
        images = self.images(source - corner)
        seat = corner + self.seat
        responses = self._near(points, images, corner, air)
        if images.trains.any():
            near, responses = responses, self._far(points, images.trains, seat, air)
            responses[: len(near)] += near[: len(responses)]
        cycles = np.fft.rfftfreq(length)
        early = np.exp(2j * np.pi * cycles * _RINGING)
        filtered = early * image_high_pass(cycles * self.sample_rate, self.sample_rate)
        return np.fft.rfft(responses[:length], length, axis=0) * filtered[:, None]

    def _near(
        self, points: np.ndarray, images: Images, corner: np.ndarray, air: Propagation
    ) -> np.ndarray:
        furthest = np.linalg.norm(images.places - self.seat, axis=1).max()
        lags = self._lags(furthest + np.linalg.norm(self.size))
        hertz = np.fft.rfftfreq(lags, 1 / self.sample_rate)
        spectra = air.summed(points, corner + images.places, images.gains, hertz)
        return np.fft.irfft(spectra * _band_limit(lags, _RINGING)[:, None], lags, axis=0)

    def _far(
        self, points: np.ndarray, trains: np.ndarray, seat: np.ndarray, air: Propagation
    ) -> np.ndarray:
        lags = self._lags(2 * np.linalg.norm(points - seat, axis=1).max())
        hertz = np.fft.rfftfreq(lags, 1 / self.sample_rate)
        places = seat + FAR_METRES * fibonacci_sphere(_DIRECTIONS)
        waves = air.spectra(points, places, hertz, complex, rough=False)
        at_seat = FAR_METRES * np.exp(2j * np.pi * hertz * FAR_METRES / self.speed)
        centred = at_seat * _band_limit(lags, lags // 2)
        short = np.fft.irfft(waves * centred[:, None, None], lags, axis=0)
        length = fast_length(trains.shape[1] + lags)
        total = np.zeros((len(points), length // 2 + 1), complex)
        for wave, train in zip(short.T, trains, strict=True):
            total += np.fft.rfft(wave, length) * np.fft.rfft(train, length)
        return np.fft.irfft(total, length).T[lags // 2 - _RINGING :].copy()

    def _lags(self, metres: np.floating | float) -> int:
        return 2 * fast_length(
            round(float(metres) / self.speed * self.sample_rate / 2) + 2 * _RINGING
        )


def plane_waves(
    images: list[Images],
    sources: np.ndarray,
    seat: np.ndarray,
    sample_rate: float,
    speed: float,
    length: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (Q, 3) directions, and the (F, Q, sources) spectrum that arrives from each.

    Every image counts as a plane wave at the seat. The direct sound keeps its own direction.
    """
    direct = (sources - seat) / np.linalg.norm(sources - seat, axis=1, keepdims=True)
    directions = np.vstack([fibonacci_sphere(_DIRECTIONS), direct])
    spectra = []
    for places, gains, far in images:
        trains = _trains(places - seat, gains, directions, sample_rate / speed, length)
        trains[: far.shape[0], : far.shape[1]] += far[:, :length]
        spectra.append(np.fft.rfft(trains))
    hertz = np.fft.rfftfreq(length, 1 / sample_rate)
    filtered = _band_limit(length, 0) * image_high_pass(hertz, sample_rate)
    return directions, (np.array(spectra) * filtered).T


def image_high_pass(frequencies: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return Allen and Berkley's high-pass at 100 Hz."""
    turn, z = 2 * np.pi * 100 / sample_rate, np.exp(2j * np.pi * frequencies / sample_rate)
    pole = np.exp(-turn + 1j * turn)
    return (z - 1) * (z - abs(pole)) / (z - pole) / (z - np.conj(pole))


def check_within(points: np.ndarray, source: np.ndarray, size: tuple[float, ...]) -> None:
    """Refuse positions, from the corner, that the room cannot have."""
    for name, positions in (("source", source[None]), ("rig", points)):
        if (positions < 0).any() or (positions > size).any():
            raise SfrError(f"The {name} lies outside the simulated room of {list(size)} m.")
    if distances(points, source[None]).min() < 0.01:
        raise SfrError("The simulated source lies on a microphone or a target. Move it.")


def _band_limit(lags: int, delay: int) -> np.ndarray:
    cycles = np.fft.rfftfreq(lags)
    falling = np.interp(cycles, _ROLL_OFF, (0, np.pi / 2))
    return np.cos(falling) ** 2 * np.exp(-2j * np.pi * cycles * delay)


def _lattice(room: Room, source: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each image's place, its distance from the seat and its reflections, nearest first."""
    size, reach = np.array(room.size), room.speed * room.seconds
    counts = (reach // size + 1).astype(int) if room.rt60 else np.full(3, _DRY_ORDER)
    what = "The number of image sources"
    fix = "Lower simulation.rt60, or enlarge simulation.room."
    limits.require_at_most(int(np.prod(2.0 * counts + 1)), _MOST_IMAGES, what, fix)
    axes = (np.arange(-count, count + 1, dtype=np.int16) for count in counts)
    steps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    places = steps * size + np.where(steps % 2, size - source, source)
    metres = np.linalg.norm(places - room.seat, axis=1)
    orders = np.abs(steps).sum(axis=1)
    heard = np.flatnonzero(metres < reach if room.rt60 else orders <= _DRY_ORDER)
    heard = heard[np.argsort(metres[heard], kind="stable")]
    return places[heard], metres[heard], orders[heard]


@functools.lru_cache(maxsize=4)
def _reflection(room: Room) -> float:
    """Return the walls' coefficient. A shoebox decays more slowly than Eyring's formula says."""
    if not room.rt60:
        return DRY_REFLECTION
    _, metres, orders = _lattice(room, room.source)
    bins = ((metres - metres[0]) / room.speed / _BIN_SECONDS).astype(int)
    low, high = 0.0, 1.0
    for _ in range(14):
        middle = (low + high) / 2
        energy = np.bincount(
            bins, (middle ** (2 * np.arange(orders.max() + 1)))[orders] / metres**2
        )
        left = 10 * np.log10(np.cumsum(energy[::-1])[::-1] / energy.sum() + 1e-30)
        fitted = np.flatnonzero((left > _FITTED_DB[0]) & (left < _FITTED_DB[1]))
        slope = (
            np.polyfit(fitted * _BIN_SECONDS, left[fitted], 1)[0] if len(fitted) > 1 else -np.inf
        )
        low, high = (middle, high) if -slope * room.rt60 > 60 else (low, middle)
    return (low + high) / 2


@functools.lru_cache(maxsize=16)
def _images(room: Room, source: Point) -> Images:
    places, metres, orders = _lattice(room, source)
    gains = _reflection(room) ** orders / (4 * np.pi)
    count = _NEAR_IMAGES if room.rt60 else len(gains)
    near, far = slice(count), slice(count, None)
    lags = round(room.seconds * room.sample_rate) + 1
    # Thousands of echoes of one sign would add up to a thump that no real room has.
    signs = np.random.default_rng(0).choice([-1, 1], len(gains[far]))
    directions = fibonacci_sphere(_DIRECTIONS)
    rate = room.sample_rate / room.speed
    trains = _trains(places[far] - room.seat, signs * gains[far], directions, rate, lags)
    return Images(places[near], gains[near], trains)


def _trains(
    offsets: np.ndarray, gains: np.ndarray, directions: np.ndarray, per_metre: float, lags: int
) -> np.ndarray:
    """Return the (directions, lags) arrivals of images, given the samples ``per_metre``."""
    metres, ways = np.linalg.norm(offsets, axis=1), directions.T.astype(np.float32)
    parts = np.array_split(offsets.astype(np.float32), len(offsets) // 2**14 + 1)
    nearest = np.concatenate([np.argmax(part @ ways, axis=1) for part in parts])
    arrivals = np.rint(metres * per_metre).astype(int)
    heard = arrivals < lags
    slots = (nearest * lags + arrivals)[heard]
    return np.bincount(slots, (gains / metres)[heard], len(directions) * lags).reshape(-1, lags)
