"""What a command may replace.

A file that is named as an output may be replaced by one of its own kind. Any other may be replaced
only by the command that wrote it, which is why such files carry the command's name.
"""

import contextlib
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path

from sfr_ros.formats.files import decode, read_bytes, stored_kind
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError

RECORDING, BAG, PICTURE, RIG, GAINS = "recording", "bag", "picture", "rig", "gains"
_KINDS_BY_START = {
    RECORDING: (b"RIFF", b"RF64", b"fLaC"),
    BAG: (b"\x89MCAP", b"SQLite"),
    PICTURE: (b"\x89PNG", b"%PDF", b"\xff\xd8\xff"),
    "array": (b"\x93NUMPY", b"MATLAB", b"\x89HDF"),
}
#: A file that shows no kind is a damaged one of the kind that its name has.
_SUFFIXES = {
    RECORDING: (".wav",),
    BAG: (".mcap", ".db3"),
    PICTURE: (".png", ".pdf", ".svg", ".jpg"),
    RIG: (),
    GAINS: (),
}
#: A file's maker is named within this many bytes of its start.
_MARKED_BYTES = 4096


def refuse_another_kind(output: PathLike | None, kind: str) -> None:
    """Refuse an output that exists, unless it is of this kind or empty."""
    if not output or not os.path.isfile(output) or not os.path.getsize(output):
        return
    found = _kind(output)
    is_damaged = not found and Path(output).suffix.lower() in _SUFFIXES.get(kind, (".npz",))
    if found != kind and not is_damaged:
        raise SfrError(
            f"{output} is another kind of file{f' ({found})' if found else ''}. Name another "
            "output, or remove it."
        )


def is_made_by(maker: str, path: PathLike) -> bool:
    """Whether a file carries this command's name."""
    return maker.encode() in _start_of(path)


def refuse_foreign(maker: str, outputs: Iterable[PathLike]) -> None:
    """Refuse outputs that the user has not named, unless they are new or the ``maker``'s own."""
    for output in outputs:
        if os.path.lexists(output) and not is_made_by(maker, output):
            raise foreign_file(maker, output)


def foreign_file(maker: str, path: PathLike) -> SfrError:
    """Return the refusal to replace this file."""
    return SfrError(
        f"{path} is in the way, and does not show that '{maker}' wrote it. Move it, or name "
        "another output."
    )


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


def _kind(path: PathLike) -> str:
    start = _start_of(path)
    for kind, marks in _KINDS_BY_START.items():
        if start.startswith(marks):
            return kind
    if start.startswith(b"PK"):
        return stored_kind(path) or "zip archive" * zipfile.is_zipfile(path)
    with contextlib.suppress(SfrError):
        text = decode(read_bytes(path))
        if "ros__parameters" in text:
            return RIG
        if "sfr_ros gains" in text:
            return GAINS
    return ""


def _start_of(path: PathLike) -> bytes:
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(_MARKED_BYTES)
    return b""
