"""Long filters: design against Cholesky, streaming against the direct form and fconvolver."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from bench_growth import cost
from exported import run_header
from helpers import DISC, LARGE, RING, TARGETS, nmse, noise, write_audio, write_rig
from timing import Row, ratio, seconds, span

import sfr_ros
from sfr_ros.core.design.estimator import Estimator
from sfr_ros.core.design.problem import make_problem
from sfr_ros.core.linalg import cholesky, solve
from sfr_ros.core.stream.filter import stages
from sfr_ros.core.stream.history import History
from sfr_ros.core.stream.kernels import Direct
from sfr_ros.io.export.c_header import c_header

_LARGE = "read_positions('sphere(50, 0.5)'), read_positions('line(152, (-1, 0, 0), (1, 0, 0))')"


def _design() -> Iterator[Row]:
    time, memory = cost(f"design({_LARGE}, window=200)")
    for snr_db in (20, 60, 100):
        estimator = Estimator(make_problem(*LARGE, window=200, snr_db=snr_db))
        matrix, kuy, found = estimator.kyy.among(np.arange(10_000)), estimator.kuy(LARGE[1]), []
        dense = seconds(
            lambda m=matrix, e=estimator, f=found: f.append(cholesky(m, e.model.noise)), rounds=1
        )[0]
        if snr_db == 20:
            work = "Large rig, W = 200, against one Cholesky factorisation"
            yield ratio(work, time, dense, 3, f", {memory:.0f} MiB", memory < 350)
        weights, fir = solve(found[0], kuy.T).T, sfr_ros.design(*LARGE, window=200, snr_db=snr_db)
        best = 1 - np.sum(weights * kuy, axis=1) / estimator.model.variance(LARGE[1])
        taps, excess = (
            np.abs(fir.weights - weights).max(),
            np.abs(10 * np.log10(fir.variance / best)).max(),
        )
        result = f"taps within {taps:.0e}, variance within {excess:.0e} dB"
        holds = excess < 0.5 if snr_db == 100 else taps < 1e-6
        yield Row(
            f"Against the dense solve at {snr_db} dB",
            result,
            "sound" if snr_db == 100 else "1e-6",
            bool(holds),
        )
    time, memory = cost(
        "design(read_positions('sphere(32, 0.1)'), [[0, 0, 0], [0.05, 0, 0]], 48000, 1024)"
    )
    yield Row(
        "32 microphones, 48 kHz, W = 1024",
        f"{span(time)}, {memory:.0f} MiB",
        "1 GiB",
        memory < 1024,
    )


def _streaming(fir: sfr_ros.Filter) -> Iterator[Row]:
    for size, least in ((32, 5), (256, 20)):
        history, stream, audio = History(8, 1023, np.float32), fir.stream(), noise(size)
        kernel = Direct(history, fir.samples, stages(fir)[0])

        def direct(
            block: np.ndarray = audio, h: History = history, k: Direct = kernel
        ) -> np.ndarray:
            h.push(block.T)
            return k.apply().T

        pairs = [
            (stream.process(part), direct(part)) for part in np.split(noise(2048), 2048 // size)
        ]
        error = nmse(*map(np.vstack, zip(*pairs, strict=True)))
        times = seconds(partial(stream.process, audio), direct, rounds=21, calls=30)
        work = f"W = 1024, blocks of {size}, against the direct form"
        yield ratio(work, *times, least, f", error {error:.0f} dB", error < -80)


def _files(folder: Path) -> Iterator[Row]:
    rig = write_rig(folder, window=1024, geometry__targets=TARGETS[:2])
    path = write_audio(folder / "in.wav", noise(8000 * 1200) / 10)
    run = partial(subprocess.run, check=True, capture_output=True, timeout=200, cwd=folder)
    sfr = [sys.executable, "-m", "sfr_ros"]
    run([*sfr, "design", rig, "-o", "f.npz"])
    run([*sfr, "export", "f.npz", "--format", "jconvolver", "-o", "."])
    rig = write_rig(folder, filter_file="f.npz")
    ours, theirs = seconds(
        partial(run, [*sfr, "reconstruct", rig, path, "-o", "a.wav"]),
        partial(run, ["fconvolver", "sfr.conf", path, "b.wav"]),
        rounds=3,
    )
    result = f"{theirs / ours:.2f}× ({span(ours)} against {span(theirs)})"
    yield Row("`sfr reconstruct` on 20 minutes, W = 1024, against `fconvolver`", result)


def rows() -> Iterator[Row]:
    """Yield the rows."""
    long = sfr_ros.design(RING, TARGETS[:2], window=1024)
    yield from _streaming(long)
    with tempfile.TemporaryDirectory() as name:
        if shutil.which("fconvolver"):
            yield from _files(Path(name))
        for work, fir in (
            ("2 targets, W = 10", sfr_ros.design(RING, TARGETS[:2])),
            ("2 targets, K = 20", sfr_ros.design(RING, TARGETS[:2], budget=20)),
            ("81 targets, W = 10", sfr_ros.design(RING, DISC)),
            ("2 targets, W = 1024", long),
        ):
            Path(name, "sfr_filter.h").write_text(c_header(fir, "sfr", ""))
            yield Row(
                f"The C header, a sample: {work}", span(run_header(Path(name), noise(40_000))[1])
            )
    yield from _design()
