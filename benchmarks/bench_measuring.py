"""False warnings on healthy rigs: of measuring, training, judging and designing."""

import contextlib
import io
import json
import logging
import logging.handlers
import tempfile
from collections.abc import Iterator
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import rooms
import soundfile
from healthy_rigs import warnings_of_a_healthy_rig
from helpers import DATA, write_audio, write_rig
from real_sound import machine_clips
from takes import SWEEP, hear
from timing import Row

from sfr_ros.anc.design.study import Study
from sfr_ros.anc.paths.measurement import fit_paths
from sfr_ros.anc.sources.rehearsal import Rehearsal
from sfr_ros.cli.inputs import LOG, rig_filter
from sfr_ros.cli.main import main
from sfr_ros.cli.paths import simulated_paths

#: Other seeds served to set the thresholds.
_SEEDS = range(100, 200)
_RT60S = (0.0, 0.4, 0.7)
_NOISE_SECONDS = 4
#: What ``sfr evaluate`` says of a chain's faults.
_CHAIN_FAULTS = ("hum", "clip", "same signal", "Upstream")


def _chain_faults(folder: Path, audio: np.ndarray, rate: int, **settings: object) -> list[str]:
    take = write_audio(folder / "take.wav", audio, rate)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["evaluate", str(write_rig(folder, **settings)), str(take), "--json"]) == 0
    problems = json.loads(printed.getvalue())["problems"]
    return [text for text in problems if any(word in text for word in _CHAIN_FAULTS)]


def _warnings_in_a_room(seed: int) -> list[str]:
    """Measure by our own noise and by sweeps. Then judge the machine's noise, and design on it."""
    rt60 = _RT60S[seed % len(_RT60S)]
    rig = rooms.room_rig("workshop" if rt60 > 0.5 else "living room", seed)
    rig = rig.changed({"simulation.rt60": rt60})
    log = logging.handlers.BufferingHandler(1000)
    LOG.addHandler(log)
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()):
        if DATA.is_dir():
            clips = list(machine_clips().values())
            rig = rooms.with_spectrum_of(clips[seed % len(clips)], rig, Path(name), 15)
        with simulated_paths(rig) as measured:
            fir, paths = rig_filter(measured), measured.loaded_paths
        sweeps = np.kron(np.eye(2), SWEEP[:, None])
        swept = fit_paths(sweeps, hear(sweeps, paths.responses), 8000)
        take = np.vstack(list(Rehearsal(rig).listen(_NOISE_SECONDS)))
        study = Study(fir, *np.hsplit(take, [8]), paths.to_upstream, 256, 0.5)
        geometry = {"geometry__microphones": rig.microphones, "geometry__targets": ""}
        wiring = {"upstream_channels": rig.upstream_channels, "sensitivity": 20}
        judged = _chain_faults(Path(name), take / 20, 8000, **geometry, **wiring)
    LOG.removeHandler(log)
    logged = [record.getMessage() for record in log.buffer]
    return [*logged, *swept.cautions, *filter(None, [swept.refusal]), *study.cautions, *judged]


def _on_the_real_ring() -> Iterator[Row]:
    geometry = {"geometry__microphones": "circle(8, radius=0.034)", "geometry__targets": ""}
    for path in sorted((DATA / "machine_ring").glob("*.flac")):
        with tempfile.TemporaryDirectory() as name:
            said = _chain_faults(Path(name), *soundfile.read(path), **geometry)
        work = f"Faults of the chain that are named on a real {path.stem}"
        yield Row(work, " ".join(said) or "none", "none", not said)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    cases = {
        "measurements and trainings, surveyed 1 cm off,": warnings_of_a_healthy_rig,
        "measurements and designs, in dry and reverberant rooms,": _warnings_in_a_room,
    }
    for what, run in cases.items():
        with Pool(2) as pool:
            warned = list(filter(None, pool.map(run, _SEEDS)))
        result = f"{len(warned)} of {len(_SEEDS)}" + "".join(f": {w[0]}" for w in warned[:1])
        yield Row(f"Healthy {what} that get a warning", result, "none", not warned)
    yield from _on_the_real_ring()
