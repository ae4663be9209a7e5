"""The default filter on takes of real arrays, with each inner microphone left out in turn."""

from collections.abc import Iterator

import numpy as np
from helpers import DATA, DISC, RING, flat, read_audio
from real_arrays import NAMES, left_out, take, two_nearest
from real_sound import true_error
from timing import Row

import sfr_ros
from sfr_ros.paper.runs import diffuse_runs


def _accuracy() -> Iterator[Row]:
    errors = []
    for name in NAMES:
        heard = take(name).at(8000)
        scores = [left_out(heard, m) for m in heard.inner]
        paper = [left_out(heard, m, spectrum="flat").error for m in heard.inner]
        nearest = [two_nearest(heard, m) for m in heard.inner]
        errors.append(np.mean([[each.error for each in scores], paper, nearest], axis=1))
        octave = np.mean([each.octaves for each in scores], axis=0).max()
        result = "default {:.1f}, flat {:.1f}, two nearest {:.1f} dB".format(*errors[-1])
        yield Row(name, f"{result}; worst octave {octave:+.2f} dB", "+1 dB", bool(octave <= 1))
    ours, paper, nearest = np.mean(errors, axis=0)
    result = f"default {ours:.1f}, flat {paper:.1f}, two nearest {nearest:.1f} dB"
    yield Row("Their mean", result, "1.5 dB; 0 dB", bool(ours < min(paper - 1.5, nearest)))


def _expected() -> Iterator[Row]:
    for name in NAMES:
        own = take(name)
        scores = [left_out(each, m) for each in (own, own.at(8000)) for m in own.inner]
        excess = [each.expected - each.error for each in scores]
        result = (
            f"median {np.median(excess):+.1f}, from {min(excess):+.1f} to {max(excess):+.1f} dB"
        )
        work = f"{name} at 16 and 8 kHz: expected minus true error"
        yield Row(work, result, "−3 dB", bool(min(excess) > -3))


def _within_the_band() -> Iterator[Row]:
    folder, run = DATA / "line_room", next(diffuse_runs(1, 0, 32_000))
    line = [sfr_ros.read_positions(folder / name) for name in ("mics.csv", "targets.csv")]
    on_line = [read_audio(folder / name) for name in ("mics.wav", "truth.wav")]
    for name, rig, sound in (
        ("line_room", line, on_line),
        ("the paper's diffuse field", (RING, DISC), (run.heard(), run.truth)),
    ):
        ours, paper = (true_error(design(*rig), *sound) for design in (sfr_ros.design, flat))
        result = f"default {ours:.1f}, flat {paper:.1f} dB"
        yield Row(f"Noise within the band: {name}", result, "1 dB", bool(ours - paper <= 1))


def rows() -> Iterator[Row]:
    """Yield the rows."""
    if not DATA.is_dir():
        yield Row("Real arrays", "skipped: ../shared/data is absent")
        return
    yield from _accuracy()
    yield from _expected()
    yield from _within_the_band()
