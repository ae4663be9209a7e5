"""Calibration files: one factor a line, under a header with the format's version."""

import re

import numpy as np

from sfr_ros.formats.files import decode, naming, read_bytes
from sfr_ros.formats.tables.cells import numbers
from sfr_ros.formats.tables.names import words
from sfr_ros.formats.tables.table import Row, Table
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.errors import SfrError, excerpt

VERSION = 1
_NAMES = {"gain", "gains", "factor", "factors"}
_INDICES = {"", "index", "id", "channel", "ch", "mic", "microphone"}


def write_gains(path: PathLike, gains: np.ndarray, maker: str = "") -> None:
    """Write a calibration file atomically."""
    lines = [f"# sfr_ros gains, version {VERSION}: the factor for each microphone, in order"]
    lines += [f"# Written by {maker}"] if maker else []
    with replacing(path) as scratch:
        scratch.write_text("\n".join([*lines, *(f"{gain:.6g}" for gain in gains), ""]))


def read_gains(path: PathLike) -> tuple[float, ...]:
    """Read a calibration file. One with no header is version 1."""
    content = read_bytes(path)
    with naming(path):
        text = decode(content)
        declared = re.search(r"sfr_ros gains, version (\d{1,9})", text)
        if declared and int(declared[1]) > VERSION:
            raise SfrError(f"It has format version {declared[1]}. Update sfr_ros to read it.")
        table = Table([text], _is_row)
        header = table.header(_names_gains)
        if header and len(header.cells) > 1:
            gains, name = _by_name(table, header)
        else:
            # With one column, a comma is a decimal mark.
            table = Table([text], _is_row, separator=";")
            gains, name = _one_a_line(table), header.cells[0] if header else ""
        if not gains:
            raise SfrError("It holds no numbers. Make it again with 'sfr calibrate'.")
        if "db" in words(name):
            return tuple(10 ** (min(gain, 1000) / 20) for gain in gains)
        if any(re.search(r"(?i)(\bin|[:=(\[])\s*(db|decibels?)\b", note) for note in table.notes):
            raise SfrError("A note may say that they are in dB. If so, head the column gain_db.")
        return tuple(gains)


def _is_row(row: Row) -> bool:
    """A line that starts as a number does is a row, even if it is broken."""
    return bool(re.match(r'[\s"]*[-+.,]?\d', row.text)) or row.numbers == len(row.cells) - 1 > 0


def _names_gains(row: Row) -> bool:
    return any(_is_gain(cell) for cell in row.cells)


def _is_gain(name: str) -> bool:
    said = set(words(name)) - {"db", "linear", "in"}
    return bool(said) and said <= _NAMES


def _one_a_line(table: Table) -> list[float]:
    rows = list(table.rows())
    for row in table.heading[-1:] if rows else []:
        if not (row.is_comment or _names_gains(row)) and len(row.text.split()) == 1:
            rows.insert(0, row)
    for row in rows:
        if (row.numbers, len(row.cells)) != (1, 1):
            raise SfrError(
                f"Line {row.line} is {excerpt(row.text)}. Write one number a line, or name the "
                "columns, as in channel,gain."
            )
    wholes = [row.cells[0].partition(",")[0] for row in rows if "," in row.cells[0]]
    if len(rows) > 2 and any(wholes == list(map(str, range(n, n + len(rows)))) for n in (0, 1)):
        raise SfrError("The commas could be decimal, or follow an index. Add a header.")
    return numbers([row.cells[0] for row in rows])


def _by_name(table: Table, header: Row) -> tuple[list[float], str]:
    """Return the column of gains, and its name."""
    [column, *others] = [column for column, name in enumerate(header.cells) if _is_gain(name)]
    if others:
        raise SfrError(f"Line {header.line} names several columns of gains. Keep one.")
    indices = [c for c, name in enumerate(header.cells) if "".join(words(name)) in _INDICES]
    # An index may be a name, which says nothing of the order.
    indices = [c for c in indices if table.first and table.first.cell(c).isdecimal()]
    values = table.columns(header, [column, *indices])
    if (np.diff(values[:, indices], axis=0) <= 0).any():
        raise SfrError("Its rows are not in the order of their channels. Sort them.")
    return values[:, column].tolist(), header.cells[column]
