"""A text table: a heading of titles, comments and a header, and then rows."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from sfr_ros.formats.files import naming
from sfr_ros.formats.tables.cells import (
    NO_NUMBER,
    ending_comment,
    is_comment,
    number,
    numbers,
    separator_of,
    split_cells,
)
from sfr_ros.formats.tables.names import is_row_of_units
from sfr_ros.util.errors import SfrError, excerpt

#: The separator is judged on this many lines, and on this many characters of each.
_JUDGED_LINES = 200
_JUDGED_CHARACTERS = 2000
_LINES_AT_A_TIME = 2**14
#: A line of only these is an empty row.
_EMPTY = ' \t,;|"'


class Line(NamedTuple):
    """A line's number in the file, and its text."""

    number: int
    text: str


class Row(NamedTuple):
    """A line, split into cells."""

    line: int
    cells: list[str]
    text: str = ""

    def cell(self, column: int) -> str:
        """Return a cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        """How many of the cells are numbers."""
        return sum(number(cell) is not None for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        """Whether the line is a comment."""
        return is_comment(self.text)


def holds_numbers(row: Row) -> bool:
    """Whether it is, or was meant to be, a row of numbers alone."""
    others = [cell for cell in row.cells if number(cell) is None]
    names = row.cells if row.cells[0] else row.cells[1:]
    # pandas writes 0, 1, 2 above columns with no names.
    counts = ([str(first + n) for n in range(len(names))] for first in (0, 1))
    if len(row.cells) > 1 and names in counts:
        return False
    return (len(others) == 1 and len(row.cells) > 2) or all(map(NO_NUMBER.fullmatch, others))


class Table:
    """Reads the heading at once, and the rows once, as they are asked for.

    Args:
        text: the text in pieces, each of which ends with a whole line.
        is_row: whether a line that is no comment is the first row.
        is_name: whether a cell may be a name with which a row starts.
        separator: between the cells, unless the rows are to show it.
    """

    def __init__(
        self,
        text: Iterable[str],
        is_row: Callable[[Row], bool] = holds_numbers,
        is_name: Callable[[str], object] = lambda _: False,
        separator: str = "",
    ) -> None:
        #: The titles and comments that have been read, and the first empty line among the rows.
        self.notes: list[str] = []
        self.first_empty_line: int | None = None
        lines, start, judged = _lines(text), [], []
        for line in lines:
            start.append(line)
            if line.text.strip(_EMPTY) and not is_comment(line.text):
                judged.append(line.text[:_JUDGED_CHARACTERS])
            if len(judged) == _JUDGED_LINES:
                break
        self.separator = separator or separator_of(judged, is_name)
        #: The lines above the first row, and that row if there is one.
        self.heading: list[Row] = []
        self.first: Row | None = None
        self._lines = chain(start, lines)
        for line in self._lines:
            if line.text.strip(_EMPTY) and (row := self._split(line)).cells:
                if not row.is_comment and is_row(row):
                    self.first = row
                    break
                self.heading.append(row)
                self.notes.append(row.text)

    def header(self, is_header: Callable[[Row], bool] = lambda _: True) -> Row | None:
        """Return the names of the columns, each with its unit if a row below them gives that."""
        # A header that is no comment comes before any that is.
        for row in sorted(self.heading, key=lambda row: (row.is_comment, -row.line)):
            names = self._as_names(row)
            is_units = is_row_of_units(row.cells) and any(map(self._as_names, self._above(row)))
            if not names or is_units or not is_header(row):
                continue
            for below in self.heading:
                if below.line > row.line and is_row_of_units(below.cells):
                    names = [f"{name} [{below.cell(c)}]" for c, name in enumerate(names)]
            return row._replace(cells=[name.removesuffix(" []") for name in names])
        return None

    def rows(self) -> Iterator[Row]:
        """Yield the rows."""
        return map(self._split, self._filled())

    def columns(self, header: Row, wanted: list[int]) -> np.ndarray:
        """Return (rows, the header's columns), with the ``wanted`` ones filled in."""
        # A broken first row must not pass for a line of the heading.
        below = [row for row in self.heading if row.line > header.line and not row.is_comment]
        rows = [*(row for row in below if re.search(r"\d", row.text)), *self.rows()]
        values = np.zeros((len(rows), len(header.cells)))
        for row, own in zip(rows, values, strict=True):
            with naming(f"Line {row.line}"):
                if len(row.cells) > len(header.cells):
                    raise SfrError(f"It has more cells than the header on line {header.line}.")
                own[wanted] = numbers([row.cell(column) for column in wanted])
        return values

    def parts(self) -> Iterator[np.ndarray]:
        """Yield the rows in (rows, columns) parts. One that is not numbers is refused by line."""
        lines, separator = self._filled(), self.separator
        while self.first and (some := list(islice(lines, _LINES_AT_A_TIME))):
            plain = (text if separator == "," else text.replace(",", ".") for _, text in some)
            try:
                values = np.array(
                    [text.split(separator.strip(" ") or None) for text in plain], float
                )
            except ValueError:
                values = np.zeros((0, 0))
            is_whole = values.shape[1] == len(self.first.cells) and np.isfinite(values).all()
            yield values if is_whole else np.array([self._checked(line) for line in some])

    def _filled(self) -> Iterator[Line]:
        if self.first is None:
            return
        empty = None
        for line in chain([Line(self.first.line, self.first.text)], self._lines):
            if not line.text.strip(_EMPTY):
                empty = empty or line.number
            elif is_comment(line.text):
                self.notes.append(line.text)
            else:
                self.first_empty_line = empty
                self.notes += filter(None, [ending_comment(line.text)])
                yield line

    def _checked(self, line: Line) -> list[float | None]:
        assert self.first is not None
        cells = self._split(line).cells
        values = [number(cell) for cell in cells]
        if None in values:
            raise SfrError(
                f"Line {line.number} has {excerpt(cells[values.index(None)])} where a number "
                "belongs. Mend it, or start the line with '# ' if it is no row."
            )
        if len(cells) != len(self.first.cells):
            raise SfrError(
                f"Line {line.number} has {len(cells)} numbers, but line {self.first.line} has "
                f"{len(self.first.cells)}. Give every row the same columns."
            )
        return values

    def _above(self, row: Row) -> list[Row]:
        return [each for each in self.heading if each.line < row.line]

    def _as_names(self, row: Row) -> list[str]:
        """Return a line of the heading as a name for each column, if it has so many cells."""
        first = self.first.cells if self.first else [""]
        names = [row.cells[0].lstrip("#%* "), *row.cells[1:]]
        if self.separator == " " and len(names) == len(first) - 1 and first[0].isdigit():
            # Between spaces, the blank name of an index column leaves no cell.
            return ["", *names]
        # A header that does not fit is kept, so that the rows are refused against it.
        is_plain = self.separator != " " and not row.is_comment and len(names) > 1
        return names if len(names) == len(first) or is_plain else []

    def _split(self, line: Line) -> Row:
        return Row(line.number, split_cells(line.text, self.separator), line.text)


def _lines(text: Iterable[str]) -> Iterator[Line]:
    """Python's csv module ends each line with CR CR LF on Windows, which is one line's end."""
    plain = (unicodedata.normalize("NFKC", piece).replace("\r\r\n", "\n") for piece in text)
    unmarked = (re.sub("[\ufeff\u200b\x1a]", "", piece) for piece in plain)
    lines = chain.from_iterable(piece.splitlines() for piece in unmarked)
    return (Line(*each) for each in enumerate(lines, 1))
