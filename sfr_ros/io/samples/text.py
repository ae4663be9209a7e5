"""Samples from text: CSV as spreadsheets and loggers save it, and REW's exports."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.io.cells import is_comment, number, separator_of, split_cells
from sfr_ros.io.samples.sample_table import INTERVAL_NAME, RATE_NAME, Samples, as_samples, oriented

_NUMBER = r"[-+]?\d[\d.,]*(?:e[-+]?\d+)?"
_STATED_RATE = re.compile(
    rf"\b(?:{RATE_NAME})\b\W*?(?:(?P<before>k?)hz\W+)?(?P<value>{_NUMBER})\s*(?P<after>k?)", re.I
)
_STATED_INTERVAL = re.compile(rf"\b(?:{INTERVAL_NAME})\b\W*?({_NUMBER})\s*([mu]?)", re.I)
#: REW writes each value before its name.
_REW_FIELD = re.compile(rf"\s*({_NUMBER})\s*//\s*([a-z][^(]*)", re.I)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6}
#: A cell that stands for a number which is missing.
_NO_NUMBER = re.compile(r"#.*|[-+]?(nan|inf\w*|n/?a|null|none)|", re.I)
#: The separator is judged on this many of the last lines, and this many are converted at a time.
_JUDGED_LINES = 50
_LINES_AT_A_TIME = 2**14


class _Line(NamedTuple):
    number: int
    text: str


def parse_text(text: str) -> Samples:
    """Return the samples. A row that cannot be read is refused with its line, never left out."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\r\r\n", "\r\n")
    lines = [_Line(*each) for each in enumerate(text.rstrip(' \t\r\n,;"').splitlines(), 1)]
    notes = [line for line in lines if _is_note(line.text)]
    body = [line for line in lines if not _is_note(line.text)] if notes else lines
    separator = _separator([line.text for line in body[-_JUDGED_LINES:]])
    start = _first_row(body, separator)
    rows = _without_blank_lines(body[start:], separator)
    values = np.vstack(
        [
            _numbers(rows[at : at + _LINES_AT_A_TIME], separator, rows[0])
            for at in range(0, len(rows), _LINES_AT_A_TIME)
        ]
    )
    heading = sorted(body[:start] + [line for line in notes if line.number < rows[0].number])
    names = _names(heading, separator, values.shape[1])
    samples = as_samples(values if names else oriented(values), names, _stated_rates(heading))
    return _as_rew_means(samples, heading)


def _is_note(text: str) -> bool:
    return is_comment(text) or text.lstrip().startswith("*") or "//" in text


def _separator(lines: list[str]) -> str:
    """A comma between whole numbers may be a decimal mark, as in -0,012."""
    separator = separator_of(lines)
    is_split = any(re.search(r"(^|,)-0,\d|,0\d", line) for line in lines)
    if separator != "," or not is_split or any("." in line or '"' in line for line in lines):
        return separator
    if max(line.count(",") for line in lines) > 1:
        raise SfrError("It has decimal commas and commas between the columns. Use semicolons.")
    return ";"


def _first_row(body: list[_Line], separator: str) -> int:
    """Return the index of the first line that is, or was meant to be, a row of samples."""
    for index, line in enumerate(body):
        cells = split_cells(line.text, separator)
        others = [cell for cell in cells if number(cell) is None]
        if not cells or _is_column_numbers(cells) or _STATED_RATE.search(line.text):
            continue
        is_broken = len(others) == 1 and len(cells) > 2 and not _STATED_INTERVAL.search(line.text)
        if is_broken or all(map(_NO_NUMBER.fullmatch, others)):
            return index
    raise SfrError("It holds no row of numbers alone. Write one sample a line, with no dates.")


def _is_column_numbers(cells: list[str]) -> bool:
    """Whether it is the header that pandas writes above columns with no names."""
    names = cells[1:] if not cells[0] else cells
    counts = ([str(first + n) for n in range(len(names))] for first in (0, 1))
    return len(cells) > 1 and names in counts


def _without_blank_lines(rows: list[_Line], separator: str) -> list[_Line]:
    """In a single column, a blank line is an empty cell."""
    is_single = len(split_cells(rows[0].text, separator)) == 1
    return rows if is_single else [line for line in rows if line.text.strip()]


def _numbers(lines: list[_Line], separator: str, first: _Line) -> np.ndarray:
    width = len(split_cells(first.text, separator))
    try:
        plain = (line.text if separator == "," else line.text.replace(",", ".") for line in lines)
        values = np.array([text.split(separator.strip(" ") or None) for text in plain], float)
        if values.shape[1] == width and np.isfinite(values).all():
            return values
    except ValueError:
        pass
    return np.array([_row(line, separator, width, first) for line in lines])


def _row(line: _Line, separator: str, width: int, first: _Line) -> list[float | None]:
    cells = split_cells(line.text, separator)
    values = [number(cell) for cell in cells]
    if None in values:
        raise SfrError(
            f"Line {line.number} has {excerpt(cells[values.index(None)])} where a number belongs. "
            "Mend it, or start the line with '# ' if it is no sample."
        )
    if len(cells) != width:
        raise SfrError(
            f"Line {line.number} has {len(cells)} numbers, but line {first.number} has {width}. "
            "Give every row the same columns."
        )
    return values


def _names(heading: list[_Line], separator: str, width: int) -> list[str]:
    """Return what the heading says of each column: its name, and any unit in another row."""
    rows = [split_cells(line.text.lstrip("#%* "), separator) for line in heading]
    fitting = [row for row in rows if len(row) == width and (width > 1 or separator != " ")]
    return [" ".join(parts).strip() for parts in zip(*fitting[-2:], strict=True)]


def _stated_rates(heading: list[_Line]) -> list[float]:
    rates = []
    for _, text in heading:
        if found := _STATED_RATE.search(text):
            value, prefix = found["value"].rstrip(",."), (found["before"] or found["after"]).lower()
            if not prefix and _THOUSANDS.fullmatch(value):
                value = re.sub("[.,]", "", value)
            rates.append(_value(value) * _PREFIXES[prefix])
        elif found := _STATED_INTERVAL.search(text):
            rates.append(1 / (_value(found[1]) * _PREFIXES[found[2].lower()] + 1e-300))
    return rates


def _value(text: str) -> float:
    """A row may repeat the value for each channel."""
    value = number(text.rstrip(",."))
    return value if value is not None else number(text.split(",")[0]) or 0.0


def _as_rew_means(samples: Samples, heading: list[_Line]) -> Samples:
    """Apply the rate, the start and the scale from the heading of an export of REW."""
    matches = filter(None, (_REW_FIELD.match(line.text) for line in heading))
    fields = {found[2].strip().lower(): _value(found[1]) for found in matches}
    if not fields.get("sample interval"):
        return samples
    values = samples.values
    if any("ir is normalised" in line.text.lower() for line in heading):
        values = values * fields.get("peak value before normalisation", 1.0)
    timed = as_samples(values, rates=[1 / fields["sample interval"]])
    return timed._replace(start=fields.get("start time", 0.0))
