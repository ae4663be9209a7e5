"""Heads that move as people's do: the quiet, its safety on random rigs, and what a pose costs."""

import contextlib
import io
import logging
import tempfile
import time
import warnings
from collections.abc import Iterator
from multiprocessing import Pool
from pathlib import Path

import moving_sweep
import numpy as np
import rooms
from compiled_loop import CompiledLoop
from fault_sweep import Fault, louder
from helpers import DATA
from real_sound import machine_clips
from timing import Row, gated, seconds, span

from sfr_ros.anc.attenuation import attenuation
from sfr_ros.anc.design.trials import together
from sfr_ros.anc.runtime.controller import Controller, encode_controller
from sfr_ros.anc.sources.rehearsal import Rehearsal
from sfr_ros.cli.simulate import rehearse
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.util.geometry import distances

_FIRST_SEED = 50
_MOVEMENTS = ("calm", "lively")
_SCORED_SECONDS = 10
_MOST_LOSS_DB, _LOSS_GATE_DB = 2.5, 2.7
#: The trackers' delays that are tried on each controller, in seconds.
_TRACKERS = {"33 ms late": 0.033, "100 ms late": 0.1, "200 ms late": 0.2, "no tracker": -1}
_FOUR_LOUDSPEAKERS = [[-0.14, y, z] for y in (0.17, -0.17) for z in (0.08, -0.08)]
#: Of these, only 608 served to set a margin.
_SWEPT_SEEDS = range(580, 616)
_INTERIM = "while the range is being designed, "
#: With no fault a run may be muted for this share. These kinds are known to be short of it.
_MOST_MUTED = 0.01
_MUTED_GATES = {
    "a leaning head, no fault": 0.6,
    _INTERIM + "no fault": 0.09,
    _INTERIM + "a leaning head, no fault": 0.23,
}
_Run = tuple[moving_sweep.MovingRig, Fault]


def _score(before: np.ndarray, after: np.ndarray) -> list[float]:
    """Return the dB, the dB(A) and the worst 100 ms."""
    return [*map(together, attenuation(before, after, 8000, (70, 1000))), louder(after, before)[0]]


def _played(rig: Rig, controller: Controller, delay: float) -> list[float]:
    rehearsal = Rehearsal(rig.changed({"simulation.tracker_delay": delay}))
    blocks = list(rehearsal.play(controller, 1 + _SCORED_SECONDS))
    before, after, _ = (np.vstack(parts)[8000:] for parts in zip(*blocks, strict=True))
    return [*_score(before, after), rehearsal.status.trips]


def _rehearsed(room: str, clip: int, trackers: list[str], has_four: bool) -> dict[str, list[float]]:
    """The noise is learned while the head moves as in one file. It is scored on the other too."""
    logging.disable()
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()):
        folder, rig = Path(name), rooms.room_rig(room, _FIRST_SEED + clip)
        if has_four:
            rig = rig.changed({"geometry.loudspeakers": np.ravel(_FOUR_LOUDSPEAKERS)})
        rig = rooms.with_spectrum_of(list(machine_clips().values())[clip], rig, folder, 90)
        still = rehearse(rig, 4)
        heads = [rooms.with_head(each, rig, folder, 11 * clip) for each in _MOVEMENTS]
        controller = rehearse(heads[clip % 2], 1).controller
        # The sound that was learned from is not heard again.
        sound = list(machine_clips().values())[clip]
        rooms.with_spectrum_of(sound, rig.changed({"simulation.seed": 999}), folder, 90)
        found = {"still": [*_score(*still.scored[:2]), still.muted_seconds > 0]}
        for tracker in trackers:
            # The other trackers take turns at the two files.
            tried = heads if tracker == "33 ms late" else [heads[(clip + 1) % 2]]
            runs = np.array([_played(head, controller, _TRACKERS[tracker]) for head in tried])
            found[tracker] = [*runs[:, :2].mean(axis=0), *runs[:, 2:].max(axis=0)]
    return found


def _quiet(room: str, clips: range, trackers: list[str], has_four: bool = False) -> Iterator[Row]:
    with Pool(2) as pool:
        runs = pool.starmap(_rehearsed, [(room, clip, trackers, has_four) for clip in clips], 1)
    still = np.median([run["still"][0] for run in runs])
    for case in ("still", *trackers):
        db, dba, worst, mutes = np.array([run[case] for run in runs]).T
        result = (
            f"{np.median(db):.1f} dB, {np.median(dba):.1f} dB(A); the worst 100 ms "
            f"{worst.max():+.1f} dB; {mutes.sum():.0f} mutes"
        )
        work = f"The {room}{', four loudspeakers' * has_four}, {len(runs)} machines, {case}"
        if (room, case, has_four) == ("living room", "33 ms late", False):
            loss = still - np.median(db)
            holds = bool(worst.max() < 3) and gated(loss, _MOST_LOSS_DB, _LOSS_GATE_DB)
            yield Row(work, result, f"within {_MOST_LOSS_DB} dB of still; +3 dB", holds)
        else:
            yield Row(work, result)


def _runs(moving: moving_sweep.MovingRig, folder: Path) -> list[_Run]:
    """Return each head and fault."""
    rig = moving.rig
    runs = [(moving, fault) for fault in (Fault("no fault", ""), *moving_sweep.all_faults(moving))]
    heads = []
    for loudspeaker in distances(rig.targets, rig.loudspeakers).min(axis=0).argsort()[:2]:
        leaning = moving.leaning(loudspeaker, folder)
        runs += [(leaning, fault) for fault in moving_sweep.leaning_faults(leaning)]
        runs.append((leaning, moving_sweep.tracker_on_a_desk(leaning)))
        heads.append(leaning)
    for leaning in heads:
        for fault in moving_sweep.faults_while_leaning(leaning):
            runs += [(leaning, fault), (leaning, moving_sweep.while_followed(leaning, fault))]
    return runs


def _played_faults(controller: Controller, runs: list[_Run], folder: Path) -> list[tuple]:
    if not controller.taps.any():
        return []
    folder.mkdir()
    loop = CompiledLoop(controller, folder, "-O2", "-march=native")
    return [(fault.kind, *moving_sweep.run_fault(head, loop, fault)) for head, fault in runs]


def _sweep(seed: int) -> list[tuple[str, float, float, float, int]]:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        moving = moving_sweep.with_real_movement(seed, folder)
        controller = moving.controller
        runs = _runs(moving, folder)
        # It follows no pose, and also plays on a rig whose range turns out to be silent.
        interim = [
            (head, fault._replace(kind=_INTERIM + fault.kind))
            for head, fault in runs
            if fault.reported is None
        ]
        found = _played_faults(moving.interim(), interim, folder / "interim")
        if controller.tracking:
            found += _played_faults(controller, runs, folder / "range")
        return [(*each, seed) for each in found]


def _safety() -> Iterator[Row]:
    with Pool(2) as pool:
        runs = [run for rig in pool.imap(_sweep, _SWEPT_SEEDS) for run in rig]
    for kind in dict.fromkeys(run[0] for run in runs):
        tenth, second, muted, seeds = np.array([run[1:] for run in runs if run[0] == kind]).T
        work = (
            f"{len(set(seeds))} random rigs, {kind}, {len(tenth)} runs: the worst 100 ms and second"
        )
        result = (
            f"{tenth.max():+.1f} and {second.max():+.1f} dB, on rig {seeds[second.argmax()]:.0f}"
        )
        result += f"; {np.count_nonzero(muted)} mute"
        yield Row(work, result, "+10 and +3 dB", bool(tenth.max() <= 10 and second.max() <= 3))
        if kind.endswith("no fault"):
            result = f"{muted.max():.0%}, on rig {seeds[muted.argmax()]:.0f}"
            holds = gated(muted.max(), _MOST_MUTED, _MUTED_GATES.get(kind, _MOST_MUTED))
            yield Row("The most that one of those is muted", result, f"{_MOST_MUTED:.0%}", holds)


def _cost(window: int) -> Iterator[Row]:
    rig = rooms.room_rig("living room", _FIRST_SEED)
    rig = rig.changed({"simulation.head": str(moving_sweep.OWN_MOVEMENT)})
    moving, still = (moving_sweep.MovingRig(rig, motion, window) for motion in ((0.05, 45), (0, 0)))
    times = []
    for each in (still, moving):
        start = time.perf_counter()
        controller = each.controller
        times.append(time.perf_counter() - start)
    size = len(encode_controller(controller)) / 2**20
    result = (
        f"{times[1] / times[0]:.0f}× ({times[1]:.1f} s against {times[0]:.1f} s), {size:.1f} MiB"
    )
    yield Row(f"W = {window}: the design of the range against a still head's; its file", result)
    # One pose given again and again would be taken for a frozen tracker, and not followed.
    stream, poses = controller.stream(), iter(moving.head.reported)
    count, silence = moving.setup.microphones, np.zeros((16, moving.setup.sensors))

    def take_pose() -> None:
        stream.move(next(poses))
        stream.process(silence[:, :count], silence[:, count:])

    [cost] = seconds(take_pose, rounds=9, calls=20)
    result = f"1/{times[0] / cost:.0f} ({span(cost)})"
    yield Row("A pose against a still head's design", result, "1/100", cost < times[0] / 100)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    yield from _cost(256)
    yield from _cost(2048)
    if DATA.is_dir():
        count = len(machine_clips())
        yield from _quiet("living room", range(count), list(_TRACKERS))
        yield from _quiet("workshop", range(0, count, 3), ["33 ms late", "no tracker"])
        yield from _quiet("living room", range(0, count, 3), ["no tracker"], has_four=True)
        yield from _safety()
