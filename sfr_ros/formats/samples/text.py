"""Samples from text: CSV as spreadsheets and loggers save it, and REW's exports."""

import re

import numpy as np

from sfr_ros.formats.files import naming, natural_order, read_text
from sfr_ros.formats.samples.sample_table import (
    INTERVAL_NAME,
    MOST_BYTES,
    MOST_VALUES,
    RATE_NAME,
    Samples,
    as_samples,
    oriented,
)
from sfr_ros.formats.tables.cells import number
from sfr_ros.formats.tables.names import PASCALS, SECONDS, is_time, pascals_in, words
from sfr_ros.formats.tables.table import Row, Table, holds_numbers
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError, excerpt

_NUMBER = r"[-+]?\d+(?:[.,]\d+)??(?:\.\d+)?(?:e[-+]?\d+)?"
_HERTZ = {"hz": 1.0, "khz": 1e3, "k": 1e3, "sps": 1.0, "s/s": 1.0, "ks/s": 1e3}
#: A name, a value and a unit before or after that. A row may repeat the value for each channel.
_STATEMENT = re.compile(
    rf"\W*(?:(?P<rate>{RATE_NAME})|{INTERVAL_NAME})[\s_]*(?:[(\[/]?(?P<before>k?hz|[mμu]?s)[)\]]?)?"
    rf"""[\s:=,;|"]+(?P<value>{_NUMBER})(?:[\s,;|"]+(?P=value))*[\s,;"]*(?P<after>[^\W\d][\w/]*)?\W*""",
    re.IGNORECASE,
)
_MENTIONS_RATE = re.compile(r"(\bsampl(e|ed|ing)[ _]?(rate|freq|at\b)|\bf_?s\b).*\d", re.I)
_STATED_UNIT = re.compile(r"\W*(units?\W+|(values |pressure )?in )(?P<unit>\w+)\W*", re.I)
#: REW writes each value before its name.
_REW_FIELD = re.compile(rf"\s*({_NUMBER})\s*//\s*([a-z][^(]*)", re.I)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
#: An index and a time with no names can stand in these first columns.
_AXIS_COLUMNS = 2


def read_text_samples(path: str) -> Samples:
    """Return the samples. A row that cannot be read is refused with its line, never left out."""
    table = _opened(path)
    if table.first is None:
        raise SfrError("It holds no row of numbers alone. Write one sample a line, with no dates.")
    width = len(table.first.cells)
    header = table.header(lambda row: _is_header(row, width))
    names = header.cells if header else [""] * width
    if header:
        with naming(f"Line {header.line}"):
            _check_names(names, width)
    columns = _columns(table, names)
    if width == 1 and table.first_empty_line:
        raise SfrError(f"Line {table.first_empty_line} has 0 numbers. Fill it in, or remove it.")
    if not header and len(columns[0]) <= width:
        columns = list(oriented(np.column_stack(columns)).T)
        names = [""] * len(columns)
    for unit in filter(None, map(_stated_unit, table.notes)):
        names = [name if is_time(name) else f"{name} [{unit}]" for name in names]
    return _as_rew_means(as_samples(columns, names, _stated_rates(table.notes)), table.notes)


def _opened(path: str) -> Table:
    """A comma between whole numbers may be a decimal mark, as in -0,012."""
    start = Table(read_text(path, MOST_BYTES), _is_row)
    lines = [row.text for row, _ in zip(start.rows(), range(50), strict=False)]
    is_split = any(re.search(r"(^|,)-0,\d|,0\d", line) for line in lines)
    is_decimal = is_split and not any("." in line or '"' in line for line in lines)
    separator = start.separator
    if separator == "," and is_decimal:
        if max(line.count(",") for line in lines) > 1:
            raise SfrError("It has decimal commas and commas between the columns. Use semicolons.")
        separator = ";"
    return Table(read_text(path, MOST_BYTES), _is_row, separator=separator)


def _is_note(row: Row) -> bool:
    """REW starts a note with a star, or ends it with its name."""
    return bool(row.text.startswith("*") or "//" in row.text or _STATEMENT.fullmatch(row.text))


def _is_header(row: Row, width: int) -> bool:
    """A title may have separators too, but it names no time and no unit."""
    says_something = len(row.cells) > 1 and any(is_time(c) or pascals_in(c) for c in row.cells)
    return not _is_note(row) and (len(row.cells) == width or says_something)


def _check_names(names: list[str], width: int) -> None:
    if len(names) != width:
        raise SfrError(f"It names {len(names)} columns, but the rows have {width}. Match them.")
    channels = [name for name in names if not is_time(name) and re.search(r"\d", name)]
    is_series = len({re.sub(r"\d+", "0", name) for name in channels}) == 1
    if is_series and channels != sorted(channels, key=natural_order):
        raise SfrError(
            f"{excerpt(channels)} are not in the order of their numbers. Sort the columns, or "
            "remove the header to take them as they are."
        )


def _is_row(row: Row) -> bool:
    return not _is_note(row) and holds_numbers(row)


def _columns(table: Table, names: list[str]) -> list[np.ndarray]:
    """A long take fits in memory because only what may be a time keeps double precision."""
    kinds = ["f8" if c < _AXIS_COLUMNS or is_time(name) else "f4" for c, name in enumerate(names)]
    parts: list[list[np.ndarray]] = [[] for _ in names]
    count = 0
    for values in table.parts():
        count += values.size
        limits.require_at_most(count, MOST_VALUES, "The number of values", "Cut it, or use WAV.")
        with np.errstate(over="ignore"):
            for own, column, kind in zip(parts, values.T, kinds, strict=True):
                own.append(column.astype(kind))
    return [np.concatenate(parts.pop(0)) for _ in names]


def _stated_unit(note: str) -> str | None:
    found = _STATED_UNIT.fullmatch(note)
    return found["unit"] if found and found["unit"].lower() in PASCALS else None


def _stated_rates(notes: list[str]) -> list[float]:
    """Return the rate of each clause that says just that."""
    clauses = [
        clause for note in notes for clause in re.split(r"[,;|]\s+(?=[^\W\d]\w*.*[:=])", note)
    ]
    rates = [_rate(found) for clause in clauses if (found := _STATEMENT.fullmatch(clause))]
    for clause in clauses if not rates else []:
        if _MENTIONS_RATE.search(clause):
            raise SfrError(
                f"{excerpt(clause)} may or may not give the rate. Write '# fs = 48000' on a line "
                "of its own, or remove this one."
            )
    return rates


def _rate(statement: re.Match[str]) -> float:
    value, unit = statement["value"], (statement["before"] or statement["after"] or "").lower()
    units = _HERTZ if statement["rate"] else SECONDS
    size = units.get(unit) or units.get("".join(words(unit))) if unit else 1.0
    if size is None:
        raise SfrError(f"The unit in {excerpt(statement[0])} is unknown. Use Hz, kHz, s or ms.")
    if not statement["rate"]:
        return 1 / (size * (number(value) or 0.0) + 1e-300)
    if size == 1 and _THOUSANDS.match(value):
        value = re.sub("[.,]", "", value, count=1)
    return size * (number(value) or 0.0)


def _as_rew_means(samples: Samples, notes: list[str]) -> Samples:
    """Apply the rate, the start and the scale from the heading of an export of REW."""
    matches = filter(None, map(_REW_FIELD.match, notes))
    fields = {found[2].strip().lower(): number(found[1]) or 0.0 for found in matches}
    if not fields.get("sample interval"):
        return samples
    values = samples.values
    if any("ir is normalised" in note.lower() for note in notes):
        values = values * fields.get("peak value before normalisation", 1.0)
    timed = as_samples(list(values.T), rates=[1 / fields["sample interval"]])
    return timed._replace(start=fields.get("start time", 0.0))
