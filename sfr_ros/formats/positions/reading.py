"""Positions from any of the forms that users have them in."""

import os
import re
from typing import NamedTuple

import numpy as np

from sfr_ros.formats.files import decode, naming, read_bytes
from sfr_ros.formats.positions.documents import from_array, parse_document, parse_mat
from sfr_ros.formats.positions.markup import parse_xml
from sfr_ros.formats.positions.point_table import parse_table
from sfr_ros.formats.positions.shapes import parse_shape
from sfr_ros.formats.positions.units import stated_unit
from sfr_ros.formats.tables.cells import numbers
from sfr_ros.util.archive import parse_npy
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError, excerpt
from sfr_ros.util.geometry import as_positions

_SHAPE = re.compile(r"\w+\s*\(.*\)", re.DOTALL)
#: The start of a line that only JSON or YAML has: an object, a list item, or a key with a list.
_DOCUMENT = re.compile(
    r"^[ \t\[]*(\{|- +([\[{]|- |\w+:))"
    r"|^ *[\w.]+: *(\{|\[ *($|[-\d.\[{])|(#.*)?\r?\n *(- |\w+:))",
    re.MULTILINE,
)
_INNER_LIST = re.compile(r"\[([^\[\]]*)\]")


class Geometry(NamedTuple):
    """Positions, and the source channel of each if the file says so, counting from 0."""

    positions: np.ndarray
    channels: tuple[int, ...] = ()


def read_positions(path_or_text: PathLike) -> np.ndarray:
    """Return (count, 3) positions in metres.

    Takes a file (a table, JSON, YAML, XML, an ODAS configuration, .npy or .mat), or text: a
    table, a list such as "[[0, 0, 0], [0.1, 0, 0]]" or a shape: "circle(8, radius=0.1)".
    """
    return read_geometry(path_or_text).positions.copy()


def read_geometry(source: PathLike) -> Geometry:
    """Return the positions in a file or text, with any channel map that comes with them."""
    if not isinstance(source, (str, os.PathLike)):
        raise SfrError(f"Positions are read from a path or text, not {excerpt(source)}.")
    if isinstance(source, str) and is_inline(source) and not os.path.isfile(source):
        return _checked(_parse_text(source))
    content = read_bytes(source)
    with naming(source):
        if content.startswith(b"\x93NUMPY"):
            return _checked(Geometry(from_array(parse_npy(content))))
        if content.startswith(b"MATLAB") or os.fspath(source).endswith(".mat"):
            return _checked(Geometry(parse_mat(content)))
        return _checked(_parse_text(decode(content)))


def is_inline(text: str) -> bool:
    """Whether ``text`` holds values itself, rather than naming a file."""
    text = text.strip()
    plain = not re.search(r"[^-+.,;eE0-9\s]", text) and text not in (".", "..")
    bracketed = text[:1] in "[(<{" and text[-1:] in "])>}"
    return plain or bracketed or "\n" in text or "\0" in text or bool(_SHAPE.fullmatch(text))


def _checked(geometry: Geometry) -> Geometry:
    return geometry._replace(positions=as_positions(geometry.positions, "the positions"))


def _parse_text(text: str) -> Geometry:
    stripped = text.strip().rstrip("\x1a")
    if stripped.startswith("<"):
        return Geometry(parse_xml(stripped))
    if re.search(r"\bmics\s*[=:]\s*\(", text):
        return _parse_odas(text)
    if _DOCUMENT.search(text):
        return Geometry(parse_document(text))
    bare = re.sub(r"(?m)^\s*#.*", "", text).strip()
    if bare.startswith(("[", "(")) and bare.endswith(("]", ")")):
        return Geometry(_parse_list(bare) * stated_unit(re.findall(r"(?m)^\s*#(.*)", text)))
    if _SHAPE.fullmatch(stripped):
        return Geometry(parse_shape(stripped))
    cells = re.split(r"\s*,\s+|\s+" if re.search(r"\s", stripped) else ",", stripped)
    if len(stripped.splitlines()) == 1 and len(cells) > 3 and len(cells) % 3 == 0 and "." in text:
        return Geometry(np.array(numbers(cells)))
    return Geometry(parse_table(text))


def _items(text: str) -> list[float]:
    return numbers(text.replace(",", " ").split())


def _parse_list(text: str) -> np.ndarray:
    text = text.replace("(", "[").replace(")", "]")
    rows = [_items(row) for row in _INNER_LIST.findall(text)]
    outside = re.sub(r"[\s,]", "", _INNER_LIST.sub("", text))
    if outside == "" and len(rows) == 1:
        return np.array(rows[0])
    widths = {len(row) for row in rows}
    fits = widths in ({2}, {3}) or (len(widths) == 1 and len(rows) == 3)
    if outside not in ("", "[]") or not fits:
        raise SfrError(f"Cannot read {excerpt(text)}. Write [[x, y, z], [x, y, z]].")
    return from_array(np.array(rows))


def _parse_odas(text: str) -> Geometry:
    text = re.sub(r"/\*.*?(\*/|$)|(#|//)[^\r\n]*", "", text, flags=re.DOTALL)
    mics = re.search(r"\bmics\s*[=:]\s*\(((?:[\s,]*\{[^{}]*\})*)[\s,]*\)", text)
    rows = []
    for entry in re.findall(r"\{[^{}]*\}", mics[1] if mics else ""):
        position = re.search(r"\bmu\s*[=:]\s*[(\[]([^()\[\]]*)[)\]]", entry)
        rows.append(_items(position[1]) if position else [])
    if not rows or any(len(row) != 3 for row in rows):
        raise SfrError("Each entry of the ODAS 'mics' list needs mu = (x, y, z).")
    mapping = re.search(r"\bmap\s*[=:]\s*[(\[]([^()\[\]]*)[)\]]", text)
    channels = _items(mapping[1]) if mapping else []
    if channels and (len(channels) != len(rows) or any(c < 1 or c % 1 for c in channels)):
        raise SfrError(f"The ODAS 'map' needs {len(rows)} channel numbers, counting from 1.")
    return Geometry(np.array(rows), tuple(int(channel) - 1 for channel in channels))
