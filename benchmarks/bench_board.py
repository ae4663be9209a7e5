"""The exported headrest on a Cortex-M7: the instructions that qemu runs, as llvm-mca times them."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import board
import numpy as np
from broadband import headrest
from helpers import DATA
from real_sound import machine_clips
from timing import Row

import sfr_ros
from sfr_ros.anc.design.trials import together

_MOST_SHARE = 0.8
_WINDOWS = (256, 224)
_TRACED_FRAMES = 3 * board.FACTOR


def _cost(seed: int, sound: np.ndarray, window: int) -> tuple[float, ...]:
    """Return the forecast, a sample's cycles, and the header's products, flash and RAM."""
    setup, audio = board.at_codec_rate(headrest(seed), headrest(seed).play(sound))
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        board.design_from_takes(folder, setup, audio, control__window=window)
        forecast = together(sfr_ros.load(folder / "controller.npz").expected_attenuation_db)
        header = (folder / "sfr_filter.h").read_text()
        stated = re.findall(r"(?:Cost:|Flash: about|RAM: about) (\d+)", header)
        cycles = board.cycles_a_sample(folder, audio[-_TRACED_FRAMES:, :9], board.FACTOR)
    return forecast, cycles, *map(int, stated)


def _row(window: int) -> Row:
    clips = list(machine_clips().values())[::2]
    costs = np.array([_cost(seed, clip, window) for seed, clip in enumerate(clips)])
    _, cycles, products, flash, ram = costs.max(axis=0)
    result = (
        f"{costs[:, 1].min():.0f} to {cycles:.0f} cycles, up to {cycles / board.CYCLES:.0%} of "
        f"480 MHz; up to {products:.0f} products, {flash / 1024:.0f} KiB of flash and "
        f"{ram / 1024:.0f} of RAM; a forecast of {costs[:, 0].mean():.1f} dB"
    )
    work = f"The headrest at W = {window} with --rate 48000, {len(costs)} machines"
    return Row(work, result, f"{_MOST_SHARE:.0%}", bool(cycles < _MOST_SHARE * board.CYCLES))


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if DATA.is_dir():
        yield from map(_row, _WINDOWS)
