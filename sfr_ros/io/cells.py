"""The cells of text tables, as spreadsheets and people write them."""

import csv
import math
import re
from collections.abc import Callable

from sfr_ros.core.errors import SfrError

_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]+|\.)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
#: A spreadsheet's #DIV/0!, #N/A or ### in the first column is a broken row, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|%|//|```|[-=|:+ ]+$)")


def is_comment(line: str) -> bool:
    """Whether the line is a comment or a rule."""
    return bool(_COMMENT.match(line))


def number(cell: str) -> float | None:
    """Return the finite number in a cell, with a decimal point or comma, or None."""
    cell = cell.strip().replace("−", "-").replace("–", "-")
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else None


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells with no quotes, and with none that is empty at the end."""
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
