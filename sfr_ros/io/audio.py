"""Audio files, read and written a block at a time."""

import contextlib
import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sfr_ros.core.atomic import PathLike, replacing
from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.core.optional import require

_SUFFIXES = (".wav", ".flac", ".rf64", ".w64", ".aif", ".aiff", ".caf")
_WAV_CHANNELS = 1024
_WAV_BYTES = 4e9


def _soundfile() -> Any:
    return require("soundfile", "An audio file", "apt install python3-soundfile")


class AudioFiles:
    """One multichannel file, or one mono file a microphone.

    A folder or a pattern stands for its files in natural order: mic2 before mic10.
    """

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self.paths = [file for path in paths for file in _expand(os.fspath(path))]
        with contextlib.ExitStack() as stack:
            files = self._open(stack)
            self.sample_rate, self.seconds = (
                files[0].samplerate,
                len(files[0]) / files[0].samplerate,
            )
            for file in files:
                _check_alike(file, files)

    def blocks(self, size: int = 4096) -> Iterator[Block]:
        """Yield the audio from its start, with full scale at 1."""
        with contextlib.ExitStack() as stack:
            files, first = self._open(stack), 0
            while True:
                try:
                    audio = np.hstack([file.read(size, "float32", True) for file in files])
                except (RuntimeError, ValueError) as error:
                    at = first / self.sample_rate
                    raise SfrError(f"{self.paths[0]} is damaged at {at:.1f} s ({error}).") from None
                if not len(audio):
                    return
                yield Block(audio, self.sample_rate, first, round(first * 1e9 / self.sample_rate))
                first += len(audio)

    def _open(self, stack: contextlib.ExitStack) -> list[Any]:
        files = []
        for path in self.paths:
            try:
                files.append(stack.enter_context(_soundfile().SoundFile(path)))
            except (RuntimeError, TypeError) as error:
                raise SfrError(f"Cannot read {path} as audio ({error}). Use WAV or FLAC.") from None
        return files


def _expand(path: str) -> list[str]:
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        names = [n for n in os.listdir(path) if n.lower().endswith(_SUFFIXES) and n[0] != "."]
        found = [os.path.join(path, name) for name in names]
    else:
        found = glob.glob(path)
    if not found:
        raise SfrError(f"There is no audio file or bag at {path}. Check the path.")
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))


def _check_alike(file: Any, files: list[Any]) -> None:
    first = files[0]
    if not len(file):
        raise SfrError(f"{file.name} holds no samples. Record it again.")
    if len(files) > 1 and file.channels != 1:
        raise SfrError(
            f"{file.name} has {file.channels} channels. Give one file, or one mono file each."
        )
    if (file.samplerate, len(file)) != (first.samplerate, len(first)):
        raise SfrError(
            f"{file.name} has {len(file)} samples at {file.samplerate} Hz, but {first.name} has "
            f"{len(first)} at {first.samplerate} Hz. Export them with one rate and length."
        )


def write_wav(
    path: PathLike, parts: Iterable[np.ndarray], sample_rate: float, channels: int, seconds: float
) -> None:
    """Write 32-bit float atomically. ``seconds`` is a forecast, to choose RF64 past 4 GB."""
    if channels > _WAV_CHANNELS or sample_rate % 1:
        raise SfrError(
            f"A WAV file holds up to {_WAV_CHANNELS} channels at a whole rate, not {channels} at "
            f"{sample_rate:g} Hz. Write a bag."
        )
    size = 4 * channels * sample_rate * seconds
    kind = "RF64" if size > 0.9 * _WAV_BYTES else "WAV"
    with replacing(path) as scratch:
        try:
            options = {"subtype": "FLOAT", "format": kind}
            with _soundfile().SoundFile(
                scratch, "w", int(sample_rate), channels, **options
            ) as file:
                for part in parts:
                    file.write(part)
                    if kind == "WAV" and 4 * channels * len(file) > _WAV_BYTES:
                        raise SfrError("The output passes WAV's 4 GB. Write a bag.")
        except (RuntimeError, AssertionError) as error:
            raise OSError(str(error) or "the disk is full") from None
