"""What a setting is, and the settings of a design.

Python arguments, rig files, ROS descriptors and the docs' table all use these definitions.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, overload

import numpy as np

from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError, excerpt, suggestion

T = TypeVar("T")
GroupT = TypeVar("GroupT", bound="Settings")


@dataclass(frozen=True)
class Kind(Generic[T]):
    """A type of value: its name in messages, and the function that coerces to it."""

    words: str
    coerce: Callable[[Any], T]


@dataclass(frozen=True)
class Setting(Generic[T]):
    """One named value with its type, unit, range, default and description.

    As an attribute of a ``Settings`` class, it reads as its value.
    """

    name: str
    kind: Kind[T]
    default: Any = None
    description: str = ""
    unit: str = ""
    bounds: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    length: int = 0

    @overload
    def __get__(self, settings: None, owner: type) -> "Setting[T]": ...
    @overload
    def __get__(self, settings: "Settings", owner: type) -> T: ...
    def __get__(self, settings: "Settings | None", owner: type) -> Any:
        return self if settings is None else settings.values[self.name]

    @property
    def expects(self) -> str:
        """The values that it takes, in words."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        words = self.kind.words
        if self.length:
            words = words.replace("a list of", f"a list of {self.length}")
        if self.bounds:
            words += f" from {self.bounds[0]:.10g} to {self.bounds[1]:.10g}"
        return f"{words} ({self.unit})" if self.unit else words

    def parse(self, value: Any) -> T:
        """Coerce ``value``, so that 343, 343.0 and "3.43e2" are the same number."""
        try:
            parsed = self.kind.coerce(value)
            items: tuple[Any, ...] = parsed if isinstance(parsed, tuple) else (parsed,)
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


class Settings:
    """Typed attributes over ``values``, which holds parsed values by their dotted names."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values


@dataclass(frozen=True)
class Group(Generic[GroupT]):
    """The settings under one prefix, as an attribute: ``rig.source.type``."""

    members: type[GroupT]

    def __get__(self, settings: Settings, owner: type) -> GroupT:
        return self.members(settings.values)


def defined_in(*classes: type[Settings]) -> dict[str, Setting[Any]]:
    """Return the settings that these classes and their groups define, by name."""
    found = {}
    for member in (member for owner in classes for member in vars(owner).values()):
        if isinstance(member, Setting):
            found[member.name] = member
        elif isinstance(member, Group):
            found.update(defined_in(member.members))
    return found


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


def _list_of(item: Callable[[Any], T]) -> Callable[[Any], tuple[T, ...]]:
    def parse(value: Any) -> tuple[T, ...]:
        if isinstance(value, str):
            value = value.strip().strip("[]()").replace(",", " ").split()
        return tuple(item(x) for x in ([value] if np.isscalar(value) else value))

    return parse


def _text_or_numbers(value: Any) -> str | tuple[float, ...]:
    return value.strip() if isinstance(value, str) else _list_of(_number)(value)


NUMBER = Kind("a number", _number)
INTEGER = Kind("a whole number", _integer)
FLAG = Kind("true or false", _flag)
TEXT = Kind("text", _text)
PATH = Kind("a path", _text)
NUMBERS = Kind("a list of numbers", _list_of(_number))
INTEGERS = Kind("a list of whole numbers", _list_of(_integer))
TEXTS = Kind("a list of names", _list_of(_text))
POSITIONS = Kind("a file, a flat x y z list or a shape", _text_or_numbers)
TABLE = Kind("a file or a list of numbers", _text_or_numbers)


# fmt: off
class DesignSettings(Settings):
    """The settings that ``design`` takes as arguments too."""

    sample_rate = Setting(
        "sample_rate", NUMBER, 8000.0, "Rate of the frames and the filter.", "Hz", (100, 384_000))
    window = Setting(
        "window", INTEGER, 10, "How much of each microphone's past the filter sees.",
        "samples", (1, limits.WINDOW))
    band = Setting(
        "band", NUMBERS, (70.0, 1000.0), "The frequencies that hold most of the sound.",
        "Hz", (0, 192_000), length=2)
    spectrum = Setting(
        "spectrum", TEXT, "natural",
        "`natural` expects some sound at every frequency, and microphones that differ a little. "
        "`flat` is the paper's: sound within `band` alone. A scene replaces either.",
        choices=("natural", "flat"))
    snr_db = Setting(
        "snr_db", NUMBER, 20.0, "Ratio of sound to microphone noise that the filter assumes.",
        "dB", (-40, 100))
    budget = Setting(
        "budget", INTEGER, 0, "How many (lag, microphone) samples to use. 0 is all.",
        "samples", (0, limits.SOLVED_SAMPLES))
    selection = Setting(
        "selection", TEXT, "best", "How the samples are chosen under a budget.",
        choices=("best", "paper", "recent", "random"))
    horizon = Setting(
        "horizon", INTEGER, 0, "How far ahead to estimate. Negative values look back.",
        "samples", (-limits.WINDOW, limits.WINDOW))
    speed_of_sound = Setting(
        "speed_of_sound", NUMBER, 343.0, "Speed of sound.", "m/s", (50, 10_000))
    incident = Setting(
        "incident", FLAG, False, "Estimate the pressure as it would be with the body taken away.")
    source_radius = Setting(
        "source_radius", NUMBER, 0.0,
        "Distance of the sources within `band`. 0 is far away, or with `flat` 5 m or more.",
        "m", (0, 100_000))
    quadrature_points = Setting(
        "quadrature_points", INTEGER, 0,
        "Points on that sphere. 0 is 1000, 250 near a small body, or more if the rig needs them.",
        bounds=(0, limits.QUADRATURE_POINTS))


class ControllerSettings(Settings):
    """The arguments of ``design_controller``, which a rig has under ``control``."""

    limit = Setting(
        "control.limit", NUMBER, 0.5, "The drive never passes this.", "full scale", (0, 1))
    window = Setting(
        "control.window", INTEGER, 256,
        "Length of the controller. 0 chooses it, and the regularisation, from the noise.",
        "samples", (0, limits.WINDOW))
# fmt: on


DESIGN_SETTINGS = defined_in(DesignSettings)


def parse_band(band: Any, sample_rate: float) -> tuple[float, float]:
    """Check a band against the rate at which it is sampled."""
    low, high = DesignSettings.band.parse(band)
    if low >= high:
        raise SfrError(f"band must be [low, high] with low below high, not [{low:g}, {high:g}].")
    if high > sample_rate / 2:
        raise SfrError(
            f"band reaches {high:g} Hz, above the Nyquist frequency of {sample_rate / 2:g} Hz. "
            "Lower the band or raise sample_rate."
        )
    return low, high
