"""Impulse responses that other tools have written: WAV, MAT, NPY or text."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.archive import parse_npy
from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.io.audio import AudioFiles
from sfr_ros.io.files import decode, load_mat, naming, read_bytes

_AUDIO_MARKS = (b"RIFF", b"RF64", b"fLaC", b"FORM", b"riff", b"caff")
_RATE_NAMES = re.compile(r"f_?s|sr|(sampl(e|ing))?_?(rate|freq(uency)?)", re.IGNORECASE)
_COMMENT_MARKS = ("#", "%", "*", "//")
_MOST_BYTES = 2**28


class Responses(NamedTuple):
    """(lags, channels) values, and their rate in Hz if the file gives it."""

    values: np.ndarray
    sample_rate: float | None


def read_responses(path: str) -> Responses:
    """Read one loudspeaker's responses. A table may have a row or a column for each channel."""
    content = read_bytes(path, _MOST_BYTES)
    if content.startswith(_AUDIO_MARKS):
        file = AudioFiles([path])
        found = Responses(
            np.vstack([block.audio for block in file.blocks(2**16)]), file.sample_rate
        )
    else:
        with naming(path):
            found = _parse(content, Path(path).suffix.lower())
    limits.require_at_most(
        found.values.size, limits.WORKING_VALUES, f"The size of {path}", "Cut it."
    )
    if not np.isfinite(found.values).all() or not found.values.any():
        raise SfrError(f"{path} is silent or not finite. Export it again.")
    return found


def _parse(content: bytes, suffix: str) -> Responses:
    if content.startswith(b"\x93NUMPY"):
        return Responses(_as_table(parse_npy(content)), None)
    if content.startswith(b"MATLAB") or suffix == ".mat":
        return _parse_mat(content)
    return Responses(_as_table(_parse_text(decode(content))), None)


def _as_table(array: np.ndarray) -> np.ndarray:
    table = np.atleast_2d(np.squeeze(array))
    if table.ndim != 2 or table.dtype.kind == "c" or table.size < 2:
        raise SfrError(
            f"It holds {array.dtype} of shape {array.shape}. Give real responses in time, "
            "as (samples, channels), and one file a loudspeaker."
        )
    table = table.astype(float) if len(table) >= table.shape[1] else table.T.astype(float)
    if len(table) > 2 and (np.diff(table[:, 0]) > 0).all():
        raise SfrError(
            "Its first column only rises, like a time or a frequency. Remove that column."
        )
    return table


def _parse_text(text: str) -> np.ndarray:
    lines = [
        line
        for line in map(str.strip, text.splitlines())
        if line and not line.startswith(_COMMENT_MARKS)
    ]
    # Semicolons and tabs between the columns leave the comma free to be the decimal mark.
    rows = [
        re.split(r"[;\s]+", line.replace(",", ".").strip(";"))
        if re.search(r"[;\t]", line)
        else re.split(r"[,\s]+", line.strip(","))
        for line in lines
    ]
    has_header = bool(rows) and not any(re.match(r"[-+.]?\d", cell) for cell in rows[0])
    rows = rows[has_header:]
    if len({len(row) for row in rows}) != 1:
        raise SfrError("It is no table whose rows are equally long. Write one sample a line.")
    try:
        return np.array(rows, float)
    except ValueError as error:
        raise SfrError(f"It holds more than numbers: {excerpt(str(error))}.") from None


def _parse_mat(content: bytes) -> Responses:
    variables = _flattened(load_mat(content))
    numeric = {
        name: np.asarray(value)
        for name, value in variables.items()
        if np.asarray(value).dtype.kind in "fiuc"
    }
    tables = [name for name, value in numeric.items() if value.size > 1]
    rates = {
        float(value.real)
        for name, value in numeric.items()
        if value.size == 1 and _RATE_NAMES.fullmatch(name.rpartition(".")[2])
    }
    if len(tables) != 1:
        raise SfrError(
            f"It has the arrays {tables}. Save only the responses, and their rate as fs."
        )
    if len(rates) > 1 or not all(100 <= rate <= 1e6 for rate in rates):
        raise SfrError(f"It gives the rates {sorted(rates)}. Save one, in Hz, as fs.")
    return Responses(_as_table(numeric[tables[0]]), rates.pop() if rates else None)


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the variables and the fields of structs, by their dotted names. Cells are left out."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = value
    return flat
