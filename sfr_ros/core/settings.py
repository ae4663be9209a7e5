"""What a setting is, and the settings of a design.

Python arguments, rig files, ROS descriptors and the docs' table all use these definitions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.errors import SfrError, excerpt, suggestion


@dataclass(frozen=True)
class Setting:
    """One named value with its type, unit, range, default and description."""

    name: str
    kind: str
    default: Any
    description: str
    unit: str = ""
    bounds: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0

    @property
    def expects(self) -> str:
        """The values that it takes, in words."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        words = _KINDS[self.kind][0]
        if self.length:
            words = words.replace("a list of", f"a list of {self.length}")
        if self.bounds:
            words += f" from {self.bounds[0]:.10g} to {self.bounds[1]:.10g}"
        return f"{words} ({self.unit})" if self.unit else words

    def parse(self, value: Any) -> Any:
        """Coerce ``value``, so that 343, 343.0 and "3.43e2" are the same number."""
        try:
            parsed = _KINDS[self.kind][1](value)
            items = parsed if isinstance(parsed, tuple) else (parsed,)
            if (
                (not self.length or len(items) == self.length)
                and (not self.choices or parsed in self.choices)
                and (not self.bounds or all(self.bounds[0] <= x <= self.bounds[1] for x in items))
            ):
                return parsed
        except (TypeError, ValueError, OverflowError):
            pass
        hint = suggestion(str(value), self.choices)
        raise SfrError(f"{self.name} must be {self.expects}, not {excerpt(value)}.{hint}")


def _number(value: Any) -> float:
    if isinstance(value, (bool, np.bool_)) or not math.isfinite(number := float(value)):
        raise ValueError
    return number


def _integer(value: Any) -> int:
    if not (number := _number(value)).is_integer():
        raise ValueError
    return int(number)


def _flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError
    return word in ("true", "yes", "on")


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, (str, int)):
        raise TypeError
    return str(value).strip()


def _list_of(item: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def parse(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = value.strip().strip("[]()").replace(",", " ").split()
        return tuple(item(x) for x in ([value] if np.isscalar(value) else value))

    return parse


def _text_or_numbers(value: Any) -> str | tuple[float, ...]:
    return value.strip() if isinstance(value, str) else _list_of(_number)(value)


_KINDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "number": ("a number", _number),
    "integer": ("a whole number", _integer),
    "flag": ("true or false", _flag),
    "text": ("text", _text),
    "path": ("a path", _text),
    "numbers": ("a list of numbers", _list_of(_number)),
    "integers": ("a list of whole numbers", _list_of(_integer)),
    "positions": ("a file, a flat x y z list or a shape", _text_or_numbers),
    "table": ("a file or a list of numbers", _text_or_numbers),
}

# fmt: off
DESIGN_SETTINGS = {setting.name: setting for setting in (
    Setting("sample_rate", "number", 8000.0, "Rate of the frames and the filter.",
            "Hz", (100, 384_000)),
    Setting("window", "integer", 10, "How much of each microphone's past the filter sees.",
            "samples", (1, limits.WINDOW)),
    Setting("band", "numbers", (70.0, 1000.0), "Lowest and highest frequency of the sound.",
            "Hz", (0, 192_000), length=2),
    Setting("snr_db", "number", 20.0, "Ratio of sound to microphone noise that the filter assumes.",
            "dB", (-40, 100)),
    Setting("budget", "integer", 0, "How many (lag, microphone) samples to use. 0 is all.",
            "samples", (0, limits.SOLVED_SAMPLES)),
    Setting("selection", "text", "best", "How the samples are chosen under a budget.",
            choices=("best", "paper", "recent", "random")),
    Setting("horizon", "integer", 0, "How far ahead to estimate. Negative values look back.",
            "samples", (-limits.WINDOW, limits.WINDOW)),
    Setting("speed_of_sound", "number", 343.0, "Speed of sound.", "m/s", (50, 10_000)),
    Setting("source_radius", "number", 0.0,
            "Radius of the model's source sphere. 0 is 5 m, or more if the rig needs it.",
            "m", (0, 100_000)),
    Setting("quadrature_points", "integer", 0,
            "Points on that sphere. 0 is 1000, or more if the rig and band need them.",
            bounds=(0, limits.QUADRATURE_POINTS)),
)}
# fmt: on


def parse_band(band: Any, sample_rate: float) -> tuple[float, float]:
    """Check a band against the rate at which it is sampled."""
    low, high = DESIGN_SETTINGS["band"].parse(band)
    if low >= high:
        raise SfrError(f"band must be [low, high] with low below high, not [{low:g}, {high:g}].")
    if high > sample_rate / 2:
        raise SfrError(
            f"band reaches {high:g} Hz, above the Nyquist frequency of {sample_rate / 2:g} Hz. "
            "Lower the band or raise sample_rate."
        )
    return low, high
