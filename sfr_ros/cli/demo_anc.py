"""``sfr demo --anc``: the closed loop on a simulation."""

import math
import sys
import tempfile
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from sfr_ros.cli.measuring.played import measure_played
from sfr_ros.cli.paths import save_paths
from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.core.stream.scoring import Score
from sfr_ros.io.rig.rig import Rig
from sfr_ros.plots.quiet_zone import plane_around, plot_quiet_zone
from sfr_ros.ros.demo import running
from sfr_ros.sources.simulated.simulation import Simulation

_LEAST_SECONDS, _OFF_SECONDS = 5, 2
_MOVE = (0.03, 0, 0)


def run_anc(rig: Rig, duration: float, plot: str, log: TextIO) -> dict[str, Any]:
    """Measure the paths, turn control on, move the head, and return the figures."""
    if not rig.plays or duration < _LEAST_SECONDS:
        raise SfrError(
            f"--anc needs a rig with geometry.loudspeakers, and {_LEAST_SECONDS} s or more."
        )
    moved = rig.changed({"geometry.targets": (rig.targets + _MOVE).ravel()})
    with tempfile.TemporaryDirectory() as folder:
        print("Measuring the loudspeakers' paths in the simulated room.", file=log, flush=True)
        save_paths(
            rig, measure_played(rig, 4, 0.03).measurement, paths := Path(folder, "paths.npz")
        )
        print("Starting four nodes, with control off.", file=log, flush=True)
        rig = rig.changed({"paths": str(paths), "control.enabled": False})
        with running(rig, quiet=log is sys.stderr, control=True) as demo:
            truth, frames = demo.record("true_pressure"), demo.record("mic_frames")
            for second in range(1, math.ceil(duration) + 1):
                demo.run_until(second)
                demo.catch_up()
                demo.score.update()
                level = decibels(np.mean(_last(truth, 0.5) ** 2, axis=0) / REFERENCE_PRESSURE**2)
                print(
                    f"{second:3d} s  at the ears {' '.join(f'{v:5.1f}' for v in level)} dB SPL",
                    file=log,
                    flush=True,
                )
                if second == _OFF_SECONDS:
                    print("Turning control on.", file=log, flush=True)
                    demo.set("control", "control.enabled", True)
                if second == max(math.ceil(duration) * 3 // 5, _OFF_SECONDS + 1):
                    print("Moving the head 3 cm forward.", file=log, flush=True)
                    demo.set("selection", "geometry.targets", moved.targets.ravel().tolist())
    # The same second with no control, and the field around the head, are simulated afterwards.
    simulation, after = Simulation(moved), _last(truth, 1)
    first, count = truth[-1].end - len(after), len(after)
    before = simulation.listener(moved.targets).hear(first, count)
    played = _last(
        [f for f in frames if f.end <= truth[-1].end], 1 + limits.WINDOW / rig.sample_rate
    )
    points = plane_around(moved)
    noise = simulation.listener(points).hear(first, count)
    added = simulation.playing(points).hear(first, count, played[:, len(rig.microphones) :])
    zone = decibels(np.sum(noise**2, axis=0) / np.sum((noise + added) ** 2, axis=0))
    plot_quiet_zone(plot, moved, before, after, points, zone)
    print(f"Saved the picture as {plot}.", file=log)
    return {
        "attenuation_db": float(decibels(np.sum(before**2) / np.sum(after**2))),
        **demo.result(),
        **_errors(demo.score, Block(before, rig.sample_rate, first)),
    }


def _errors(score: Score, noise: Block) -> dict[str, float]:
    """Return the last second's errors as shares of the ``noise`` alone, as ``expected_error`` is.

    Against the pressure that control leaves, the same error would seem larger by the quiet.
    """
    power = np.mean(noise.audio**2, axis=0)
    pairs = [pair for pair in score.recent if pair[0].first_sample >= noise.first_sample]
    if not pairs:
        raise SfrError("No estimate of the last second could be scored. Run for longer.")
    error = np.mean(
        [np.mean((estimate.audio - truth) ** 2, axis=0) for estimate, truth in pairs], axis=0
    )
    expected = np.array([estimate.expected_error for estimate, _ in pairs]).mean(axis=0)
    return {
        "nmse_db": float(decibels(error.sum() / power.sum())),
        "expected_error_db": float(decibels(expected @ power / power.sum())),
    }


def _last(blocks: list[Block], seconds: float) -> np.ndarray:
    count = round(seconds * blocks[-1].sample_rate)
    return np.concatenate([b.audio for b in blocks if b.end > blocks[-1].end - count])[-count:]
