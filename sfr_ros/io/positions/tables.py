"""Positions from text tables, as spreadsheets and people write them."""

import csv
import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.errors import SfrError, excerpt

_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]+|\.)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_UNITS = {
    name: size
    for size, names in (
        (1.0, "m metre metres meter meters"),
        (1e-1, "dm"),
        (1e-2, "cm centimetre centimetres centimeter centimeters"),
        (1e-3, "mm millimetre millimetres millimeter millimeters"),
        (1e-6, "um μm micron microns"),
        (0.0254, "in inch inches"),
        (0.3048, "ft foot feet"),
    )
    for name in names.split()
}
_FILLERS = "pos|position|coord|coordinate|loc|location|mic|axis"
_AXIS = re.compile(rf"(?:{_FILLERS})?([xyz])(?:{_FILLERS})?({'|'.join(_UNITS)})?")
#: A spreadsheet's #DIV/0!, #N/A or ### in the first column is a broken point, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|%|//|```|[-=|:+ ]+$)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_NAME_COLUMNS = "Add a header that names the columns, such as x,y,z or id,x_mm,y_mm."


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        return sum(number(cell) is not None for cell in self.cells)


def number(cell: str) -> float | None:
    """Return the finite number in a cell, with a decimal point or comma, or None."""
    cell = cell.strip().replace("−", "-").replace("–", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def parse_table(text: str) -> np.ndarray:
    """Return (count, 3) positions in metres. Anything ambiguous is refused, never guessed."""
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "")
    lines = [(i, line) for i, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    limits.require_at_most(len(lines), 2 * limits.TARGETS, "The number of rows", "Use fewer.")
    comments = {i for i, line in lines if _COMMENT.match(line)}
    separator = _separator([line for i, line in lines if i not in comments][:200])
    rows = [_Row(i, _split(line, separator)) for i, line in lines]
    start = next((r.line for r in rows if r.line not in comments and r.numbers >= 2), None)
    if start is None:
        raise SfrError("It holds no row with x and y. Write one point a line, as x,y,z.")
    above = [row for row in rows if row.line < start]
    data = [row for row in rows if row.line >= start and row.line not in comments]
    header = _header(above, data[0], separator)
    if header is None:
        _refuse_unknown_header([row for row in above if row.line not in comments], data[0])
        columns = _unnamed_columns(data)
    else:
        # A broken first point must not pass for a line of the heading.
        broken = [r for r in above if r.line > header.line and r.line not in comments]
        data = [r for r in broken if re.search(r"\d", "".join(r.cells))] + data
        data = [row for row in data if row.cells != header.cells]
        columns = _named_columns(header)
    scales = _scales(above, header, columns)
    _check_rows(data, header or data[0], columns)
    values = [[_coordinate(row, column) for column in columns] for row in data]
    return np.pad(np.array(values) * scales, ((0, 0), (0, 3 - len(columns))))


def _split(line: str, separator: str) -> list[str]:
    line = re.sub(r"(?<=[0-9])\s+#\s.*", "", line)
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+(?=[\[(][^\W\d]+[\])])", "", " ".join(line.lstrip("#% \t").split()))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise SfrError(f"It is not a table ({error}).") from None
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str:
    """Return the separator that turns most of the text into numbers."""

    def score(separator: str) -> float:
        rows = [_Row(0, [cell for cell in _split(line, separator) if cell]) for line in lines]
        return sum(row.numbers / len(row.cells) for row in rows if row.numbers >= 2)

    return max("\t;|, ", key=score)


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", cell.lower())


def _axis(cell: str) -> str | None:
    found = [match[1] for word in _words(cell) if (match := _AXIS.fullmatch(word))]
    return found[0] if len(found) == 1 else None


def _header(above: list[_Row], first: _Row, separator: str) -> _Row | None:
    for row in reversed(above):
        if {"x", "y"} <= {_axis(cell) for cell in row.cells}:
            if separator != " " or len(row.cells) == len(first.cells):
                return row
            # Between spaces, the blank name of an index column leaves no cell.
            if len(row.cells) == len(first.cells) - 1 and first.cells[0].isdigit():
                return _Row(row.line, ["", *row.cells])
    return None


def _refuse_unknown_header(above: list[_Row], first: _Row) -> None:
    """A full row above the data is a broken point, or names columns that may be polar."""
    if above and len(above[-1].cells) == len(first.cells):
        line, cells = above[-1]
        words = {word for cell in cells for word in _words(cell)}
        if not words & {"positions", "coordinates", "geometry", "array"} and not words <= set(
            _UNITS
        ):
            raise SfrError(
                f"Line {line}, {excerpt(cells)}, is not a point and does not name x and y. "
                f"{_NAME_COLUMNS} Start a title with #."
            )
    for line, cells in above:
        axes = [word for cell in cells for word in _words(cell) if word in ("x", "y", "z")]
        if {"x", "y"} <= set(axes) and axes != sorted(axes):
            raise SfrError(
                f"Line {line} is a header with other separators than the rows. Match them."
            )


def _named_columns(header: _Row) -> list[int]:
    axes = [_axis(cell) for cell in header.cells]
    for axis in "xyz":
        if axes.count(axis) > 1:
            raise SfrError(f"Line {header.line} has two columns for {axis}. Keep one.")
    heights = [c for c in header.cells if {"height", "elevation", "depth", "h"} & set(_words(c))]
    if heights and "z" not in axes:
        raise SfrError(f"Line {header.line} has {excerpt(heights[0])} but no z. Rename it to z.")
    return [axes.index(axis) for axis in "xyz" if axis in axes]


def _unnamed_columns(data: list[_Row]) -> list[int]:
    width = len(data[0].cells)
    columns = [c for c in range(width) if any(number(r.cell(c)) is not None for r in data)]
    leading = [row.cell(columns[0]) for row in data]
    whole = [int(cell) for cell in leading if cell.isdecimal() and len(cell) < 10]
    counts = len(whole) == len(data) and whole[0] <= 1 and (np.diff(whole) == 1).all()
    if len(columns) == 4 and counts:
        return columns[1:]
    if len(columns) == 3 and counts and len(data) > 2:
        raise SfrError(f"The first column could be an index or x. {_NAME_COLUMNS}")
    if len(columns) > 3:
        raise SfrError(
            f"Line {data[0].line} has {len(columns)} numbers. {_NAME_COLUMNS} "
            "With decimal commas, separate the columns by semicolons."
        )
    return columns


def _scales(above: list[_Row], header: _Row | None, columns: list[int]) -> np.ndarray:
    """Return metres per unit for each column, from its name or else from the lines above."""
    named = [_unit(header.cells[column]) if header else None for column in columns]
    others = [row for row in above if header is None or row.line != header.line]
    for row in others:
        cells = ["".join(_words(row.cell(column))) for column in columns]
        if all(cell in _UNITS for cell in cells):
            return np.array([_UNITS[cell] for cell in cells])
    if header and any("unit" in word for cell in header.cells for word in _words(cell)):
        raise SfrError("It has a column of units. Name the unit in the header, as in x_mm.")
    if None not in named:
        return np.array(named)
    words = {word for row in others for cell in row.cells for word in _words(cell)} - {"in", "m"}
    units = {_UNITS[word] for word in words & set(_UNITS)} | {unit for unit in named if unit}
    if len(units) > 1:
        raise SfrError("It names several units. Give each column's in the header, as in x_mm.")
    return np.full(len(columns), units.pop() if units else 1.0)


def _unit(cell: str) -> float | None:
    words = _words(cell)
    words += [match[2] for word in words if (match := _AXIS.fullmatch(word)) and match[2]]
    # In "x in mm" the last word is the unit, and in "x_in" it is too.
    known = [word for word in words if word in _UNITS]
    unknown = [w for w in words if not _AXIS.fullmatch(w) and not re.fullmatch(_FILLERS, w)]
    if not known and unknown and (re.search(r"[\[(/]", cell) or len(unknown[-1]) <= 3):
        raise SfrError(f"The unit in {excerpt(cell)} is unknown. Use m, cm, mm, in or ft.")
    return _UNITS[known[-1]] if known else None


def _check_rows(data: list[_Row], model: _Row, columns: list[int]) -> None:
    marks = set()
    for line, cells in data:
        if len(cells) > len(model.cells) or len(cells) <= max(columns):
            raise SfrError(
                f"Line {line} has {len(cells)} cells, but line {model.line} has "
                f"{len(model.cells)}. Give every row the same columns. With decimal commas, "
                "separate them by semicolons."
            )
        if _SUMMARIES & {word for cell in cells for word in _words(cell)}:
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
