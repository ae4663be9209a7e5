"""What can go wrong between a drive and its loudspeaker, and the words for it."""

import functools
import itertools

import numpy as np

#: Gains against the measured path: inverted, unplugged, 12 dB louder, and a quarter turn either
#: way, which is what a changed delay does to a tone.
_WRONG_GAINS = (-1, 0, 4, 1j, -1j)
#: Loudspeakers whose numbers differ by more than this are not taken to be swapped.
_FURTHEST_SWAP = 3
#: A loudspeaker's gain against its measured path is 1 when healthy.
_INVERTED_BELOW = -0.4
_UNPLUGGED_BELOW = 0.3


@functools.cache
def loudspeaker_faults(loudspeakers: int) -> np.ndarray:
    """Return (faults, L, L) matrices. Each maps the drive to what a fault adds to it."""
    healthy = np.eye(loudspeakers)
    affected = [*map(np.diag, healthy), healthy]
    found = [(gain - 1) * which for gain in _WRONG_GAINS for which in affected]
    for one, other in itertools.combinations(range(loudspeakers), 2):
        if other - one <= _FURTHEST_SWAP:
            swapped = healthy.copy()
            swapped[[one, other]] = healthy[[other, one]]
            found.append(swapped - healthy)
    return np.array(found, complex)


def wiring_faults(loudspeakers: int) -> np.ndarray:
    """Return the real ``loudspeaker_faults``, and every plug moved along by a socket, either way.

    The others turn the phase of a tone, which no fault does to a whole band.
    """
    healthy, faults = np.eye(loudspeakers), loudspeaker_faults(loudspeakers)
    moved_along = [np.roll(healthy, step, axis=0) - healthy for step in (1, -1)]
    return np.vstack([faults[~faults.imag.any(axis=(1, 2))].real, moved_along])


def describe(gain: float) -> str:
    """Name a loudspeaker's fault from its gain against the measured path."""
    if gain < _INVERTED_BELOW:
        return "inverted"
    if gain < _UNPLUGGED_BELOW:
        return "unplugged"
    decibels = 20 * np.log10(gain)
    return f"{abs(decibels):.0f} dB {'louder' if gain > 1 else 'quieter'} than measured"
