"""A fan with no upstream sensor: through the nodes, and with faults while it is solved again."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from multiprocessing import Pool

import fault_sweep
import numpy as np
from bodies import EARS, HEADREST
from broadband import STEP, headrest, quieter
from harness import joined
from headrest import SPEAKERS, fan, headrest_filter, noise_at, path_error, responses, surveyed
from helpers import wait, write_audio, write_rig
from live import bench
from other_driver import OtherDriver
from supervised_loop import SupervisedLoop, wanted_for
from timing import Row, gated

from sfr_ros.anc.design.noise_model import Wanted
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.supervision.policy import POLICY
from sfr_ros.cli.main import main
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.sources.simulated.moving_head import simulate
from sfr_ros.util.poses import parse_motion

_DRIFT = 0.001
_LEAST_DB, _GATE_DB = 12, 10.5
#: The nodes are scored between these seconds of the stream.
_SCORED = 18, 28
_RIG = {"geometry__microphones": HEADREST, "geometry__targets": EARS, "geometry__body": "head"}
_RIG |= {"geometry__loudspeakers": SPEAKERS, "window": 20, "paths": "paths.npz", "block_size": 256}
#: These rigs of the fault sweep have no upstream sensor.
_SWEPT_SEEDS = range(200, 240, 4)
_FAULT_AT = 11 * 8004


def _through_the_nodes(milliseconds: int, drift: float, is_fixed: bool) -> tuple[float, float]:
    """Return the dB at the true ears, and the second from which they were within 3 dB of that."""
    with bench() as ros:
        sound = fan(40, drift)
        file = write_audio(ros.folder / "fan.wav", sound[:, None] / np.abs(sound).max())
        room = {"field": "room", "file": str(file), "round_trip": milliseconds / 1e3}
        values = {f"simulation__{name}": value for name, value in room.items()}
        values |= {"geometry__motion": [0.0, 0.0]} if is_fixed else {}
        rig = write_rig(ros.folder, **_RIG, **values, source__type="simulation")
        with contextlib.redirect_stdout(io.StringIO()):
            main(["paths", str(rig), "--seconds", "3", "-o", str(ros.folder / "paths.npz")])
        truth = ros.listen("true_pressure")
        for name in ("selection", "control", "mic_array"):
            ros.start(name, rig)
        wait(lambda: truth and truth[-1].end > 8000 * _SCORED[1], "the run", 90)
        first, after = truth[0].first, joined(truth[:])
        before = simulate(read_rig(rig)).listener(EARS).hear(first, len(after))
    spans = [slice(8000 * start - first, 8000 * (start + 1) - first) for start in range(6, 28)]
    scored = slice(*(8000 * each - first for each in _SCORED))
    quiet = quieter(after[scored], before[scored])
    is_quiet = [quieter(after[span], before[span]) > quiet - 3 for span in spans]
    return quiet, 6 + is_quiet.index(True)


def _another_driver() -> Row:
    with bench() as ros:
        headrest_filter().save(ros.folder / "f.npz")
        noise = np.hstack(noise_at(20, fan(61)))[8000:]
        ros.start(
            "control", write_rig(ros.folder, filter_file="f.npz", geometry__motion=[0.0, 0.0])
        )
        driver = OtherDriver(ros, HEADREST, SPEAKERS, responses("speakers"), noise, is_paced=True)
        wait(lambda: len(driver.energies) > 62 and driver.quiet() > 9, "quiet", 90)
        seconds = driver.position / 8000
        driver.loudest(6)
        driver.stop()
    result = f"{driver.quiet():.1f} dB; 9 dB after {seconds:.1f} s"
    return Row("Another driver, at the default lead of 128", result)


def _nodes() -> Iterator[Row]:
    cases = [(ms, drift, True) for ms in (2, 16, 30) for drift in (0, _DRIFT)]
    for milliseconds, drift, is_fixed in (*cases, (2, _DRIFT, False)):
        quiet, second = _through_the_nodes(milliseconds, drift, is_fixed)
        work = f"A {'drifting' if drift else 'steady'} fan, the nodes, {milliseconds} ms"
        result = f"{quiet:.1f} dB; quiet within {second + 1} s"
        if is_fixed:
            yield Row(work, result, f"{_LEAST_DB} dB", gated(quiet, _LEAST_DB, _GATE_DB))
        else:
            yield Row(f"{work}, safe for a head that leans", result)
    yield _another_driver()


def _drifting(seed: int, solves_again: bool) -> float:
    never = POLICY._replace(solving_again_db=math.inf, shortfall_db=math.inf)
    setup = headrest(seed, upstream=0)
    loop = SupervisedLoop(wanted_for(setup, late=112), POLICY if solves_again else never)
    noise = setup.later(112).play(fan(24, _DRIFT))
    return quieter(loop.run(setup.later(112).paths, noise)[120_000:], noise[120_000:, 8:])


def _faults_while_solving(seed: int) -> list[tuple[float, float]]:
    warnings.simplefilter("ignore")
    rig = fault_sweep.Rig(seed)
    setup, none = rig.setup.later(STEP), np.zeros((1, 0, rig.setup.paths.shape[2]))
    paths = SecondaryPaths(rig.filter, none, (0.0,) * none.shape[2])
    wanted = Wanted(paths.changed(_later), 256, 0.5, parse_motion((0, 0)))
    noise, found = setup.play(fan(17, _DRIFT))[: 16 * 8004], []
    kinds = [*fault_sweep.sensor_faults(rig)], [*fault_sweep.loudspeaker_faults(rig)]
    for faults in (kinds[0], kinds[1], kinds[1]):
        fault = faults.pop(rig.rng.integers(len(faults)))
        loop = SupervisedLoop(wanted, POLICY._replace(solving_again_db=-math.inf))
        healthy = loop.run(setup.paths, noise[:_FAULT_AT])
        broken = fault.paths(setup.paths) if fault.paths else setup.paths
        ears = loop.run(broken, noise[_FAULT_AT:], 1 if fault.gains is None else fault.gains)
        if "solve_again" in loop.planner.names:
            found.append(fault_sweep.louder(np.vstack([healthy, ears]), noise[:, setup.sensors :]))
    return found


def _later(paths: np.ndarray) -> np.ndarray:
    return np.pad(paths, ((STEP, 0), (0, 0), (0, 0)))


def _solving_again() -> Iterator[Row]:
    with Pool(2) as pool:
        jobs = [(seed, flag) for flag in (True, False) for seed in range(60, 64)]
        with_it, without = np.median(np.reshape(pool.starmap(_drifting, jobs, 1), (2, -1)), axis=1)
        runs = [run for rig in pool.map(_faults_while_solving, _SWEPT_SEEDS, 1) for run in rig]
    result = f"{with_it:.1f} dB, and {without:.1f} dB with one design"
    yield Row("A drifting fan at 16 ms, 4 places, after 15 s", result, "12 dB", bool(with_it >= 12))
    worst = np.max(runs, axis=0)
    work = f"A fault while it solves again, {len(runs)} runs: the worst 100 ms and second"
    holds = bool(all(worst <= (10, 3)))
    yield Row(work, "{:+.1f} and {:+.1f} dB".format(*worst), "+10 and +3 dB", holds)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    true = responses("speakers")[:, 8:]
    errors = [
        path_error(headrest_filter(**surveyed(n)).secondary_paths, true) for n in range(20, 40)
    ]
    result = f"{np.mean(errors):.1f} dB, at worst {max(errors):.1f} dB"
    yield Row("`secondary_paths` in 20 surveys 1 cm off", result, "−17 dB", bool(max(errors) < -17))
    yield from _solving_again()
    yield from _nodes()
