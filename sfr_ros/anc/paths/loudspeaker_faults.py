"""What can go wrong between a drive and its loudspeaker, and the words for it."""

import itertools

import numpy as np

#: Gains against the measured path: inverted, unplugged, and 12 dB louder.
_WRONG_GAINS = (-1, 0, 4)
#: Loudspeakers whose numbers differ by more than this are not taken to be swapped.
_FURTHEST_SWAP = 3
#: A loudspeaker's gain against its measured path is 1 when healthy.
_INVERTED_BELOW = -0.4
_UNPLUGGED_BELOW = 0.3


def fault_matrices(loudspeakers: int) -> np.ndarray:
    """Return (faults, L, L) matrices. Each maps the drive to what a fault adds to it.

    The faults are wrong gains, two swapped plugs, and every plug moved along by a socket.
    """
    healthy = np.eye(loudspeakers)
    affected = [*map(np.diag, healthy), healthy]
    found = [(gain - 1) * which for gain in _WRONG_GAINS for which in affected]
    for one, other in itertools.combinations(range(loudspeakers), 2):
        if other - one <= _FURTHEST_SWAP:
            swapped = healthy.copy()
            swapped[[one, other]] = healthy[[other, one]]
            found.append(swapped - healthy)
    return np.array([*found, *(np.roll(healthy, step, axis=0) - healthy for step in (1, -1))])


def describe(gain: float) -> str:
    """Name a loudspeaker's fault from its gain against the measured path."""
    if gain < _INVERTED_BELOW:
        return "inverted"
    if gain < _UNPLUGGED_BELOW:
        return "unplugged"
    decibels = 20 * np.log10(gain)
    return f"{abs(decibels):.0f} dB {'louder' if gain > 1 else 'quieter'} than measured"
