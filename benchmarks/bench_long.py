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
from helpers import DISC, LARGE, RING, TARGETS, flat, nmse, noise, write_audio, write_rig
from timing import Row, ratio, seconds, span, verdict

import sfr_ros
from sfr_ros.estimator.convolution.history import History
from sfr_ros.estimator.convolution.kernels import Direct
from sfr_ros.estimator.filter import stages
from sfr_ros.estimator.lmmse import Estimator
from sfr_ros.estimator.problem import make_problem
from sfr_ros.formats.export.c_header import c_header
from sfr_ros.util.fft import irfft, rfft
from sfr_ros.util.linalg import cholesky, solve

_LARGE = "read_positions('sphere(50, 0.5)'), read_positions('line(152, (-1, 0, 0), (1, 0, 0))')"


def _design() -> Iterator[Row]:
    time, memory = cost(f"design({_LARGE}, window=200)")
    for snr_db in (20, 60, 100):
        estimator = Estimator(make_problem(*LARGE, window=200, snr_db=snr_db, spectrum="flat"))
        matrix, kuy, found = estimator.kyy.among(np.arange(10_000)), estimator.kuy(LARGE[1]), []
        dense = seconds(
            lambda m=matrix, e=estimator, f=found: f.append(cholesky(m, e.model.noise)), rounds=1
        )[0]
        if snr_db == 20:
            work = "Large rig, W = 200, against one Cholesky factorisation"
            yield ratio(work, time, dense, 3, f", {memory:.0f} MiB", memory < 350)
        weights, fir = solve(found[0], kuy.T).T, flat(*LARGE, window=200, snr_db=snr_db)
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


def _against_direct(fir: sfr_ros.Filter, size: int) -> tuple[float, float, float]:
    """Return our time a block, the direct form's, and the error between the two in dB."""
    history = History(8, fir.window - 1, np.float32)
    kernel = Direct(history, fir.samples, stages(fir)[0])
    stream = fir.stream()

    def direct(block: np.ndarray) -> np.ndarray:
        history.push(block.T)
        return kernel.apply().T

    pairs = [(stream.process(part), direct(part)) for part in np.split(noise(2048), 2048 // size)]
    error = nmse(*map(np.vstack, zip(*pairs, strict=True)))
    audio = noise(size)
    works = partial(stream.process, audio), partial(direct, audio)
    ours, baseline = seconds(*works, rounds=21, calls=30)
    return ours, baseline, error


def _streaming(fir: sfr_ros.Filter) -> Iterator[Row]:
    *times, error = _against_direct(fir, 32)
    work = "W = 1024, blocks of 32, against the direct form"
    yield ratio(work, *times, 5, f", error {error:.0f} dB", error < -80)

    ours, direct, error = _against_direct(fir, 256)
    result = f"{direct / ours:.1f}× ({span(ours)} against {span(direct)}), error {error:.0f} dB"
    yield Row(
        "W = 1024, blocks of 256, against the direct form", result, "−80 dB", bool(error < -80)
    )

    inputs = np.ascontiguousarray(noise(512).T)
    outputs = rfft(inputs[: len(fir.targets)])

    def transforms() -> None:
        rfft(inputs)
        irfft(outputs, 512)

    ours, alone = seconds(
        partial(fir.stream().process, noise(256)), transforms, rounds=61, calls=30
    )
    result = f"{ours / alone:.2f}× ({span(ours)} against {span(alone)})"
    work = "The same, against their two transforms alone"
    yield Row(work, result, "2.5× at most", verdict(ours.rounds <= 2.5 * alone.rounds))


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
