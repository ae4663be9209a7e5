"""``sfr simulate`` with a machine of three parts in real rooms, and the cost of long designs."""

import contextlib
import io
import tempfile
from collections.abc import Callable, Iterator
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import rooms
from bench_growth import cost
from bodies import EARS
from helpers import DATA, ROOT
from real_sound import machine_clips
from timing import Row, gated, seconds, span, verdict

import sfr_ros
from sfr_ros.anc.attenuation import attenuation
from sfr_ros.anc.design.trials import together
from sfr_ros.cli.simulate import rehearse
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.simulation import Simulation
from sfr_ros.util.geometry import fibonacci_sphere

_FIRST_SEED = 50
_SCORED_SECONDS = 4
#: The room, ``geometry.motion``, and the median attenuation in dB: its target and its gate.
_CASES = (
    ("living room", (0, 0), 15, 15),
    ("living room", (), 11, 10.1),
    ("workshop", (0, 0), 14, 12.7),
)
_SEAT_DB, _SEAT_DBA = 10.5, 5.5
_LEARNED_SAMPLES = 48_000
_PATH_LAGS = 1536


def _rehearsed(name: str, motion: tuple[float, ...], clip: int) -> list[float]:
    """Return the dB and dB(A), the forecast of each, the window and the seconds muted."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        sound = list(machine_clips().values())[clip]
        rig = rooms.with_spectrum_of(sound, rooms.room_rig(name, _FIRST_SEED + clip), Path(folder))
        rig = rig.changed({"geometry.motion": motion})
        rehearsed = rehearse(rig, _SCORED_SECONDS)
    controller, (before, after, _) = rehearsed.controller, rehearsed.scored
    true = attenuation(before, after, rig.sample_rate, controller.band)
    expected = controller.expected_attenuation_db, controller.expected_attenuation_dba
    return [*map(together, (*true, *expected)), len(controller.taps), rehearsed.muted_seconds]


def _quiet() -> Iterator[Row]:
    errors = []
    for name, motion, least, gate in _CASES:
        with Pool(2) as pool:
            jobs = [(name, motion, clip) for clip in range(len(machine_clips()))]
            db, dba, *expected, windows, mutes = np.array(pool.starmap(_rehearsed, jobs, 1)).T
        errors.append(np.subtract(expected, [db, dba]))
        result = (
            f"{np.median(db):.1f} dB (at worst {db.min():.1f}), {np.median(dba):.1f} dB(A) "
            f"({dba.min():.1f} to {dba.max():.1f}); windows {windows.min():.0f} to "
            f"{windows.max():.0f}; muted for {mutes.sum():.1f} s"
        )
        yield Row(
            f"The {name}, a still head, motion: {list(motion)}",
            result,
            f"{least} dB",
            bool(np.median(db) >= least) if gate == least else gated(np.median(db), least, gate),
        )
    for unit, found, (low, high) in zip(
        ("dB", "dB(A)"), np.hstack(errors), ((-4, 3), (-2, 2)), strict=True
    ):
        result = f"{found.min():+.1f} to {found.max():+.1f}"
        holds = bool(low <= found.min() and found.max() <= high)
        yield Row(f"The forecast less the truth, in {unit}", result, f"{low:+} to {high:+}", holds)


def _seat() -> Iterator[Row]:
    with contextlib.redirect_stderr(io.StringIO()):
        rehearsed = rehearse(read_rig(ROOT / "config" / "seat.yaml"), 10)
    controller, (before, after, _) = rehearsed.controller, rehearsed.scored
    mutes = rehearsed.muted_seconds
    db, dba = map(together, attenuation(before, after, controller.sample_rate, controller.band))
    result = (
        f"{db:.1f} dB, {dba:.1f} dB(A); forecast {together(controller.expected_tracked_db):.1f}, "
        f"and untracked {together(controller.expected_attenuation_db):.1f}; muted {mutes:.1f} s"
    )
    holds = db >= _SEAT_DB and dba >= _SEAT_DBA and not mutes
    yield Row("The seat, a tracked head", result, f"{_SEAT_DB} dB and {_SEAT_DBA} dB(A)", holds)
    error = abs(db - together(controller.expected_tracked_db))
    yield Row("Its tracked forecast is off by", f"{error:.1f} dB", "3 dB", gated(error, 3, 3.3))


def designer(is_large: bool = False) -> Callable[[int], object]:
    """Return the design for a window from 6 s in the living room, or on a large rig."""
    rig = rooms.room_rig("living room", _FIRST_SEED)
    if is_large:
        rig = rig.changed(
            {
                "geometry.microphones": 0.15 * fibonacci_sphere(16).ravel(),
                "geometry.loudspeakers": 0.3 * fibonacci_sphere(8).ravel(),
                "upstream_channels": "",
            }
        )
    simulation, count = Simulation(rig), len(rig.microphones)
    paths = np.pad(
        simulation.feedback.responses[:_PATH_LAGS], ((simulation.soonest, 0), (0, 0), (0, 0))
    )
    array, upstream = np.hsplit(simulation.noise(0, _LEARNED_SAMPLES), [count])
    given = {"body": "head", "loudspeakers": rig.loudspeakers, "paths": paths[:, :count]}
    fir = sfr_ros.design(rig.microphones, EARS, **given)
    others = (upstream, paths[:, count:]) if upstream.size else ()
    return lambda window: sfr_ros.design_controller(
        fir, array, *others, window=window, motion=(0, 0)
    )


def _speed() -> Iterator[Row]:
    design = designer()
    short, long, chosen = seconds(*(lambda w=w: design(w) for w in (256, 2048, 0)), rounds=3)
    folders = [str(Path(each).parent) for each in (__file__, rooms.__file__)]
    _, memory = cost(
        f"import sys; sys.path += {folders}; import bench_rooms; bench_rooms.designer()(2048)"
    )
    result = f"{long / short:.1f}× ({span(long)} against {span(short)}), {memory:.0f} MiB"
    holds = memory < 500 and verdict(long.rounds <= 4 * short.rounds)
    yield Row("A design at W = 2048, against 256", result, "4× and 500 MiB at most", holds)
    yield Row("Choosing the window, against W = 256", f"{chosen / short:.1f}× ({span(chosen)})")
    design = designer(is_large=True)
    [large] = seconds(lambda: design(256), rounds=1)
    work = "16 microphones and 8 loudspeakers, against the headrest"
    yield Row(work, f"{large / short:.1f}× ({span(large)})")


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if DATA.is_dir():
        yield from _quiet()
    yield from _seat()
    yield from _speed()
