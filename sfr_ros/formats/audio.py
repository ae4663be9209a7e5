"""Audio files, read and written a block at a time."""

import contextlib
import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sfr_ros.formats.files import natural_order
from sfr_ros.formats.wav import Tail, raw_layout
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError
from sfr_ros.util.optional import require

_SUFFIXES = (".wav", ".flac", ".rf64", ".w64", ".aif", ".aiff", ".caf")
_WAV_CHANNELS = 1024
_WAV_BYTES = 4e9
_LOG = logging.getLogger("sfr_ros")


def _soundfile() -> Any:
    return require("soundfile", "An audio file", "apt install python3-soundfile")


class _Reader(contextlib.ExitStack):
    """One open file. It is ``unfinished`` if it holds more or less than its header says."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self.name, self._shift = path, 0
        try:
            if layout := raw_layout(path):
                tail = self.enter_context(Tail(path, layout.start))
                form = layout.sample_rate, layout.channels, layout.subtype, "LITTLE", "RAW"
                file = _soundfile().SoundFile(tail, "r", *form)
                self.frames, self.unfinished = layout.frames, layout.unfinished
                self._shift = layout.shift
            else:
                file = _soundfile().SoundFile(path)
                # libsndfile notes a short file in its log, and gives an unknown length as 2⁶³ − 1.
                short = re.search(r"(data|SSND|riff) : \d+ \(should be", file.extra_info)
                self.frames, self.unfinished = file.frames, bool(short) or file.frames > 2**60
        except (RuntimeError, TypeError, OSError) as error:
            self.close()
            raise SfrError(f"Cannot read {path} as audio ({error}). Use WAV or FLAC.") from None
        self._file, self._left = self.enter_context(file), self.frames
        # Otherwise soundfile seeks after each read, which fails near the end of a cut FLAC file.
        file.seekable = lambda: False
        self.sample_rate, self.channels = file.samplerate, file.channels

    def read(self, size: int) -> np.ndarray:
        """Return up to ``size`` frames with full scale at 1, and fewer at the end."""
        size = min(size, self._left)
        if self._shift:
            audio = (self._file.read(size, "int32", True) << self._shift) / np.float32(2**31)
        else:
            audio = np.full((size, self.channels), np.inf, np.float32)
            try:
                audio = self._file.read(out=audio)
            except RuntimeError:
                # The decoder has filled in what came before the damage.
                audio = audio[: np.isfinite(audio[:, -1]).sum()]
        self._left -= size
        if len(audio) < size:
            self._left, self.unfinished = 0, True
        return audio.astype(np.float32, copy=False)


class AudioFiles:
    """One multichannel file, or one mono file per microphone.

    A folder or a pattern stands for its files in natural order: mic2 before mic10.
    """

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self.paths = [file for path in paths for file in expand(os.fspath(path))]
        self._warned: set[str] = set()
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(_Reader(path)) for path in self.paths]
            for file in files:
                _check_alike(file, files)
        self.sample_rate, frames = files[0].sample_rate, min(file.frames for file in files)
        self.channels = sum(file.channels for file in files)
        #: 0 if the header does not say.
        self.seconds = frames / self.sample_rate if frames < 2**60 else 0.0
        _warn_of_shell_order(self.paths)

    def blocks(self, size: int = 4096) -> Iterator[Block]:
        """Yield the audio from its start, with full scale at 1."""
        with contextlib.ExitStack() as stack:
            files, first = [stack.enter_context(_Reader(path)) for path in self.paths], 0
            while True:
                parts = [file.read(size) for file in files]
                count = min(map(len, parts))
                if not first + count:
                    raise SfrError(f"{self.paths[0]} holds no whole sample. Record it again.")
                for name in {file.name for file in files if file.unfinished} - self._warned:
                    self._warned.add(name)
                    _LOG.warning("%s was cut off or not closed. Using all the audio in it.", name)
                if not count:
                    return
                audio = np.hstack([part[:count] for part in parts]) if parts[1:] else parts[0]
                yield Block(audio, self.sample_rate, first, round(first * 1e9 / self.sample_rate))
                first += count


def expand(path: str) -> list[str]:
    """Return the files that a path, a folder or a pattern stands for, in natural order."""
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        names = [n for n in os.listdir(path) if n.lower().endswith(_SUFFIXES) and n[0] != "."]
        found = [os.path.join(path, name) for name in names]
    else:
        found = glob.glob(path)
    if not found:
        raise SfrError(f"There is no audio file or bag at {path}. Check the path.")
    return sorted(found, key=natural_order)


def _warn_of_shell_order(paths: list[str]) -> None:
    """A shell expands mic*.wav by letters, with or without the punctuation."""
    by_letters = sorted(paths), sorted(paths, key=lambda path: re.sub(r"[\W_]", "", path.lower()))
    if paths in by_letters and paths != sorted(paths, key=natural_order):
        _LOG.warning(
            "The files are in the shell's order (%s), not in that of their numbers, so the "
            "microphones may be mixed up. Quote the pattern, or name the folder.",
            ", ".join(map(os.path.basename, paths[:6])),
        )


def _check_alike(file: _Reader, files: list[_Reader]) -> None:
    first = files[0]
    if not file.frames:
        raise SfrError(f"{file.name} holds no samples. Record it again.")
    if len(files) > 1 and file.channels != 1:
        raise SfrError(
            f"{file.name} has {file.channels} channels. Give one file, or one mono file each."
        )
    uneven = file.frames != first.frames and not any(each.unfinished for each in files)
    if file.sample_rate != first.sample_rate or uneven:
        raise SfrError(
            f"{file.name} has {file.frames} samples at {file.sample_rate} Hz, but {first.name} has "
            f"{first.frames} at {first.sample_rate} Hz. Export them with one rate and length."
        )


def write_wav(
    path: PathLike,
    parts: Iterable[np.ndarray],
    sample_rate: float,
    channels: int,
    seconds: float,
    is_pcm: bool = False,
    maker: str = "",
) -> None:
    """Write 32-bit float or 16-bit PCM atomically. ``seconds`` is a forecast, to choose RF64.

    The file names any ``maker`` as its software.
    """
    if channels > _WAV_CHANNELS or sample_rate % 1:
        raise SfrError(
            f"A WAV file holds up to {_WAV_CHANNELS} channels at a whole rate, not {channels} at "
            f"{sample_rate:g} Hz. Write a bag."
        )
    frame_bytes = (2 if is_pcm else 4) * channels
    size = frame_bytes * sample_rate * seconds
    kind = "RF64" if size > 0.9 * _WAV_BYTES else "WAV"
    with replacing(path) as scratch:
        try:
            options = {"subtype": "PCM_16" if is_pcm else "FLOAT", "format": kind}
            with _soundfile().SoundFile(
                scratch, "w", int(sample_rate), channels, **options
            ) as file:
                if maker:
                    file.software = maker
                for part in parts:
                    file.write(part)
                    if kind == "WAV" and frame_bytes * len(file) > _WAV_BYTES:
                        raise SfrError("The output passes WAV's 4 GB. Write a bag.")
        except (RuntimeError, AssertionError) as error:
            raise OSError(str(error) or "the disk is full") from None
