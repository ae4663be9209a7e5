"""Reading files as people save them, and keeping outputs off them."""

import codecs
import contextlib
import io
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sfr_ros.core import limits
from sfr_ros.core.atomic import PathLike
from sfr_ros.core.errors import SfrError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int = limits.TEXT_BYTES) -> bytes:
    """Return the content of a regular file of at most ``limit`` bytes."""
    try:
        size = os.stat(path).st_size
        if not os.path.isfile(path):
            raise SfrError(f"{path} is a folder or a device. Name a file.")
        limits.require_at_most(size, limit, f"The size of {path} in bytes", "Is it the right file?")
        return Path(path).read_bytes()
    except OSError as error:
        raise SfrError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise SfrError(f"This locale cannot spell {ascii(str(path))}. Use a UTF-8 one.") from None


def decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a legacy code page. They all agree on digits."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")) or "\0" in text:
        raise SfrError("This is not a text file. Save a spreadsheet as CSV.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def load_mat(content: bytes) -> dict[str, Any]:
    """Return the variables of a MATLAB file."""
    # Imported here because it is slow, and few rigs need it.
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(content), simplify_cells=True, mat_dtype=True)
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
        raise SfrError(f"{source}: {error}") from None


def make_folder(folder: Path) -> None:
    """Make a folder for outputs, if it is not there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SfrError(
            f"Cannot make the folder {folder}: {error.strerror}. Name another."
        ) from None


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike]) -> None:
    """Refuse an output that is one of the inputs, or another output, under any name."""
    taken = [Path(path).resolve() for path in inputs]
    for output in filter(None, outputs):
        target = Path(output).resolve()
        for source in taken:
            linked = target.exists() and source.exists() and target.samefile(source)
            if linked or source == target or source in target.parents:
                raise SfrError(f"The output {output} would overwrite {source}. Name another.")
        taken.append(target)
