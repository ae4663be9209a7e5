"""Broadband loops on random rigs in reverberant rooms, with every fault in turn and with none."""

import tempfile
import warnings
from collections.abc import Iterator
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import fault_sweep
import numpy as np
from compiled_loop import CompiledLoop
from timing import Row

#: Other seeds served to set the thresholds. A rig whose design is silent does not count.
_SEEDS = range(240, 278)
_LEAST_RIGS = 30
#: The dB by which 100 ms, and by which a second, may be louder than with no control.
_BOUNDS = 10, 3
_MOST_LOSS_DB = 0.5
_RECOVERY_SECONDS = 5
#: One rig in this many also runs from a file of version 1.
_OLD_FILES_EVERY = 3


class Swept(NamedTuple):
    """One controller with no fault, and each fault's kind with its worst 100 ms and second."""

    health: fault_sweep.Health
    recovery: float
    faults: list[tuple[str, float, float]]


def _sweep(job: tuple[int, bool]) -> Swept | None:
    seed, is_old = job
    warnings.simplefilter("ignore")
    rig = fault_sweep.Rig(seed)
    if not rig.controller.taps.any():
        return None
    controller = fault_sweep.as_version_1(rig) if is_old else rig.controller
    with tempfile.TemporaryDirectory() as folder:
        loop = CompiledLoop(controller, Path(folder), "-O3", "-march=native")
        faults = fault_sweep.all_faults(rig)
        return Swept(
            fault_sweep.run_healthy(controller, rig.setup, rig.audio, loop),
            fault_sweep.seconds_to_recover(rig, controller, Path(tempfile.mkdtemp(dir=folder))),
            [(fault.kind, *fault_sweep.run_fault(rig, loop, fault)) for fault in faults],
        )


def _worst(work: str, runs: list[tuple[str, float, float]]) -> Row:
    worst = np.max([run[1:] for run in runs], axis=0)
    work = f"{work}, {len(runs)} runs: the worst 100 ms and second"
    target = "+{} and +{} dB".format(*_BOUNDS)
    return Row(work, "{:+.1f} and {:+.1f} dB".format(*worst), target, bool(all(worst <= _BOUNDS)))


def _healthy(work: str, swept: list[Swept]) -> Iterator[Row]:
    quiet, loss, muted, latched = np.array([each.health for each in swept]).T
    result = (
        f"{np.median(quiet):.1f} dB quieter; loses {np.median(loss):.2f} dB, at worst "
        f"{loss.max():.2f} dB; {np.count_nonzero(muted)} ever mute, {latched.sum():.0f} latch"
    )
    holds = bool(np.median(loss) < _MOST_LOSS_DB and not latched.any())
    yield Row(f"{work} with no fault", result, f"{_MOST_LOSS_DB} dB; none latch", holds)
    yield Row("The most that one is muted", f"{muted.max():.0%}", "1%", bool(muted.max() <= 0.01))
    seconds = [each.recovery for each in swept]
    result = f"{np.median(seconds):.1f} s, at worst {max(seconds):.1f} s"
    work = "The machine gets 15 dB louder: the quiet is back after"
    yield Row(work, result, f"{_RECOVERY_SECONDS} s", bool(max(seconds) <= _RECOVERY_SECONDS))


def rows() -> Iterator[Row]:
    """Yield the rows."""
    with Pool(2) as pool:
        new = list(filter(None, pool.imap(_sweep, [(seed, False) for seed in _SEEDS])))
        yield Row("Rigs that play", str(len(new)), str(_LEAST_RIGS), len(new) >= _LEAST_RIGS)
        runs = [run for each in new for run in each.faults]
        for kind in dict.fromkeys(run[0] for run in runs):
            yield _worst(kind.capitalize(), [run for run in runs if run[0] == kind])
        yield from _healthy("Those rigs", new)
        jobs = [(seed, True) for seed in _SEEDS[::_OLD_FILES_EVERY]]
        old = list(filter(None, pool.imap(_sweep, jobs)))
    yield _worst("Files of version 1, any fault", [run for each in old for run in each.faults])
    yield from _healthy(f"Those {len(old)} rigs", old)
