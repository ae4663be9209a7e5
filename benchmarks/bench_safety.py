"""Closed loops on random rigs with one fault each, and the tone controller on real machines."""

from collections.abc import Iterator
from functools import partial
from multiprocessing import Pool

import numpy as np
import random_rigs
from headrest import Stage, attenuation, close_loop, headrest_filter, noise_at, responses
from helpers import DATA
from real_sound import machine_clips
from timing import Row

#: Other seeds served to set the thresholds.
_SEEDS = range(2000, 2300)
_LONG_LEAD = 640


def _sweep() -> Iterator[Row]:
    with Pool(2) as pool:
        outcomes = pool.map(random_rigs.run, _SEEDS, chunksize=5)
    for fault in random_rigs.FAULTS:
        worst = [
            max(
                each.worst
                for each in outcomes
                if each.fault == fault and bool(each.start) == running
            )
            for running in (False, True)
        ]
        work = f"The worst second at a target, {fault}: from the start, and in mid-run"
        yield Row(work, "{:+.1f} and {:+.1f} dB".format(*worst), "+3 dB", bool(max(worst) <= 3))
    worst_healthy = max(each.worst_healthy for each in outcomes)
    false = sum(each.false_latch for each in outcomes)
    result = f"{worst_healthy:+.1f} dB; {false} false latches"
    yield Row(
        "The same loops with no fault",
        result,
        "+3 dB; none",
        bool(worst_healthy <= 3 and not false),
    )
    helped = [each.quiet for each in outcomes if each.quiet > 1]
    result = f"{len(helped)} of {len(outcomes)}, by a median of {np.median(helped):.1f} dB"
    yield Row("Those that get over 1 dB quieter", result)


def _wavering() -> Row:
    run = partial(random_rigs.run, lead=_LONG_LEAD, wavers=True)
    with Pool(2) as pool:
        worst = max(each.worst for each in pool.map(run, _SEEDS, chunksize=5))
    work = f"The worst second with any fault, for a wavering hum and a lead of {_LONG_LEAD}"
    return Row(work, f"{worst:+.1f} dB", "+3 dB", bool(worst <= 3))


def _machines() -> Row:
    fir = headrest_filter()
    quiet, shares = [], []
    for index, clip in enumerate(machine_clips().values()):
        stage = Stage(0, fir, responses("speakers"), noise_at(60 + index, clip[:48_000]))
        ears, before, _, controller = close_loop(stage)
        assert not controller.latch.fault
        quiet.append(attenuation(ears, before))
        shares.append(controller.surveyor()().tone_share)
    result = f"median {np.median(quiet):.1f} dB, from {min(quiet):.1f} to {max(quiet):.1f} dB"
    return Row("Tone control of real machines", f"{result}; {np.median(shares):.0%} is in tones")


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if DATA.is_dir():
        yield _machines()
    yield from _sweep()
    yield _wavering()
