"""What an exported filter takes for granted, in words."""

import json
import re

import numpy as np

from sfr_ros.estimator.filter import Filter, digest
from sfr_ros.util.levels import decibels

_IN_PASCALS = "Units: pascals in and out. Apply channels, sensitivity and gains first."
_FOLDED = "Units: full scale in, pascals out. The taps hold sensitivity and gains."


def assumptions(fir: Filter, origin: str, folded: bool) -> list[str]:
    """Return lines of plain ASCII that are safe in any comment. The gains may be ``folded`` in."""
    speakers = fir.loudspeakers.positions if fir.loudspeakers else np.zeros((0, 3))
    return [
        made_from(origin),
        f"Filter: {digest(fir)}.",
        f"Rate: {fir.sample_rate:g} Hz. The filter is wrong at any other.",
        f"Horizon: output n estimates the pressure at sample n + {fir.horizon}.",
        f"Designed for sound from {fir.band[0]:g} to {fir.band[1]:g} Hz, where its variance is "
        f"{decibels(fir.variance.mean()):.1f} dB.",
        _FOLDED if folded else _IN_PASCALS,
        "Channel order, counting from 0, with positions in metres:",
        *listed("input", "microphone", fir.microphones),
        *listed(
            "input", "drive, in full scale, of the loudspeaker", speakers, len(fir.microphones)
        ),
        *listed("output", "target", fir.targets),
    ]


def made_from(origin: str) -> str:
    """Return the line that names the command and its input."""
    # Nothing in a name may end a comment, start one or form a trigraph.
    name = re.sub(r"[*?]", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(origin))
    return f"Made by sfr export from {name}."


def listed(side: str, kind: str, points: np.ndarray, first: int = 0) -> list[str]:
    """Return a line for each channel, with its position."""
    rows = enumerate(np.round(points, 6) + 0.0, first)
    return [f"  {side} {index}: {kind} at {x:g} {y:g} {z:g}" for index, (x, y, z) in rows]
