"""The headrest in the living room, as the air warms, the load changes and a person talks."""

import contextlib
import functools
import io
import tempfile
import warnings
from collections.abc import Iterator
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import rooms
from broadband import STEP, Setup, quieter
from compiled_loop import CompiledLoop
from harness import joined
from helpers import DATA, ROOT, wait
from live import bench
from real_sound import speech
from timing import Row, gated

import sfr_ros
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.sources.rehearsal import Rehearsal
from sfr_ros.cli.main import main
from sfr_ros.estimator.convolution.stream import convolve, dense_stream
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.formats.rig.writing import rewrite_rig
from sfr_ros.sources.simulated.moving_head import simulate

#: The thermometer and the guard were set in config/living_room.yaml, and not with these machines.
_RIG = rooms.room_rig("living room", 70)
_WINDOW = 1024
_MOST_LOSS_DB = 2
_STEPS_KELVIN = (-10, 3, 10)
#: The ramp takes this many seconds for each kelvin.
_RAMP_SECONDS = 6
_VOICE_PLACES = ((0.12, 0, -0.06), (0.4, -0.6, 0.1))

_Air = tuple[Setup, np.ndarray]


@functools.cache
def _controller(kind: str = "fixed") -> Controller:
    setup, noise = rooms.in_air(_RIG, 0, 0, 8)
    array, upstream, ears = np.hsplit(noise, [8, 11])
    given = {"loudspeakers": _RIG.loudspeakers, "paths": setup.paths[:, :8]}
    fir = sfr_ros.design(_RIG.microphones, _RIG.targets, body="head", **given)
    if kind == "trained":
        given["target_paths"] = setup.paths[:, 11:]
        fir = sfr_ros.train(array, ears, _RIG.microphones, _RIG.targets, **given)
    motion = (0.05, 45) if kind == "tracked" else (0, 0)
    others = upstream, setup.paths[:, 8:11]
    return sfr_ros.design_controller(fir, array, *others, window=_WINDOW, motion=motion)


def _sway(seconds: float) -> np.ndarray:
    """A tracker that rests is doubted, so this one circles the still head's pose by 6 mm."""
    return 0.006 * np.array([np.cos(2 * np.pi * seconds), 0, np.sin(2 * np.pi * seconds)])


def _streamed(controller: Controller, stages: list[_Air]) -> tuple[list[float], float]:
    """Return the dB in the last 2 s of each stage, and the warming that was found at the end."""
    stream, quiet = controller.stream(), []
    drives = [np.zeros((4000, 2)), np.zeros((STEP, 2))]
    for setup, noise in stages:
        room, sound = dense_stream(setup.paths[STEP:]), noise.copy()
        room.process(np.vstack(drives[:-1])[-4000:])
        for start in range(0, len(sound), STEP):
            if controller.tracking and len(drives) % 8 == 0:
                stream.move(controller.targets + _sway(len(drives) * STEP / 8000))
            now = sound[start : start + STEP]
            now += room.process(drives[-1])
            drives.append(stream.process(now[:, :8], now[:, 8:11]))
        quiet.append(quieter(sound[-16000:, 11:], noise[-16000:, 11:]))
    return quiet, stream.warming_k


def _uneven(start: int, seconds: int) -> _Air:
    """The parts' sound comes through air that is 10, 7 and 4 K warmer, and the seat's is 5 K."""
    noise = 0
    for part, kelvin in enumerate((10, 7, 4)):
        simulation = simulate(_RIG.changed({"simulation.warming": kelvin}))
        listeners = simulation._sensors, simulation.listener(_RIG.targets)
        for listener in listeners:
            listener.transfer[:, :, np.arange(3) != part] = 0
        noise += np.hstack([each.hear(8000 * start, 8000 * seconds) for each in listeners])
    noise[:, :11] += (
        0.03
        * noise[:, :11].std(axis=0)
        * np.random.default_rng(0).standard_normal((len(noise), 11))
    )
    return rooms.in_air(_RIG, 5, 0, 1)[0], noise


def _exported(controller: Controller, air: _Air, kelvin: float | None) -> float:
    setup, noise = air[0], air[1][:32000]
    with tempfile.TemporaryDirectory() as folder:
        ears = CompiledLoop(controller, Path(folder)).run(setup, noise, warming=kelvin)[0]
    return quieter(ears[16000:], noise[16000:, 11:])


def _row(work: str, losses: list[float], more: str = "") -> Row:
    result = f"loses {', '.join(f'{each:.1f}' for each in losses)} dB{more}"
    return Row(work, result, f"{_MOST_LOSS_DB} dB", bool(max(losses) <= _MOST_LOSS_DB))


def _steps(kind: str) -> list[Row]:
    controller, first = _controller(kind), rooms.in_air(_RIG, 0, 9, 3)
    (_, usual), unchanged = _streamed(controller, [first, rooms.in_air(_RIG, 0, 12, 9)])
    airs = {kelvin: rooms.in_air(_RIG, kelvin, 12, 9) for kelvin in _STEPS_KELVIN}
    runs = [_streamed(controller, [first, air]) for air in airs.values()]
    found = ", ".join(f"{kelvin:+.1f}" for kelvin in (unchanged, *(run[1] for run in runs)))
    work = f"The stream, {kind}, {usual:.1f} dB: 7 to 9 s after steps of {_STEPS_KELVIN} K"
    rows = [_row(work, [usual - quiet[1] for quiet, _ in runs], f"; finds {found} K")]
    if kind != "fixed":
        return rows
    usual_exported = _exported(controller, rooms.in_air(_RIG, 0, 12, 4), None)
    losses = [usual_exported - _exported(controller, air, kelvin) for kelvin, air in airs.items()]
    untold = ", ".join(
        f"{usual_exported - _exported(controller, x, None):.1f}" for x in airs.values()
    )
    rows.append(_row("The export, with `sfr_warm`", losses, f", and {untold} dB without"))
    air = _uneven(12, 9)
    (_, quiet), kelvin = _streamed(controller, [first, air])
    result = (
        f"{quiet:.1f} dB at {kelvin:+.1f} K, and {_exported(controller, air, None):.1f} unfollowed"
    )
    return [*rows, Row("Air that warms unevenly, by 4 to 10 K", result)]


def _ramp(sign: int) -> list[Row]:
    spans = [(9 + _RAMP_SECONDS * step, _RAMP_SECONDS) for step in range(11)]
    stages = [rooms.in_air(_RIG, sign * step, *span) for step, span in enumerate(spans)]
    setup, noise = rooms.in_air(_RIG, 0, 9, 11 * _RAMP_SECONDS)
    # Each stage is scored in two halves, so the seconds just after its step count too.
    halves = [(setup, half) for setup, sound in stages for half in np.split(sound, 2)]
    usual = _streamed(_controller(), [(setup, half) for half in np.split(noise, 22)])[0]
    losses = np.subtract(usual, _streamed(_controller(), halves)[0])
    return [_row(f"The stream, a ramp to {10 * sign:+} K, at the worst", [losses.max()])]


def _load(_: object) -> list[Row]:
    controller, (setup, noise) = _controller(), rooms.in_air(_RIG, 0, 9, 40)
    time, rows = np.arange(len(noise)) / 8000, []
    with tempfile.TemporaryDirectory() as folder:
        loop = CompiledLoop(controller, Path(folder), "-O3", "-march=native")
        bursts = noise * np.where(time % 3 > 2, 4, 1)[:, None]
        steady, loaded = (
            quieter(loop.run(setup, x)[0][80000:], x[80000:, 11:]) for x in (noise, bursts)
        )
        work, result = "Bursts of 12 dB, 1 s in 3", f"{loaded:.1f} dB, and {steady:.1f} steady"
        rows.append(Row(work, result, "within 3 dB", bool(steady - loaded <= 3)))
        for place in _VOICE_PLACES if DATA.is_dir() else ():
            mouth = rooms.in_air(_RIG.changed({"geometry.loudspeakers": place}), 0, 0, 1)[0].paths
            words = np.resize(np.concatenate([speech(take) for take in range(4)]), len(noise))
            voice = convolve(mouth, words[:, None] * (time > 2)[:, None])
            talking = noise + 0.2 * voice / voice[:, :8].std()
            muted = np.mean(loop.run(setup, talking)[2][16000:] > 0)
            kelvin = _streamed(controller, [(setup, talking[:120000])])[1]
            holds = abs(kelvin) < 0.5 and gated(muted, 0.02, 0.05)
            result = f"muted {muted:.1%}; finds {kelvin:+.1f} K"
            rows.append(Row(f"Speech at 80 dB from {place}", result, "2%; 0.5 K", holds))
    return rows


def _moving_head(name: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        rehearsal = Rehearsal(rooms.with_head(name, _RIG, Path(folder)))
        found = [rehearsal.warming_k for _ in rehearsal.play(_controller(), 15)]
    most = max(map(abs, found))
    return [
        Row(f"Unchanged air, a {name} head", f"finds {most:.1f} K at most", "0.5 K", most < 0.5)
    ]


def _nodes() -> Row:
    with bench() as ros:
        names = "simulation.source", "simulation.seed", "geometry.motion"
        changes = {name: np.array(_RIG.values[name]).tolist() for name in names}
        changes |= {"paths": "paths.npz", "control.window": _WINDOW, "block_size": 256}
        path = ros.folder / "rig.yaml"
        rewrite_rig(ROOT / "config" / "living_room.yaml", path, changes, "For a benchmark.")
        with contextlib.redirect_stdout(io.StringIO()):
            main(["paths", str(path), "-o", str(ros.folder / "paths.npz")])
        truth, spans, found = ros.listen("true_pressure"), [], []
        for name in ("selection", "control", "mic_array"):
            ros.start(name, path, seconds=300)
        ros.status(
            "control", lambda s: int(s["controllers"]) >= 2 and s["state"] == "cancelling", 120
        )
        for kelvin in (0.0, 10.0, 0.0, -10.0):
            assert ros.set("mic_array", simulation__warming=kelvin).successful
            end = truth[-1].end + 8000 * 10
            wait(lambda end=end: truth[-1].end > end, "the stream", 60)
            spans.append((kelvin, [block for block in truth[:] if end - 16000 < block.end <= end]))
            found.append(float(ros.status("control")["warming_k"]))
        designs = int(ros.status("control")["controllers"]) - 2
        rig = read_rig(path)
    quiet = []
    for kelvin, blocks in spans:
        listener = simulate(rig.changed({"simulation.warming": kelvin})).listener(rig.targets)
        quiet.append(quieter(joined(blocks), listener.hear(blocks[0].first, len(joined(blocks)))))
    work = f"The nodes, {quiet[0]:.1f} dB: 8 to 10 s after steps to +10, 0 and −10 K"
    more = f"; finds {found} K, with {designs} new controllers"
    return _row(work, [quiet[0] - each for each in quiet[1:]], more)


def _run(job: tuple) -> list[Row]:
    warnings.simplefilter("ignore")
    return job[0](job[1])


def rows() -> Iterator[Row]:
    """Yield the rows."""
    jobs = [(_steps, kind) for kind in ("tracked", "fixed", "trained")]
    jobs += [(_ramp, 1), (_ramp, -1), (_load, None)]
    jobs += [(_moving_head, name) for name in ("calm", "lively") if DATA.is_dir()]
    with Pool(2) as pool:
        for found in pool.imap(_run, jobs):
            yield from found
    yield _nodes()
