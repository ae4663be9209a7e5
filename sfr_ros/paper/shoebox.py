"""The paper's room, by the image-source generator that the paper uses."""

import numpy as np

from sfr_ros.sources.simulated.room import DRY_REFLECTION, DRY_SECONDS, check_within
from sfr_ros.util.optional import pip_install, require

#: Its size, and the array's place in it, in metres.
ROOM_SIZE = (3.0, 4.0, 2.5)
ARRAY_IN_ROOM = (1.5, 1.3, 1.2)


def room_responses(
    points: np.ndarray,
    source: np.ndarray,
    sample_rate: float,
    size: tuple[float, ...] = ROOM_SIZE,
    reflection: float = DRY_REFLECTION,
    speed: float = 343.0,
) -> np.ndarray:
    """Return image-source responses, shape (samples, points). Positions are from a corner."""
    generator = require("rir_generator", "The paper's room", pip_install("rir-generator"))
    check_within(points, source, size)
    length = int(DRY_SECONDS * sample_rate)
    # Images more than 80 dB down take most of the time and add nothing.
    order = int(np.ceil(-4 / np.log10(reflection))) if reflection else 0
    return generator.generate(
        speed, sample_rate, points, source, size, [reflection] * 6, nsample=length, order=order
    )
