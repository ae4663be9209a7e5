"""What an exported filter takes for granted, in words."""

import json
import re

import numpy as np

from sfr_ros.core.control.broadband.controller import Controller, describe_forecast
from sfr_ros.core.levels import decibels
from sfr_ros.core.stream.filter import Filter, digest

_IN_PASCALS = "Units: pascals in and out. Apply channels, sensitivity and gains first."
_FOLDED = "Units: full scale in, pascals out. The taps hold sensitivity and gains."


def assumptions(fir: Filter, origin: str, folded: bool) -> list[str]:
    """Return lines of plain ASCII that are safe in any comment. The gains may be ``folded`` in."""
    speakers = fir.loudspeakers.positions if fir.loudspeakers else np.zeros((0, 3))
    return [
        _made_from(origin),
        f"Filter: {digest(fir)}.",
        f"Rate: {fir.sample_rate:g} Hz. The filter is wrong at any other.",
        f"Horizon: output n estimates the pressure at sample n + {fir.horizon}.",
        f"Designed for sound from {fir.band[0]:g} to {fir.band[1]:g} Hz, where its variance is "
        f"{decibels(fir.variance.mean()):.1f} dB.",
        _FOLDED if folded else _IN_PASCALS,
        "Channel order, counting from 0, with positions in metres:",
        *_listed("input", "microphone", fir.microphones),
        *_listed(
            "input", "drive, in full scale, of the loudspeaker", speakers, len(fir.microphones)
        ),
        *_listed("output", "target", fir.targets),
    ]


def controller_assumptions(controller: Controller, origin: str, rate: float) -> list[str]:
    """Return the same for a controller that is called at this rate."""
    count = len(controller.microphones)
    return [
        _made_from(origin),
        f"Rate: {rate:g} Hz. The controller is wrong at any other.",
        "The round trip from an output to the inputs must be that of the measured paths.",
        *filter(None, [controller.origin.caution]),
        f"Forecast for each target: {describe_forecast(controller)}.",
        "Units: pascals in, full scale out. Apply channels, sensitivity and gains first.",
        "It takes each input's DC offset away.",
        f"No output passes {controller.loop.limit:g}.",
        "Channel order, counting from 0, with positions in metres:",
        *_listed("input", "microphone", controller.microphones),
        *(
            f"  input {k}: upstream sensor {k - count}"
            for k in range(count, controller.taps.shape[2])
        ),
        *_listed("output", "loudspeaker", controller.loudspeakers),
        *(
            _listed("middle of the range", "target", controller.targets)
            if controller.tracking
            else []
        ),
    ]


def _made_from(origin: str) -> str:
    # Nothing in a name may end a comment, start one or form a trigraph.
    name = re.sub(r"[*?]", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(origin))
    return f"Made by sfr export from {name}."


def _listed(side: str, kind: str, points: np.ndarray, first: int = 0) -> list[str]:
    rows = enumerate(np.round(points, 6) + 0.0, first)
    return [f"  {side} {index}: {kind} at {x:g} {y:g} {z:g}" for index, (x, y, z) in rows]
