"""Telling what kind of file holds the samples, and reading it as responses or as a recording."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from sfr_ros.formats.audio import AudioFiles, expand
from sfr_ros.formats.files import naming, read_bytes
from sfr_ros.formats.samples.channels import read_tdms, read_uff
from sfr_ros.formats.samples.sample_table import MOST_BYTES, Samples, as_samples, oriented
from sfr_ros.formats.samples.text import read_text_samples
from sfr_ros.formats.samples.variables import parse_mat, read_hdf5
from sfr_ros.util import limits
from sfr_ros.util.archive import parse_npy
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.errors import SfrError

_AUDIO_MARKS = (b"RIFF", b"RF64", b"fLaC", b"FORM", b"riff", b"caff")
_HDF5_MARK = b"\x89HDF"
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc")
#: A recording's shorter side is its channels if the other is this many times longer.
_CLEARLY_LONGER = 4
_INTEGER_FULL_SCALES = {"int16": 2**15, "int32": 2**31}


def read_responses(path: str) -> Samples:
    """Read one loudspeaker's responses."""
    if _start_of(path).startswith(_AUDIO_MARKS):
        file = AudioFiles([path])
        found = Samples(np.vstack([block.audio for block in file.blocks(2**16)]), file.sample_rate)
    else:
        found = _read(path)
    what = f"The size of {path}"
    limits.require_at_most(found.values.size, limits.WORKING_VALUES, what, "Cut it.")
    if not np.isfinite(found.values).all() or not found.values.any():
        raise SfrError(f"{path} is silent or not finite. Export it again.")
    return found._replace(values=found.values.astype(float))


class TableFiles:
    """A recording in one table, or in one for each microphone. It is read as ``AudioFiles`` is."""

    def __init__(self, paths: list[str], rate: float) -> None:
        self.paths = paths
        parts = [_recording(path, rate) for path in paths]
        forms = {(part.values.shape, part.sample_rate) for part in parts}
        if len(parts) > 1 and (len(forms) > 1 or parts[0].values.shape[1] > 1):
            raise SfrError("Give one file, or one channel a file with one rate and length.")
        self._audio = np.hstack([p.values for p in parts]) if len(parts) > 1 else parts[0].values
        self.in_pascals = all(part.in_pascals for part in parts)
        self.sample_rate = parts[0].sample_rate or rate
        self.channels = self._audio.shape[1]
        self.seconds = len(self._audio) / self.sample_rate

    def blocks(self, size: int = 4096) -> Iterator[Block]:
        """Yield the audio from its start."""
        for first in range(0, len(self._audio), size):
            stamp = round(first * 1e9 / self.sample_rate)
            yield Block(self._audio[first : first + size], self.sample_rate, first, stamp)


def open_samples(paths: Sequence[PathLike], rate: float = 0) -> AudioFiles | TableFiles:
    """Open audio files or tables. Unless ``rate`` is 0, a table must have it or give none."""
    files = [file for path in paths for file in expand(os.fspath(path))]
    return TableFiles(files, rate) if _is_table(files[0]) else AudioFiles(paths)


def count_channels(path: str) -> int:
    """Return how many channels an audio file or a table has."""
    return _read(path).values.shape[1] if _is_table(path) else AudioFiles([path]).channels


def check_sensitivity(path: str, in_pascals: bool, sensitivity: Sequence[float]) -> None:
    """Refuse samples in pascals that the rig would convert to pascals once more."""
    if in_pascals and set(sensitivity) != {1.0}:
        raise SfrError(
            f"{path} is in pascals, but the rig has a sensitivity other than 1. Set that to 1.0, "
            "or take the unit out of the file."
        )


def _is_table(path: str) -> bool:
    is_table = _reader(path) or Path(path).suffix.lower() in _TEXT_SUFFIXES
    return bool(is_table) and not _start_of(path).startswith(_AUDIO_MARKS)


def _recording(path: str, rate: float) -> Samples:
    values, own_rate, _, in_pascals = _read(path)
    if not (own_rate or rate):
        raise SfrError(
            f"{path} does not give its rate. Set source.rate, or save a time column or fs with it."
        )
    if own_rate and rate and not same_rate(own_rate, rate):
        raise SfrError(
            f"{path} gives its rate as {own_rate:g} Hz, but source.rate is {rate:g}. Mend the one "
            "that is wrong, or remove source.rate."
        )
    if len(values) < _CLEARLY_LONGER * values.shape[1]:
        raise SfrError(
            f"{path} is {len(values)} by {values.shape[1]}, so either side could be its channels. "
            "Save a longer recording."
        )
    full_scale = 1 if in_pascals else _INTEGER_FULL_SCALES.get(values.dtype.name, 1)
    audio = values.astype(np.float32, copy=False)
    audio /= np.float32(full_scale)
    return Samples(audio, own_rate or rate, in_pascals=in_pascals)


def _read(path: str) -> Samples:
    with naming(path):
        return (_reader(path) or read_text_samples)(path)


def _reader(path: str) -> Callable[[str], Samples] | None:
    """Return the reader of a file that is no plain text."""
    start = _start_of(path)
    # MATLAB's own header takes the first 512 bytes.
    if _HDF5_MARK in (start[:4], start[512:516]):
        return read_hdf5
    if start.startswith(b"MATLAB") or (start and path.lower().endswith(".mat")):
        return lambda path: parse_mat(read_bytes(path, MOST_BYTES))
    if start.startswith(b"\x93NUMPY"):
        return lambda path: as_samples(list(oriented(parse_npy(read_bytes(path, MOST_BYTES))).T))
    if start.startswith(b"TDSm"):
        return read_tdms
    return read_uff if re.match(rb"\s* {4}-1 *\r?\n +\d+b?\s", start) else None


def _start_of(path: str) -> bytes:
    """Return the first bytes, or none. The reader then says why it cannot be read."""
    try:
        if not os.path.isfile(path):
            return b""
        with open(path, "rb") as file:
            return file.read(1024)
    except (OSError, UnicodeError):
        return b""
