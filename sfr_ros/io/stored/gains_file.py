"""Calibration files: one factor a line, under a header with the format's version."""

import re

import numpy as np

from sfr_ros.core.atomic import PathLike, replacing
from sfr_ros.core.errors import SfrError, excerpt
from sfr_ros.io.files import decode, naming, read_bytes
from sfr_ros.io.positions.tables import number

VERSION = 1


def write_gains(path: PathLike, gains: np.ndarray) -> None:
    """Write a calibration file atomically."""
    lines = [f"# sfr_ros gains, version {VERSION}: the factor for each microphone, in order"]
    with replacing(path) as scratch:
        scratch.write_text("\n".join([*lines, *(f"{gain:.6g}" for gain in gains), ""]))


def read_gains(path: PathLike) -> tuple[float, ...]:
    """Read a calibration file. One with no header is version 1."""
    content = read_bytes(path)
    with naming(path):
        text = decode(content)
        declared = re.search(r"sfr_ros gains, version (\d{1,9})", text)
        if declared and int(declared[1]) > VERSION:
            raise SfrError(f"It has format version {declared[1]}. Update sfr_ros to read it.")
        gains = []
        for index, line in enumerate(text.splitlines(), 1):
            if cell := line.partition("#")[0].strip():
                if (gain := number(cell)) is None:
                    raise SfrError(f"Line {index} is {excerpt(cell)}. Write one number a line.")
                gains.append(gain)
        if not gains:
            raise SfrError("It holds no numbers. Make it again with 'sfr calibrate'.")
        return tuple(gains)
