"""``sfr tune`` on real arrays whose gains are off, scored at a microphone that it never saw."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import real_arrays
from helpers import DATA, write_audio, write_rig
from timing import Row

from sfr_ros.cli.inputs import rig_filter
from sfr_ros.cli.main import main
from sfr_ros.formats.rig.rig import read_rig

_GAIN_ERROR_DB = 2.0
_SEED = 7
_LEAST_MEAN_GAIN_DB, _MOST_LOSS_DB, _MOST_SECONDS = 1.0, 0.5, 30


def _tune(rig: Path, audio: np.ndarray) -> Path:
    take, new = write_audio(rig.with_name("take.wav"), audio), rig.with_name("tuned.yaml")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = main(["tune", str(rig), str(take), "-o", str(new)])
    return rig if status else new


def _errors(take: real_arrays.Take, microphone: int) -> list[float]:
    """Return the error on the second half: as given, tuned on the first, and of the two nearest."""
    others = np.arange(len(take.microphones)) != microphone
    rng = np.random.default_rng([_SEED, microphone])
    heard = take.audio * np.where(
        others, 10 ** (rng.normal(0, _GAIN_ERROR_DB, len(others)) / 20), 1
    )
    first, second = np.array_split(heard, 2)
    with tempfile.TemporaryDirectory() as folder:
        points = take.microphones[others], take.microphones[~others]
        given = write_rig(
            Path(folder), geometry__microphones=points[0], geometry__targets=points[1]
        )
        errors = []
        for rig in map(read_rig, (given, _tune(given, first[:, others]))):
            audio = second[:, others][:, list(rig.channel_map) or slice(None)] * rig.gain_factors
            estimate = rig_filter(rig).stream().process(audio)[:, 0]
            errors.append(real_arrays.errors_of(estimate, second[:, microphone], take.rate)[0])
    return [*errors, real_arrays.two_nearest(take._replace(audio=second), microphone)]


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if not DATA.is_dir():
        return
    gains = []
    for name in real_arrays.NAMES:
        take = real_arrays.take(name).at(8000)
        judged = take.inner[:: max(len(take.inner) // 4, 1)]
        before, after, nearest = np.array([_errors(take, microphone) for microphone in judged]).T
        gains.append(np.mean(before - after))
        result = "{:.1f}, tuned {:.1f}, two nearest {:.1f} dB".format(
            *np.mean([before, after, nearest], 1)
        )
        result += f"; at worst {np.max(after - before):+.1f}"
        yield Row(
            name, result, f"loses {_MOST_LOSS_DB} dB at most", bool(gains[-1] > -_MOST_LOSS_DB)
        )
    mean = np.mean(gains)
    yield Row(
        "The mean gain",
        f"{mean:.1f} dB",
        f"{_LEAST_MEAN_GAIN_DB} dB",
        bool(mean >= _LEAST_MEAN_GAIN_DB),
    )
    take = real_arrays.take("pump").at(8000)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        _tune(
            write_rig(
                Path(folder), geometry__microphones=take.microphones, geometry__targets=np.zeros(3)
            ),
            take.audio,
        )
        took = time.perf_counter() - start
    work = f"Tuning on {len(take.audio) / take.rate:.0f} s of 8 channels"
    yield Row(work, f"{took:.1f} s", f"{_MOST_SECONDS} s", took < _MOST_SECONDS)
