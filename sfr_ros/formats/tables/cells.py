"""The cells of text tables, as spreadsheets and people write them."""

import csv
import math
import re
from collections.abc import Callable
from typing import Any

from sfr_ros.util.errors import SfrError, excerpt

_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]+|\.)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
#: A spreadsheet's #DIV/0!, #N/A or ### in the first column is a broken row, not a comment.
_HASH = r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t])"
_COMMENT = re.compile(rf'[\s"]*({_HASH}|%|//|```|[-=|:+ ]+$)')
_ENDING_COMMENT = re.compile(rf"(?<=[0-9])\s*{_HASH}(.*)")
#: A cell that stands for a number which is missing.
NO_NUMBER = re.compile(r"#.*|[-+]?(nan|inf\w*|n/?a|null|none)|", re.IGNORECASE)


def is_comment(line: str) -> bool:
    """Whether the line is a comment or a rule."""
    return bool(_COMMENT.match(line))


def ending_comment(line: str) -> str:
    """Return what follows a # at the end of a row."""
    return found[1] if "#" in line and (found := _ENDING_COMMENT.search(line)) else ""


def number(cell: str) -> float | None:
    """Return the finite number in a cell, with a decimal point or comma, or None."""
    cell = cell.strip().replace("−", "-").replace("–", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def numbers(cells: Any) -> list[float]:
    """Return the number in each cell, or name the first that has none."""
    values = [number(str(cell)) for cell in cells]
    if None in values:
        raise SfrError(f"{excerpt(cells[values.index(None)])} stands where a number belongs.")
    return [value for value in values if value is not None]


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells with no quotes, and with none that is empty at the end."""
    line = _ENDING_COMMENT.sub("", line)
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


def separator_of(lines: list[str], is_name: Callable[[str], object] = lambda _: False) -> str:
    """Return the separator that turns most cells into numbers. A row may start with a name."""

    def score(separator: str) -> float:
        total = 0.0
        for line in lines:
            cells = [cell for cell in split_cells(line, separator) if cell]
            numbers = sum(number(cell) is not None for cell in cells)
            if numbers >= 2:
                total += numbers / len(cells)
            elif numbers and is_name(cells[0]):
                total += 0.01
        return total

    return max("\t;|, ", key=score)
