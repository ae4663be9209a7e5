"""A shoebox room, by image sources."""

import itertools
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import distances
from sfr_ros.util.optional import pip_install, require

#: The paper's room, in metres, its walls' reflection coefficient and the array's place in it.
ROOM_SIZE = (3.0, 4.0, 2.5)
ROOM_REFLECTION = 0.5
ARRAY_IN_ROOM = (1.5, 1.3, 1.2)
ROOM_SECONDS = 0.128
#: With a body, images of up to this many reflections count. The rest hold under 0.1% of the power.
_BODY_ORDER = 7


class Images(NamedTuple):
    """The (N, 3) places from the corner and (N,) gains, and any far ones as (directions, lags)."""

    places: np.ndarray
    gains: np.ndarray
    trains: np.ndarray


def room_responses(
    points: np.ndarray,
    source: np.ndarray,
    sample_rate: float,
    size: tuple[float, ...] = ROOM_SIZE,
    reflection: float = ROOM_REFLECTION,
    speed: float = 343.0,
) -> np.ndarray:
    """Return image-source responses, shape (samples, points). Positions are from a corner."""
    generator = require("rir_generator", "The room simulation", pip_install("rir-generator"))
    check_within(points, source, size)
    length = int(ROOM_SECONDS * sample_rate)
    # Images more than 80 dB down take most of the time and add nothing.
    order = int(np.ceil(-4 / np.log10(reflection))) if reflection else 0
    return generator.generate(
        speed, sample_rate, points, source, size, [reflection] * 6, nsample=length, order=order
    )


def room_transfer(
    points: np.ndarray,
    source: np.ndarray,
    corner: np.ndarray,
    size: tuple[float, ...],
    propagation: Propagation,
    frequencies: np.ndarray,
    sample_rate: float,
) -> np.ndarray:
    """Return the spectra of ``room_responses``, (F, points), with any body in the room.

    Positions are in the rig's frame, where the room starts at ``corner``. The body scatters each
    image's wave once.
    """
    check_within(points - corner, source - corner, size)
    places, gains, _ = dry_images(source - corner, np.array(size))
    spectra = propagation.summed(points, corner + places, gains, frequencies)
    return spectra * image_high_pass(frequencies, sample_rate)[:, None]


def dry_images(source: np.ndarray, size: np.ndarray) -> Images:
    """Return the images of a source in walls that reflect ``ROOM_REFLECTION``."""
    steps = np.array(list(itertools.product(range(-_BODY_ORDER, _BODY_ORDER + 1), repeat=3)))
    steps = steps[np.abs(steps).sum(axis=1) <= _BODY_ORDER]
    within = np.where(steps % 2, size - source, source)
    gains = ROOM_REFLECTION ** np.abs(steps).sum(axis=1) / (4 * np.pi)
    return Images(steps * size + within, gains, np.zeros((0, 0)))


def image_high_pass(frequencies: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return Allen and Berkley's high-pass at 100 Hz, as ``room_responses`` have it."""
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
