"""What every benchmark shares."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """One line of the table. A figure with no target has no verdict."""

    work: str
    result: str
    target: str = ""
    holds: bool | None = None


def seconds(*works: Callable[[], object], rounds: int, calls: int = 1) -> list[float]:
    """Return each work's median time a call. The works take turns, so they share any drift."""
    times = np.empty((rounds, len(works)))
    for turn in range(rounds):
        for index, work in enumerate(works):
            start = time.perf_counter()
            for _ in range(calls):
                work()
            times[turn, index] = (time.perf_counter() - start) / calls
    return np.median(times, axis=0).tolist()


def ratio(
    work: str, ours: float, baseline: float, least: float, also: str = "", ok: bool = True
) -> Row:
    """Return the row for a speed-up that must reach ``least``, with any other condition."""
    result = f"{baseline / ours:.1f}× ({span(ours)} against {span(baseline)}){also}"
    return Row(work, result, f"{least:g}×", bool(ok and baseline / ours >= least))


def span(value: float) -> str:
    """Format seconds."""
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{value * scale:.3g} {unit}"
