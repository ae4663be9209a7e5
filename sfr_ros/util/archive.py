"""The container of every stored array: a NumPy .npz with a versioned JSON header."""

import contextlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def pack(kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    """Return the bytes of an archive."""
    text = json.dumps({"format": f"sfr_ros {kind}", "version": version, **header})
    stream = io.BytesIO()
    np.savez(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return stream.getvalue()


@contextlib.contextmanager
def unpack(
    content: bytes, kind: str, version: int
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yield the header and the finite arrays. Any inconsistency found inside counts as damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(size, limits.ARCHIVE_BYTES, "Its size in bytes", "")
            header = json.loads(parse_npy(archive.read("header.npy")).tobytes())
            if header["format"] != f"sfr_ros {kind}":
                raise ValueError(f"it is an {header['format']}")
            if type(header["version"]) is not int or header["version"] < 1:
                raise ValueError("it has no version that there ever was")
            if header["version"] > version:
                raise _NewerError(
                    f"This {kind} has format version {header['version']}, and this release reads "
                    f"up to version {version}. Update sfr_ros, or make the {kind} again."
                )
            names = [name for name in archive.namelist() if name != "header.npy"]
            arrays = {name.removesuffix(".npy"): parse_npy(archive.read(name)) for name in names}
        for name, array in arrays.items():
            if not np.isfinite(array).all():
                raise ValueError(f"{name} is not finite")
        yield header, arrays
    except _NewerError:
        raise
    except _DAMAGE as error:
        raise SfrError(
            f"This is not an sfr_ros {kind}, or it is corrupt ({error}). Make the {kind} again."
        ) from None


def kind_of(content: bytes) -> str:
    """Return what an archive holds, or nothing if ``unpack`` would refuse it."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("header.npy") as header:
            text = parse_npy(header.read(limits.TEXT_BYTES)).tobytes()
        return str(json.loads(text)["format"]).removeprefix("sfr_ros ")
    except _DAMAGE:
        return ""


class _NewerError(SfrError):
    """A sound archive from a later release."""


def parse_npy(content: bytes) -> np.ndarray:
    """Read a numeric .npy. Unlike ``np.load`` it believes the content's size, not the header's."""
    stream = io.BytesIO(content)
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise SfrError("The array's header is damaged. Save it again.") from None
    if dtype.kind not in "fiuc" or not dtype.itemsize:
        raise SfrError(f"The array holds {dtype}, not numbers. Save an array of floats.")
    if (
        min(shape, default=0) < 0
        or math.prod(shape) * dtype.itemsize > len(content) - stream.tell()
    ):
        raise SfrError("The array is cut short. Save it again.")
    values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def shaped(array: np.ndarray, dtype: Any, *shape: int) -> np.ndarray:
    """Return ``array`` as ``dtype``, if it has this shape and a type of the same kind."""
    if array.shape != shape or not array.size:
        raise ValueError(f"an array has shape {array.shape}, not {shape}")
    return array.astype(dtype, casting="same_kind", copy=False)
