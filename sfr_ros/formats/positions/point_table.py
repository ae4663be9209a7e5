"""Positions from text tables, as spreadsheets and people write them."""

import re
from functools import partial
from itertools import islice

import numpy as np

from sfr_ros.formats.files import naming
from sfr_ros.formats.positions.columns import Columns, is_bare, is_header, looks_like_angles, role
from sfr_ros.formats.positions.units import stated_unit
from sfr_ros.formats.tables.cells import number
from sfr_ros.formats.tables.names import METRES, is_row_of_units, words
from sfr_ros.formats.tables.table import Row, Table
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError, excerpt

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


def parse_table(text: str) -> np.ndarray:
    """Return (count, 3) positions in metres. Anything ambiguous is refused, never guessed."""
    table = Table([text], lambda row: row.numbers >= 2, is_name=role)
    data = list(islice(table.rows(), 2 * limits.TARGETS + 1))
    limits.require_at_most(len(data), 2 * limits.TARGETS, "The number of rows", "Use fewer.")
    above, notes = table.heading, table.notes
    titles = [row for row in above if not row.is_comment]
    if named := _named_rows(titles + data):
        others = [note for note in notes if note not in (row.text for row in named)]
        return _read_named(*_transposed(named), others)
    if not data:
        raise SfrError("It holds no row with x and y. Write one point a line, as x,y,z.")
    header = table.header(_names_coordinates)
    if header is None:
        _refuse_unknown_header(above, data[0])
        values = _read_unnamed(_without_pandas_header(data), table.separator, notes)
        scale = _row_of_units(above, values.shape[1]) or stated_unit(notes)
        if scale == 1 and looks_like_angles(values):
            raise SfrError(_ANGLES_UNNAMED)
        return np.pad(values * scale, ((0, 0), (0, 3 - values.shape[1])))
    # A broken first point must not pass for a line of the heading.
    broken = [row for row in titles if row.line > header.line and re.search(r"\d", row.text)]
    return _read_named(header, [row for row in broken + data if row.text != header.text], notes)


def _read_named(header: Row, data: list[Row], notes: list[str]) -> np.ndarray:
    with naming(f"Line {header.line}"):
        columns = Columns(header.cells)
    return columns.positions(_values(data, header, columns.used), partial(stated_unit, notes))


def _read_unnamed(data: list[Row], separator: str, notes: list[str]) -> np.ndarray:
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


def _float_index(data: list[Row], columns: list[int]) -> list[int]:
    """Return the first column as whole numbers, if it may be an index that was written as floats.

    Points 1 m apart on a line parallel to x are no such case, since nothing else varies.
    """
    leading = [number(row.cell(columns[0])) for row in data]
    whole = [int(value) for value in leading if value is not None and value % 1 == 0]
    others_vary = len({tuple(row.cell(c) for c in columns[1:]) for row in data}) > 1
    return whole if others_vary and len(whole) == len(data) else []


def _without_pandas_header(data: list[Row]) -> list[Row]:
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
        return [Row(row.line, row.cells[1:]) for row in rest]
    if all(re.search(r"[.,e]", cell) for row in rest for cell in row.cells):
        return rest
    raise SfrError(f"Line {data[0].line} could be a point or column numbers. {_NAME_COLUMNS}")


def _named_rows(body: list[Row]) -> list[Row]:
    """Return the rows of a table that has one row a coordinate, each after its name."""
    named = [row for row in body if row.numbers and row.numbers == len(row.cells) - 1]
    named = [row for row in named if role(row.cells[0]) and is_bare(row.cells[0])]
    return named if len(named) <= 3 and is_header([row.cells[0] for row in named]) else []


def _transposed(named: list[Row]) -> tuple[Row, list[Row]]:
    if len({len(row.cells) for row in named}) > 1:
        raise SfrError(f"The rows from line {named[0].line} differ in length. Give one value each.")
    header, *data = (
        Row(named[0].line, list(c)) for c in zip(*(r.cells for r in named), strict=True)
    )
    return header, data


def _values(data: list[Row], model: Row, columns: list[int]) -> np.ndarray:
    _check_rows(data, model, columns)
    return np.array([[_coordinate(row, column) for column in columns] for row in data])


def _names_coordinates(row: Row) -> bool:
    is_sentence = not all(is_bare(cell) for cell in row.cells if role(cell))
    names_axes = _DIRECTIONS & set(words(row.text))
    return is_header(row.cells) and not (row.is_comment and (is_sentence or names_axes))


def _refuse_unknown_header(above: list[Row], first: Row) -> None:
    """Refuse a broken first point, and a heading by which the columns may not be x, y and z."""
    titles = [row for row in above if not row.is_comment]
    suspects = [row for row in above if _ANGLES.search(" ".join(row.cells))]
    if (
        titles
        and len(titles[-1].cells) == len(first.cells)
        and not is_row_of_units(titles[-1].cells)
    ):
        known = {"positions", "coordinates", "geometry", "array", "units"}
        suspects += [] if known & set(words(" ".join(titles[-1].cells))) else titles[-1:]
    for line, cells, _ in suspects:
        raise SfrError(
            f"Line {line}, {excerpt(cells)}, is not a point and does not name x and y, or "
            f"azimuth [deg] and radius. {_NAME_COLUMNS} Start a title with #."
        )
    for row in above:
        axes = [word for word in words(row.text) if word in ("x", "y", "z")]
        is_reordered = {"x", "y"} <= set(axes) and axes != sorted(axes)
        if is_reordered and (not row.is_comment or is_bare(row.text)):
            raise SfrError(
                f"Line {row.line} is a header with other separators than the rows. Match them."
            )


def _row_of_units(above: list[Row], count: int) -> list[float]:
    """Return the unit of each of ``count`` columns, if a row of the heading is just that."""
    for row in above:
        said = [word for cell in row.cells if (word := "".join(words(cell)))]
        if is_row_of_units(row.cells) and len(said) == count and set(said) <= METRES.keys():
            return [METRES[word] for word in said]
        if is_row_of_units(row.cells) and {"deg", "rad"} & set(said):
            raise SfrError(f"Line {row.line} has angles. Name them, as in azimuth [deg].")
    return []


def _check_rows(data: list[Row], model: Row, columns: list[int]) -> None:
    marks = set()
    for line, cells, _ in data:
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


def _coordinate(row: Row, column: int) -> float:
    value = number(row.cells[column])
    if value is None:
        raise SfrError(f"Line {row.line} has {excerpt(row.cells[column])} where a number belongs.")
    return value
