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

_MOST_SHARE = 0.8
_TRACED_FRAMES = 3 * board.FACTOR


def _cost(seed: int, sound: np.ndarray) -> tuple[int, ...]:
    """Return the cycles of a sample, and what the header states: products, flash and RAM."""
    setup, audio = board.at_codec_rate(headrest(seed), headrest(seed).play(sound))
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        board.design_from_takes(folder, setup, audio)
        header = (folder / "sfr_filter.h").read_text()
        stated = re.findall(r"(?:Cost:|Flash: about|RAM: about) (\d+)", header)
        cycles = board.cycles_a_sample(folder, audio[-_TRACED_FRAMES:, :9], board.FACTOR)
    return cycles, *map(int, stated)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if not DATA.is_dir():
        return
    costs = np.array([_cost(*each) for each in enumerate(list(machine_clips().values())[::2])])
    cycles, products, flash, ram = costs.max(axis=0)
    result = (
        f"{costs[:, 0].min()} to {cycles} cycles, up to {cycles / board.CYCLES:.0%} of 480 MHz; "
        f"up to {products} products, {flash / 1024:.0f} KiB of flash and {ram / 1024:.0f} of RAM"
    )
    work = f"The headrest at W = 256 with --rate 48000, {len(costs)} machines"
    yield Row(work, result, f"{_MOST_SHARE:.0%}", bool(cycles < _MOST_SHARE * board.CYCLES))
