"""What every benchmark shares."""

import time
from collections.abc import Callable, Iterable
from enum import Enum
from typing import NamedTuple

import numpy as np

#: A target holds, or is missed, if it does so in this share of the rounds.
_CLEAR_SHARE = 0.875


class Verdict(Enum):
    """Whether a target holds, as the table says it. Only ``MISSED`` fails the run."""

    HOLDS = "yes"
    MISSED = "NO"
    SHORT = "short, and no worse than its gate"
    UNDECIDED = "within the noise"


class Row(NamedTuple):
    """One line of the table. A figure with no target has no verdict."""

    work: str
    result: str
    target: str = ""
    holds: bool | Verdict | None = None


class Timing(float):
    """A median time, which keeps the time of each round."""

    rounds: np.ndarray

    def __new__(cls, rounds: np.ndarray) -> "Timing":
        """Take the seconds of each round."""
        timing = super().__new__(cls, np.median(rounds))
        timing.rounds = rounds
        return timing


def verdict(held: Iterable[object]) -> Verdict:
    """Judge a target by whether it held in each round. Its noise may span the target."""
    share = np.mean([bool(each) for each in held])
    if share >= _CLEAR_SHARE:
        return Verdict.HOLDS
    return Verdict.MISSED if share <= 1 - _CLEAR_SHARE else Verdict.UNDECIDED


def gated(value: float, target: float, gate: float) -> Verdict:
    """Judge a figure that is known to be short of its target. It must not fall past the gate."""
    sign = 1 if target > gate else -1
    if sign * value >= sign * target:
        return Verdict.HOLDS
    return Verdict.SHORT if sign * value >= sign * gate else Verdict.MISSED


def seconds(*works: Callable[[], object], rounds: int, calls: int = 1) -> list[Timing]:
    """Return each work's median time a call. The works take turns, so they share any drift."""
    times = np.empty((rounds, len(works)))
    for turn in range(rounds):
        for index, work in enumerate(works):
            start = time.perf_counter()
            for _ in range(calls):
                work()
            times[turn, index] = (time.perf_counter() - start) / calls
    return [Timing(each) for each in times.T]


def ratio(
    work: str, ours: float, baseline: float, least: float, also: str = "", ok: bool = True
) -> Row:
    """Return the row for a speed-up that must reach ``least``, with any other condition."""
    result = f"{baseline / ours:.1f}× ({span(ours)} against {span(baseline)}){also}"
    speed_ups = np.atleast_1d(getattr(baseline, "rounds", baseline) / getattr(ours, "rounds", ours))
    return Row(work, result, f"{least:g}×", verdict(speed_ups >= least) if ok else Verdict.MISSED)


def span(value: float) -> str:
    """Format seconds."""
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "µs")
    return f"{value * scale:.3g} {unit}"
