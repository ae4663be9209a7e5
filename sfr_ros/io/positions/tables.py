"""Positions from text tables, as spreadsheets and people write them."""

import re
import unicodedata
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.io.cells import is_comment, number, separator_of, split_cells
from sfr_ros.io.files import naming
from sfr_ros.io.positions.columns import Columns, is_bare, is_header, looks_like_angles, role
from sfr_ros.io.positions.units import UNITS, stated_unit, words

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
#: Words by which a title or comment may say that the numbers are not x, y and z.
_ANGLES = re.compile(
    r"\b(azimuth|az|elevation|colatitude|theta|phi|θ|φ)s?(?![^\W_]|\W*\d)"
    r"|(spherical|polar|cylindrical) coord",
    re.IGNORECASE,
)
#: With one of these, a comment says which way the axes point, and is no header.
_DIRECTIONS = {"forward", "left", "right", "up", "down", "north", "east"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_NAME_COLUMNS = "Add a header that names the columns, such as x,y,z or id,x_mm,y_mm."
_ANGLES_UNNAMED = (
    "The columns look like angles and a radius. Add a header that names them, such as "
    "azimuth [rad], colatitude [rad], radius, or else x,y,z."
)


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        return sum(number(cell) is not None for cell in self.cells)


def numbers(cells: Any) -> list[float]:
    """Return the number in each cell, or name the first that has none."""
    values = [number(str(cell)) for cell in cells]
    if None in values:
        raise SfrError(f"{excerpt(cells[values.index(None)])} stands where a number belongs.")
    return [value for value in values if value is not None]


def parse_table(text: str) -> np.ndarray:
    """Return (count, 3) positions in metres. Anything ambiguous is refused, never guessed."""
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "")
    lines = [(i, line) for i, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    limits.require_at_most(len(lines), 2 * limits.TARGETS, "The number of rows", "Use fewer.")
    comments = {i for i, line in lines if is_comment(line)}
    separator = separator_of([line for i, line in lines if i not in comments][:200], role)
    rows = [_Row(i, split_cells(line, separator)) for i, line in lines]
    body = [row for row in rows if row.line not in comments]
    start = next((row.line for row in body if row.numbers >= 2), None)
    notes = [re.sub(r"^[^#]*\d\s+#", "", line) for i, line in lines if i in comments or "#" in line]
    if named := _named_rows(body):
        titles = [line for i, line in lines if i < named[0].line and i not in comments]
        return _read_named(*_transposed(named), notes + titles)
    if start is None:
        raise SfrError("It holds no row with x and y. Write one point a line, as x,y,z.")
    above = [row for row in rows if row.line < start]
    data = [row for row in body if row.line >= start]
    header = _header(above, comments, data[0], separator)
    notes += [line for i, line in lines if i < start and i not in comments]
    if header is None:
        _refuse_unknown_header(above, comments, data[0])
        values = _read_unnamed(_without_pandas_header(data), separator, notes)
        scale = _row_of_units(above, values.shape[1]) or stated_unit(notes)
        if scale == 1 and looks_like_angles(values):
            raise SfrError(_ANGLES_UNNAMED)
        return np.pad(values * scale, ((0, 0), (0, 3 - values.shape[1])))
    for row in above:
        if row.line > header.line and _is_units(row.cells):
            cells = [f"{name} {row.cell(c)}" for c, name in enumerate(header.cells)]
            header = _Row(header.line, cells)
    # A broken first point must not pass for a line of the heading.
    broken = [r for r in above if r.line > header.line and r.line not in comments]
    data = [r for r in broken if re.search(r"\d", "".join(r.cells))] + data
    repeated = next(row.cells for row in above if row.line == header.line)
    return _read_named(header, [row for row in data if row.cells != repeated], notes)


def _read_named(header: _Row, data: list[_Row], notes: list[str]) -> np.ndarray:
    with naming(f"Line {header.line}"):
        columns = Columns(header.cells)
    return columns.positions(_values(data, header, columns.used), partial(stated_unit, notes))


def _read_unnamed(data: list[_Row], separator: str, notes: list[str]) -> np.ndarray:
    """Return two or three coordinates a point, from rows or from a 3 × N table."""
    width = len(data[0].cells)
    columns = [c for c in range(width) if any(number(r.cell(c)) is not None for r in data)]
    leading = [row.cell(columns[0]) for row in data]
    whole = [int(cell) for cell in leading if cell.isdecimal() and len(cell) < 10]
    if not whole and not (len(data) == 3 and len(columns) > 3):
        whole = _float_index(data, columns)
    rises = len(whole) == len(data) and (np.diff(whole) > 0).all()
    counts = rises and whole[0] <= 1 and whole[-1] - whole[0] == len(data) - 1
    wide = len(data) == 3 and len(columns) == width > 3
    split_decimals = separator == "," and not any("." in c for row in data for c in row.cells)
    if len(columns) == 4 and counts:
        columns = columns[1:]
    elif len(columns) == 3 and counts and len(data) > 2:
        raise SfrError(f"The first column could be an index or x. {_NAME_COLUMNS}")
    elif wide and not split_decimals and (counts or not rises):
        return _values(data, data[0], columns[1:] if counts else columns).T
    if len(columns) > 3:
        raise SfrError(
            f"Line {data[0].line} has {len(columns)} numbers. {_NAME_COLUMNS} "
            "With decimal commas, separate the columns by semicolons."
        )
    if len(data) <= 3 and any(
        re.search(r"\brows\W+(are\W+)?x|3 ?[x×] ?n", n.lower()) for n in notes
    ):
        raise SfrError("The rows could be points or axes. Start them with x, y and z if axes.")
    return _values(data, data[0], columns)


def _float_index(data: list[_Row], columns: list[int]) -> list[int]:
    """Return the first column as whole numbers, if it may be an index that was written as floats.

    Points 1 m apart on a line parallel to x are no such case, since nothing else varies.
    """
    leading = [number(row.cell(columns[0])) for row in data]
    whole = [int(value) for value in leading if value is not None and value % 1 == 0]
    others_vary = len({tuple(row.cell(c) for c in columns[1:]) for row in data}) > 1
    return whole if others_vary and len(whole) == len(data) else []


def _without_pandas_header(data: list[_Row]) -> list[_Row]:
    """Drop the row 0, 1, 2 that pandas writes above columns with no names."""
    first, rest = data[0].cells, data[1:]
    names = first[1:] if first[0] == "" else first
    from_one = names == [str(column + 1) for column in range(len(names))]
    if from_one and any(re.search(r"\d[.,]\d", cell) for row in rest for cell in row.cells):
        raise SfrError(f"Line {data[0].line} could be a point or column numbers. {_NAME_COLUMNS}")
    if not rest or names != [str(column) for column in range(len(names))]:
        return data
    if first[0] == "" or len(rest[0].cells) == len(first) + 1:
        # The first column is its index.
        return [_Row(row.line, row.cells[1:]) for row in rest]
    if all(re.search(r"[.,e]", cell) for row in rest for cell in row.cells):
        return rest
    raise SfrError(f"Line {data[0].line} could be a point or column numbers. {_NAME_COLUMNS}")


def _named_rows(body: list[_Row]) -> list[_Row]:
    """Return the rows of a table that has one row a coordinate, each after its name."""
    named = [row for row in body if row.numbers and row.numbers == len(row.cells) - 1]
    named = [row for row in named if role(row.cells[0]) and is_bare(row.cells[0])]
    return named if len(named) <= 3 and is_header([row.cells[0] for row in named]) else []


def _transposed(named: list[_Row]) -> tuple[_Row, list[_Row]]:
    if len({len(row.cells) for row in named}) > 1:
        raise SfrError(f"The rows from line {named[0].line} differ in length. Give one value each.")
    header, *data = (
        _Row(named[0].line, list(c)) for c in zip(*(r.cells for r in named), strict=True)
    )
    return header, data


def _values(data: list[_Row], model: _Row, columns: list[int]) -> np.ndarray:
    _check_rows(data, model, columns)
    return np.array([[_coordinate(row, column) for column in columns] for row in data])


def _header(above: list[_Row], comments: set[int], first: _Row, separator: str) -> _Row | None:
    # A header that is no comment comes before any that is.
    for row in sorted(above, key=lambda row: (row.line in comments, -row.line)):
        sentence = row.line in comments and not all(is_bare(c) for c in row.cells if role(c))
        names_axes = row.line in comments and _DIRECTIONS & set(words(" ".join(row.cells)))
        if is_header(row.cells) and not sentence and not names_axes:
            if len(row.cells) == len(first.cells) or (
                separator != " " and row.line not in comments
            ):
                return row
            # Between spaces, the blank name of an index column leaves no cell.
            if len(row.cells) == len(first.cells) - 1 and first.cells[0].isdigit():
                return _Row(row.line, ["", *row.cells]) if separator == " " else None
    return None


def _refuse_unknown_header(above: list[_Row], comments: set[int], first: _Row) -> None:
    """Refuse a broken first point, and a heading by which the columns may not be x, y and z."""
    titles = [row for row in above if row.line not in comments]
    suspects = [row for row in above if _ANGLES.search(" ".join(row.cells))]
    if titles and len(titles[-1].cells) == len(first.cells) and not _is_units(titles[-1].cells):
        known = {"positions", "coordinates", "geometry", "array", "units"}
        suspects += [] if known & set(words(" ".join(titles[-1].cells))) else titles[-1:]
    for line, cells in suspects:
        raise SfrError(
            f"Line {line}, {excerpt(cells)}, is not a point and does not name x and y, or "
            f"azimuth [deg] and radius. {_NAME_COLUMNS} Start a title with #."
        )
    for line, cells in above:
        text = " ".join(cells)
        axes = [word for word in words(text) if word in ("x", "y", "z")]
        if (
            {"x", "y"} <= set(axes)
            and axes != sorted(axes)
            and (line not in comments or is_bare(text))
        ):
            raise SfrError(
                f"Line {line} is a header with other separators than the rows. Match them."
            )


def _is_units(cells: list[str]) -> bool:
    said = ["".join(words(cell)) for cell in cells]
    return sum(word in (*UNITS, "deg", "rad") for word in said) >= max(sum(map(bool, said)) - 1, 2)


def _row_of_units(above: list[_Row], count: int) -> list[float]:
    """Return the unit of each of ``count`` columns, if a row of the heading is just that."""
    for row in above:
        said = [word for cell in row.cells if (word := "".join(words(cell)))]
        if _is_units(row.cells) and len(said) == count and set(said) <= UNITS.keys():
            return [UNITS[word] for word in said]
        if _is_units(row.cells) and {"deg", "rad"} & set(said):
            raise SfrError(f"Line {row.line} has angles. Name them, as in azimuth [deg].")
    return []


def _check_rows(data: list[_Row], model: _Row, columns: list[int]) -> None:
    marks = set()
    for line, cells in data:
        if len(cells) > len(model.cells) or len(cells) <= max(columns):
            raise SfrError(
                f"Line {line} has {len(cells)} cells, but line {model.line} has "
                f"{len(model.cells)}. Give every row the same columns. With decimal commas, "
                "separate them by semicolons."
            )
        if _SUMMARIES & {word for cell in cells for word in words(cell)}:
            raise SfrError(f"Line {line} is a summary, not a point. Remove it.")
        marks |= {mark for column in columns for mark in ".," if mark in cells[column]}
        if len(marks) > 1:
            raise SfrError(f"By line {line}, numbers hold both points and commas. Use only points.")
    cells = [row.cells[column] for row in data for column in columns]
    marked = [cell for cell in cells if "." in cell or "," in cell]
    hundreds = any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in cells)
    if marked and hundreds and all(map(_GROUPED.fullmatch, marked)):
        raise SfrError(
            f"{excerpt(marked[0])} could be a decimal or thousands. Remove the grouping."
        )


def _coordinate(row: _Row, column: int) -> float:
    value = number(row.cells[column])
    if value is None:
        raise SfrError(f"Line {row.line} has {excerpt(row.cells[column])} where a number belongs.")
    return value
