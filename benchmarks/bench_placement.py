"""Placed microphones against other choices: in a diffuse field, on measured sound, in a loop."""

import contextlib
import io
import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import placing
import pysensors
import rooms
import scipy.io
from bench_design import cold
from bench_growth import cost
from bodies import EARS, HEADREST, diffuse_around
from helpers import DATA, DISC, LARGE, ROOT, noise
from real_sound import Room, machine_clips
from scipy import signal
from timing import Row, gated, seconds, span, verdict

import sfr_ros
from sfr_ros.anc.attenuation import attenuation
from sfr_ros.anc.design.trials import together
from sfr_ros.anc.sources.rehearsal import Rehearsal
from sfr_ros.cli.paths import simulated_paths
from sfr_ros.cli.place import place_loudspeakers_of
from sfr_ros.cli.simulate import rehearse
from sfr_ros.formats.positions.shapes import circle, sphere
from sfr_ros.formats.rig.rig import Rig, read_rig

_FIRST_SEED = 50
_RANDOM_CHOICES = 31
_OFF_CENTRE = DISC[::4] * 0.6 + (0.1, 0, 0)
#: The candidates, the targets and the count.
_DIFFUSE_CASES = {
    "24 on a ring, 4 for the paper's disc": (circle(24, 0.1), DISC, 4),
    "24 on a wide ring, 4 for a region near its edge": (circle(24, 0.2), _OFF_CENTRE, 4),
    "30 on a sphere, 4 for that region": (sphere(30, 0.2), _OFF_CENTRE, 4),
}
#: As ``sfr place`` has it for a rig with ``control.broadband``.
_FOR_CONTROL = {"body": "head", "window": 20, "spectrum": "flat"}


def _random(count: int, total: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [rng.choice(total, count, replace=False) for _ in range(_RANDOM_CHOICES)]


def _diffuse() -> Iterator[Row]:
    for name, (candidates, targets, count) in _DIFFUSE_CASES.items():
        heard, truth = diffuse_around(candidates, targets, None, seconds=8)
        score = partial(
            placing.measured_db,
            candidates,
            targets=targets,
            heard=heard[32000:],
            truth=truth[32000:],
        )
        ours = score(sfr_ros.place(candidates, targets, count))
        chance = np.median([score(each) for each in _random(count, len(candidates))])
        basis = pysensors.basis.SVD(n_basis_modes=count, random_state=0)
        pivots = pysensors.SSPOR(basis, n_sensors=count).fit(heard[:32000], quiet=True, seed=0)
        shared = placing.mutual_information(np.cov(heard[:32000].T), count)
        peers = score(pivots.get_selected_sensors()), score(shared)
        result = f"{ours:.1f} dB; random {chance:.1f}, "
        result += "pivoted QR {:.1f}, mutual information {:.1f}".format(*peers)
        beats_chance = ours <= chance - 3
        if not beats_chance:
            best = score(placing.exhaustive(candidates, targets, count))
            result += f". Exhaustive search gets {best:.1f}"
            beats_chance = best > chance - 3
        holds = bool(beats_chance and ours <= min(peers) + 0.05)
        yield Row(name, result, "3 dB, if any choice does; no peer is better", holds)
    gaps = []
    for seed in range(100, 130):
        rng = np.random.default_rng(seed)
        candidates = [circle(18, 0.1), sphere(18, 0.12), rng.uniform(-0.15, 0.15, (18, 3))][
            seed % 3
        ]
        targets = rng.uniform(-0.08, 0.08, (rng.integers(1, 5), 3)) * (1, 1, 0.3)
        count = rng.integers(2, 6)
        ours = placing.variance_db(candidates[sfr_ros.place(candidates, targets, count)], targets)
        best = candidates[placing.exhaustive(candidates, targets, count)]
        gaps.append(ours - placing.variance_db(best, targets))
    work = "30 random cases of 2 to 5 among 18, against exhaustive search"
    yield Row(work, f"{max(gaps):.2f} dB at worst", "0.3 dB", bool(max(gaps) <= 0.3))


def _against_even(name: str, room: Room, count: int, even: np.ndarray, **settings: object) -> Row:
    band = signal.firwin(513, (70, 1000), pass_zero=False, fs=8000)
    heard, truth = room.play(signal.lfilter(band, 1, noise(32000, 1)[:, 0]), 20)
    places, targets = room.microphones, room.targets
    score = partial(
        placing.measured_db, places, targets=targets, heard=heard, truth=truth, **settings
    )
    ours = score(sfr_ros.place(places, targets, count, **settings))
    chance = np.median([score(each) for each in _random(count, len(places))])
    return Row(name, f"{ours:.1f} dB; evenly spaced {score(even):.1f}, random {chance:.1f}")


def _measured() -> Iterator[Row]:
    line = scipy.io.loadmat(DATA / "line_room" / "BalderRIR.mat", simplify_cells=True)["out"][
        "image"
    ]
    wanted, allowed = np.arange(31, 48, 2), np.arange(20, 81, 2)
    points = np.outer(0.03 * np.r_[allowed, wanted], (1, 0, 0))
    responses = signal.resample_poly(line[:, np.r_[allowed, wanted]], 32, 45, axis=0)
    room = Room(*np.split(points, [len(allowed)]), responses)
    even = np.linspace(0, len(allowed) - 1, 6).round().astype(int)
    yield _against_even("line_room: 6 of 31 places, for 48 cm of the line", room, 6, even)

    data = scipy.io.loadmat(DATA / "rigid_sphere" / "SOFiA_A2_struct.mat", simplify_cells=True)
    turn, tilt = (data["SOFiA_A2_struct"][name] for name in ("azimuth", "elevation"))
    points = 0.0875 * np.c_[np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)]
    # The targets are every second point of a cap, and the other points are allowed.
    wanted = np.argsort(-points[:, 0], kind="stable")[:20:2]
    order = np.r_[np.setdiff1d(np.arange(len(points)), wanted), wanted]
    responses = signal.resample_poly(data["SOFiA_A2_struct"]["irChOne"][:, order], 80, 441, axis=0)
    room = Room(*np.split(points[order], [-len(wanted)]), responses)
    even = np.argmax(sphere(6, 1) @ room.microphones.T, axis=1)
    name = "rigid_sphere: 6 of 100 places, for a cap of it"
    yield _against_even(name, room, 6, even, body="rigid_sphere(0.0875)")


def _in_living_room(
    changes: dict[str, object], clip: int, is_mismatched: bool = False
) -> list[float]:
    """Return the dB and the dB(A) at the true ears."""
    logging.disable()
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()):
        rig = rooms.room_rig("living room", _FIRST_SEED + clip)
        head = rig.simulation.array - rig.microphones.mean(axis=0)
        rig = rig.changed(changes)
        rig = rig.changed({"simulation.array": head + rig.microphones.mean(axis=0)})
        rig = rooms.with_spectrum_of(list(machine_clips().values())[clip], rig, Path(name), 90)
        if rig.motion:
            rig = rooms.with_head(("calm", "lively")[clip % 2], rig, Path(name), 9 * clip)
        if is_mismatched:
            before, after = _mismatched(rig, np.random.default_rng(clip))
        else:
            before, after, _ = rehearse(rig, 12 if rig.motion else 4).scored
    return [*map(together, attenuation(before, after, 8000, rig.band))]


def _mismatched(rig: Rig, rng: np.random.Generator) -> np.ndarray:
    """Each microphone is 3 mm from where the design has it, and 1 dB too loud or too quiet."""
    count = len(rig.microphones)
    ways = rng.standard_normal((count, 3))
    true = rig.microphones + 0.003 * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    built = rig.changed({"geometry.microphones": true.ravel()})
    gains = np.r_[10 ** (rng.choice([-1, 1], count) / 20), np.ones(len(rig.upstream_channels))]
    with simulated_paths(built) as measured:
        paths = measured.loaded_paths
    given = {"loudspeakers": rig.loudspeakers, "paths": paths.responses * gains[:count, None]}
    fir = sfr_ros.design(rig.microphones, rig.targets, body="head", **given)
    rehearsal = Rehearsal(built)
    array, upstream = np.hsplit(np.vstack(list(rehearsal.listen(8))) * gains, [count])
    controller = sfr_ros.design_controller(
        fir, array, upstream, paths.to_upstream, window=0, motion=(0, 0)
    )
    # The simulation's microphones are exact, so their gains go into the controller.
    loop = controller.loop
    loop = loop._replace(
        control=loop.control * gains,
        feedback=loop.feedback / gains[:, None],
        residual_filter=loop.residual_filter * gains,
        bound=loop.bound._replace(estimate=loop.bound.estimate * gains),
    )
    blocks = rehearsal.play(replace(controller, loop=loop), 5)
    return np.concatenate([block[:2] for block in blocks], axis=1)[:, 8000:]


def _medians(changes: dict[str, object], is_mismatched: bool = False, every: int = 1) -> np.ndarray:
    jobs = [(changes, clip, is_mismatched) for clip in range(0, len(machine_clips()), every)]
    with Pool(2) as pool:
        return np.median(pool.starmap(_in_living_room, jobs, 1), axis=0)


def _with(microphones: np.ndarray) -> dict[str, object]:
    count = len(microphones)
    return {"geometry.microphones": microphones.ravel(), "upstream_channels": count + np.arange(3)}


def _on_the_shell() -> Iterator[Row]:
    today, _ = _medians(_with(HEADREST))
    yield Row("The living room, a still head: the headrest's 8", f"{today:.1f} dB")
    # Each is known to be short of its target in dB, and has a gate.
    cases = (8, False, 2, 1.1), (4, False, -1, -3.2), (8, True, 0, -4.9)
    for count, is_mismatched, least, gate in cases:
        chosen = sfr_ros.place(placing.HEADREST_SHELL, EARS, count, **_FOR_CONTROL)
        quiet, _ = _medians(_with(placing.HEADREST_SHELL[chosen]), is_mismatched)
        work = f"{count} placed on its shell" + ", 1 dB and 3 mm off" * is_mismatched
        result = f"{quiet:.1f} dB, {quiet - today:+.1f}"
        yield Row(work, result, f"{least:+} dB", gated(quiet - today, least, gate))


def _with_wings() -> Iterator[Row]:
    band = 70, 3000
    chosen = sfr_ros.place(placing.WINGS, EARS, 12, band=band, **_FOR_CONTROL)
    changes = _with(placing.WINGS[chosen]) | {"band": band}
    among = placing.WINGS * (1, 1.2, 1)
    placed = place_loudspeakers_of(rooms.room_rig("living room", 0).changed(changes), among, 2)
    db, dba = _medians(changes | {"geometry.loudspeakers": among[placed.chosen].ravel()})
    work = "12 microphones and 2 loudspeakers on wings, to 3 kHz, a still head"
    yield Row(work, f"{db:.1f} dB, {dba:.1f} dB(A)", "10 dB(A)", gated(dba, 10, 9.4))


def _seat() -> Iterator[Row]:
    seat = read_rig(ROOT / "config" / "seat.yaml")
    names = "microphones", "loudspeakers", "motion"
    names = *(f"geometry.{name}" for name in names), "upstream_channels", "band", "control.window"
    db, dba = _medians({name: seat.values[name] for name in names}, every=3)
    work = "config/seat.yaml, to {1:g} Hz, real movement, a tracker 33 ms late".format(*seat.band)
    yield Row(work, f"{db:.1f} dB, {dba:.1f} dB(A)")


def _speed() -> Iterator[Row]:
    for count in (1000, 10_000):
        placed, design = seconds(
            partial(sfr_ros.place, sphere(count, 0.5), LARGE[1], 16), cold, rounds=3
        )
        shapes = f"sphere({count}, 0.5)", "line(152, (-1, 0, 0), (1, 0, 0))"
        _, memory = cost(f"sfr_ros.place(*map(read_positions, {shapes}), 16)")
        result = f"{placed / design:.1f} cold designs ({span(placed)}), {memory:.0f} MiB"
        holds = memory < 1024 and verdict(placed.rounds <= 10 * design.rounds)
        yield Row(
            f"16 of {count} candidates", result, *(("10, and 1 GiB", holds) * (count == 1000))
        )


def rows() -> Iterator[Row]:
    """Yield the rows."""
    yield from _diffuse()
    yield from _speed()
    if DATA.is_dir():
        yield from _measured()
        yield from _on_the_shell()
        yield from _with_wings()
        yield from _seat()
