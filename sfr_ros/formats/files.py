"""Reading files as people save them."""

import contextlib
import io
import json
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

from sfr_ros.util import limits
from sfr_ros.util.archive import kind_of
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError

COMPLEX = "It holds complex numbers, as a spectrum does. Save real ones, such as samples in time."
_PIECE_BYTES = 2**20


def read_bytes(path: PathLike, limit: int = limits.TEXT_BYTES) -> bytes:
    """Return the content of a regular file of at most ``limit`` bytes."""
    with _opened(path, limit) as file:
        return file.read()


@contextlib.contextmanager
def _opened(path: PathLike, limit: int) -> Iterator[io.BufferedReader]:
    try:
        size = os.stat(path).st_size
        if not os.path.isfile(path):
            raise SfrError(f"{path} is a folder or a device. Name a file.")
        limits.require_at_most(size, limit, f"The size of {path} in bytes", "Is it the right file?")
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise SfrError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise SfrError(f"This locale cannot spell {ascii(str(path))}. Use a UTF-8 one.") from None


def stored_kind(path: PathLike) -> str:
    """Return what one of our archives holds, such as "filter", or nothing for any other file."""
    return kind_of(read_bytes(path, limits.ARCHIVE_BYTES))


def read_text(path: PathLike, limit: int = limits.TEXT_BYTES) -> Iterator[str]:
    """Yield the text of a file in pieces that each end with a whole line."""
    with _opened(path, limit) as file:
        yield from _pieces(file)


def decode(content: bytes) -> str:
    """Return the text of a file's content."""
    return "".join(_pieces(io.BufferedReader(io.BytesIO(content))))


def _pieces(file: io.BufferedReader) -> Iterator[str]:
    """A legacy code page agrees with UTF-8 on all that is read here, which is ASCII."""
    text = io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "replace", newline="\n")
    while piece := "".join(text.readlines(_PIECE_BYTES)):
        if "\0" in piece:
            raise SfrError("This is not a text file. Save a spreadsheet as CSV.")
        yield piece


def load_mat(content: bytes) -> dict[str, Any]:
    """Return the variables of a MATLAB file."""
    # Imported here because it is slow, and few rigs need it.
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings():
            # To give each array MATLAB's own type, SciPy would drop any imaginary part.
            warnings.filterwarnings("error", "Casting complex values")
            variables = loadmat(io.BytesIO(content), simplify_cells=True, mat_dtype=True)
    except Warning:
        raise SfrError(COMPLEX) from None
    # A damaged file raises errors of many kinds.
    except Exception as error:
        raise SfrError(f"Cannot read it as a MAT file ({error}). Save it with -v7.") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def natural_order(name: str) -> str:
    """Return a sort key that puts mic2 before mic10, and Track.wav before Track-2.wav."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), os.path.splitext(name)[0])


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file or setting before any message raised inside."""
    try:
        yield
    except SfrError as error:
        if str(error).startswith((f"Cannot read {source}:", f"{source} ")):
            raise
        raise SfrError(f"{source}: {error}") from None
