"""A table of where the targets are over time, as ``simulation.head`` names one."""

import re
from typing import NamedTuple

import numpy as np

from sfr_ros.formats.files import naming, read_text
from sfr_ros.formats.positions.units import stated_unit
from sfr_ros.formats.tables.names import METRES, is_time, seconds_in, words
from sfr_ros.formats.tables.table import Row, Table
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError, excerpt
from sfr_ros.util.geometry import distances

#: A target of the table lies within this many metres of the rig's.
_FURTHEST_METRES = 0.5
#: Two targets are usually as far apart as in the rig, to within this many metres.
_SPACING_METRES = 0.05
_SIDES = {"l": "left", "left": "left", "r": "right", "right": "right"}
_FILLERS = {"ear", "target", "pos", "position", "p", "head"}
_FORM = "Name the columns as in time,left_x,left_y,left_z,right_x,right_y,right_z or t,x1,y1,z1."


class _Coordinate(NamedTuple):
    """What a column's name says. The target is a side, a number or nothing."""

    target: str
    axis: str
    metres: float | None


class HeadMovement(NamedTuple):
    """The (N, P, 3) targets at (N,) seconds from 0. It then runs backward, and so on for ever."""

    seconds: np.ndarray
    targets: np.ndarray

    def at(self, seconds: np.ndarray | float) -> np.ndarray:
        """Return the (..., P, 3) targets at these times. Before 0 they are at rest."""
        end = self.seconds[-1]
        within = end - np.abs(np.maximum(seconds, 0) % (2 * end) - end)
        after = np.clip(np.searchsorted(self.seconds, within), 1, len(self.seconds) - 1)
        start, stop = self.seconds[after - 1], self.seconds[after]
        share = ((within - start) / (stop - start))[..., None, None]
        return (1 - share) * self.targets[after - 1] + share * self.targets[after]


def read_head_movement(path: PathLike, home: np.ndarray) -> HeadMovement:
    """Read the movement of targets that the rig has at ``home``."""
    with naming(path):
        table = Table(read_text(path), lambda row: row.numbers > 3)
        header = table.header(_is_header)
        if table.first is None:
            seconds, targets = np.zeros(0), np.zeros(0)
        elif header:
            seconds, targets = _by_name(table, header, home)
        else:
            seconds, targets = _in_order(table, home)
        if len(seconds) < 2 or not (np.diff(seconds) > 0).all():
            raise SfrError("It needs two rows or more, with a time that rises from row to row.")
        _hold_against_rig(targets, home)
    return HeadMovement(seconds - seconds[0], targets)


def _is_header(row: Row) -> bool:
    """A comment is one only if it names a coordinate."""
    has_names = len(row.cells) > 3 and bool(words(row.text)) and not row.numbers
    return has_names and (not row.is_comment or any(map(_coordinate, row.cells)))


def _in_order(table: Table, home: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for row in table.heading:
        if row.numbers > 1 and not row.is_comment:
            raise SfrError(f"Line {row.line} must hold {1 + home.size} numbers. Mend it.")
    values = np.vstack(list(table.parts()))
    if table.first and values.shape[1] != 1 + home.size:
        raise SfrError(
            f"Line {table.first.line} must hold {1 + home.size} numbers: the time in seconds, and "
            "then x, y and z of each target."
        )
    for note in table.notes:
        if re.search(r"\b(in ms|millisec\w*|roll\W+pitch|[lr]x|\w+_[xyz])\b", note):
            raise SfrError(f"{excerpt(note)} may or may not describe the columns. {_FORM}")
    return values[:, 0], values[:, 1:].reshape(-1, *home.shape) * stated_unit(table.notes)


def _by_name(table: Table, header: Row, home: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    names = header.cells
    times = [column for column, name in enumerate(names) if is_time(name)]
    if len(times) != 1:
        raise SfrError(f"{excerpt(names)} must name one time, as 'time' or 'time_ms'. {_FORM}")
    named = {column: each for column, name in enumerate(names) if (each := _coordinate(name))}
    columns = _columns_of_targets(named)
    if len(columns) != len(home):
        others = [name for c, name in enumerate(names) if c not in named and c not in times]
        raise SfrError(
            f"It gives x, y and z of {len(columns)} targets, but the rig has {len(home)}."
            + f" These are no coordinates: {', '.join(others)}." * bool(others)
            + f" {_FORM}"
        )
    values = table.columns(header, [*times, *named])
    usual = 1.0 if all(each.metres for each in named.values()) else stated_unit(table.notes)
    units = np.array([[named[column].metres or usual for column in each] for each in columns])
    targets = values[:, columns] * units
    if {each.target for each in named.values()} == {"left", "right"}:
        # The rig does not say which of its targets is the left one. Their places do.
        targets = targets[:, _nearest_order(targets, home)]
    return values[:, times[0]] * seconds_in(names[times[0]]), targets


def _coordinate(name: str) -> _Coordinate | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    spaced = re.sub(r"(?i)\b([lr](?=[xyz](\b|_))|[xyz](?=[lr](\b|_)))", r"\1 ", spaced)
    said = [word for word in words(spaced) if word not in _FILLERS]
    metres = METRES[said.pop()] if said and said[-1] in METRES else None
    axes = [word for word in said if word in ("x", "y", "z")]
    sides = [_SIDES.get(word) for word in said if word not in axes]
    if len(axes) != 1 or None in sides:
        return None
    numbers = [digits.zfill(9) for digits in re.findall(r"\d+", name)]
    return _Coordinate("".join([*filter(None, sides), *numbers]), axes[0], metres)


def _columns_of_targets(named: dict[int, _Coordinate]) -> list[list[int]]:
    """Return the columns of x, y and z of each target, in the order of their names."""
    labels = sorted({each.target for each in named.values()})
    if labels == [""] and "".join(each.axis for each in named.values()) == "xyz" * (
        len(named) // 3
    ):
        return np.reshape(list(named), (-1, 3)).tolist()
    columns = {(each.target, each.axis): column for column, each in named.items()}
    is_mixed = "" in labels and len(labels) > 1
    if is_mixed or not len(named) == len(columns) == 3 * len(labels):
        raise SfrError(f"It does not name x, y and z of each target once. {_FORM}")
    return [[columns[label, axis] for axis in "xyz"] for label in labels]


def _nearest_order(targets: np.ndarray, home: np.ndarray) -> np.ndarray:
    """Return which of the table's targets each of the rig's is, by where they usually are."""
    # Imported here because it is slow to load, and few rigs need it.
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(distances(home, np.median(targets, axis=0)) ** 2)[1]


def _hold_against_rig(targets: np.ndarray, home: np.ndarray) -> None:
    furthest = np.linalg.norm(targets - home, axis=2).max()
    if furthest > _FURTHEST_METRES:
        raise SfrError(
            f"It takes a target {furthest:.3g} m from geometry.targets. Give metres, in the "
            "microphones' frame."
        )
    spacing = np.median(np.linalg.norm(targets - targets[:, :1], axis=2), axis=0)
    is_apart = np.abs(spacing - distances(home[:1], home)[0]).max() > _SPACING_METRES
    if is_apart or (np.diff(_nearest_order(targets, home)) < 0).any():
        raise SfrError(f"Its targets do not lie as geometry.targets do, in that order. {_FORM}")
