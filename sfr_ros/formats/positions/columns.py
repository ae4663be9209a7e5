"""Named columns of coordinates: Cartesian, or angles with a radius."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from sfr_ros.formats.tables.names import METRES, RADIANS, words
from sfr_ros.util.errors import SfrError, excerpt

_FILLERS = "pos|position|coord|coordinate|loc|location|mic|axis"
_AXIS = re.compile(rf"(?:{_FILLERS})?([xyz])(?:{_FILLERS})?({'|'.join(METRES)})?")
_POLAR = {
    word: role
    for role, names in (
        ("azimuth", "azimuth azim azi az"),
        ("elevation", "elevation elev ele el"),
        ("colatitude", "colatitude colat inclination zenith"),
        ("radius", "radius r distance dist"),
    )
    for word in names.split()
}
#: Angles are written to this share of a turn.
_ROUNDING = 0.002
#: Metres. A constant column that is larger is more likely the height of a plane.
_LARGEST_RADIUS = 0.5


def role(name: str) -> str | None:
    """Return the coordinate that a column's name stands for: x, y, z, an angle or the radius."""
    axes = [match[1] for word in words(name) if (match := _AXIS.fullmatch(word))]
    found = axes or [_POLAR[word] for word in words(name) if word in _POLAR]
    return found[0] if len(found) == 1 else None


def is_bare(name: str) -> bool:
    """Whether a name holds only a coordinate and its unit, and so cannot be part of a sentence."""
    known = (METRES, RADIANS, _POLAR, _FILLERS.split("|"), ("angle", "columns"))
    return all(_AXIS.fullmatch(w) or any(w in each for each in known) for w in words(name))


def is_header(names: Sequence[str]) -> bool:
    """Whether these names are enough to place a point."""
    roles = set(map(role, names))
    return {"x", "y"} <= roles or {"azimuth", "radius"} <= roles


def looks_like_angles(values: np.ndarray) -> bool:
    """Whether unnamed columns are one constant radius, an azimuth, and maybe a polar angle."""
    constant = np.flatnonzero((np.ptp(values, axis=0) == 0) & (values[0] > 0))
    return len(values) >= 3 and any(
        _are_radians(np.delete(values, column, axis=1), values[0, column]) for column in constant
    )


def _are_radians(columns: np.ndarray, radius: float) -> bool:
    turns = columns / (2 * np.pi)
    azimuths = np.unique(turns[:, np.ptp(turns, axis=0).argmax()])
    in_range = turns.min() >= -0.5 - _ROUNDING and turns.max() <= 1 + _ROUNDING
    if not in_range or np.ptp(azimuths) < 0.5 - _ROUNDING:
        return False
    # A grid in metres has round numbers, and a ring divides the turn evenly.
    if np.allclose(20 * columns, np.rint(20 * columns)):
        return False
    steps = np.diff(azimuths)
    divides_the_turn = np.abs(steps - 1 / np.rint(1 / steps.mean())).max() < _ROUNDING
    return bool(divides_the_turn or radius < _LARGEST_RADIUS)


class Columns:
    """The coordinates among the columns of a header. ``used`` are their indices."""

    def __init__(self, names: Sequence[str]) -> None:
        roles = [role(name) for name in names]
        polar = not {"x", "y"} <= set(roles)
        wanted = ["azimuth", "radius", "elevation", "colatitude", "z"] if polar else list("xyz")
        self._roles = [each for each in wanted if each in roles]
        for each in self._roles:
            if roles.count(each) > 1:
                raise SfrError(f"It has two columns for {each}. Keep one.")
        if len(self._roles) > 3:
            raise SfrError("It gives the height twice. Keep one of elevation, colatitude and z.")
        others = {"height", "elevation", "depth", "h", "theta", "phi", "polar", "θ", "φ"}
        for name in names if len(self._roles) < 3 else []:
            if others & set(words(name)) and role(name) not in self._roles:
                fix = "z, elevation or colatitude" if polar else "z"
                raise SfrError(f"It has {excerpt(name)} but no z. Rename it to {fix}.")
        if any("unit" in word for name in names for word in words(name)):
            raise SfrError("It has a column of units. Name the unit in the header, as in x_mm.")
        self.used = [roles.index(each) for each in self._roles]
        self._names = [names[column] for column in self.used]

    def positions(self, values: np.ndarray, stated: Callable[[], float]) -> np.ndarray:
        """Turn the ``used`` columns into metres. ``stated`` is asked if no name has a unit."""
        names = dict(zip(self._roles, self._names, strict=True))
        units = {each: length_unit(names[each]) for each in names if each in (*"xyz", "radius")}
        named = {unit for unit in units.values() if unit}
        if None in units.values() and len(named) > 1:
            raise SfrError("It names several units. Give each column's in the header, as in x_mm.")
        usual = named.pop() if named else stated()
        found = {
            each: column * ((units[each] or usual) if each in units else _angle_unit(names[each]))
            for each, column in zip(names, values.T, strict=True)
        }
        z = found.get("z", np.zeros(len(values)))
        if "x" in found:
            return np.column_stack([found["x"], found["y"], z])
        radius, azimuth = found["radius"], found["azimuth"]
        if "elevation" in found or "colatitude" in found:
            up = found["elevation"] if "elevation" in found else np.pi / 2 - found["colatitude"]
            if np.abs(up).max() > np.pi / 2 + 0.01:
                raise SfrError("An elevation or colatitude lies past a pole. Check name and unit.")
            radius, z = radius * np.cos(up), radius * np.sin(up)
        return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def length_unit(name: str) -> float | None:
    """Return the metres in the unit that a coordinate's name gives, if it gives one."""
    said = words(name)
    said += [match[2] for word in said if (match := _AXIS.fullmatch(word)) and match[2]]
    # In "x in mm" the last word is the unit, and in "x_in" it is too.
    known = [word for word in said if word in METRES]
    unknown = [word for word in said if not is_bare(word) or word in RADIANS]
    if not known and unknown and (re.search(r"[\[(/]", name) or len(unknown[-1]) <= 3):
        raise SfrError(f"The unit in {excerpt(name)} is unknown. Use m, cm, mm, in or ft.")
    return METRES[known[-1]] if known else None


def _angle_unit(name: str) -> float:
    known = [RADIANS[w] for w in words(name) if w in RADIANS]
    if not known:
        raise SfrError(f"{excerpt(name)} has no unit. Add [deg] or [rad] to its name.")
    return known[0]
