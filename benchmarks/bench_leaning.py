"""With the default settings: a head that leans, and two microphones that were exchanged."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from multiprocessing import Pool
from pathlib import Path

import leaning_sweep as sweep
import numpy as np
from timing import Row

#: None of these served to set a margin.
_SEEDS = range(600, 630)
_PAIRS_A_RIG = 3
_FIXED = "`motion: [0, 0]`, and a head that keeps to that"
_EXCHANGED = "two microphones exchanged"


def _runs(seed: int | None) -> list[tuple[str, float, float]]:
    with tempfile.TemporaryDirectory() as name:
        still = sweep.sitting_still(Path(name), seed)
        heads = sweep.leaning_heads(still, Path(name))
    found = [
        (_FIXED, *sweep.play(sweep.designed(still, (0, 0)), still)),
        ("no `motion`", *sweep.play(sweep.designed(still), still, heads)),
        ("a narrow `motion`", *sweep.play(sweep.designed(still, sweep.NARROW), still, heads)),
        ("a trained filter", *sweep.play(sweep.designed(still, is_trained=True), still, heads)),
    ]
    pairs = list(combinations(range(still.setup.microphones), 2))
    if seed is not None:
        pairs = np.random.default_rng(seed).permutation(pairs)[:_PAIRS_A_RIG].tolist()
    for pair in pairs:
        miswired = sweep.exchanged(still, *pair)
        found.append((_EXCHANGED, *sweep.play(sweep.designed(miswired), miswired)))
    return found


def rows() -> Iterator[Row]:
    """Yield the rows."""
    with Pool(2) as pool:
        headrest, *others = pool.map(_runs, [None, *_SEEDS], 1)
    for name, rigs in (("The headrest", [headrest]), (f"{len(others)} random rigs", others)):
        by_case = defaultdict(list)
        for case, *figures in (run for rig in rigs for run in rig):
            by_case[case].append(figures)
        for case, runs in by_case.items():
            quiet, second = np.array(runs).T
            result = (
                f"the worst second {second.max():+.1f} dB; a still head gains a median of "
                f"{np.median(quiet):.1f} dB; {np.count_nonzero(quiet)} of {len(runs)} play"
            )
            yield Row(f"{name}, {case}", result, "+3 dB", bool(second.max() <= 3))
