"""``sfr demo --anc``: the closed loop on a simulation."""

import math
import sys
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from sfr_ros.anc.attenuation import compare_spectra, levels_over_time, power_spectra
from sfr_ros.cli.paths import simulated_paths
from sfr_ros.cli.plots.attenuation import plot_run
from sfr_ros.cli.plots.quiet_zone import plane_around, plot_quiet_zone
from sfr_ros.formats.audio import write_wav
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.demo import Demo, running
from sfr_ros.quality.scoring import Score
from sfr_ros.sources.simulated.moving_head import simulate
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.util.spectra import analyse

MAKER = "sfr demo"
_LEAST_SECONDS = 5
_OFF_SECONDS = 2
#: The head moves by this many metres, after this share of the time.
_MOVE = (0.03, 0, 0)
_MOVES_AFTER = 0.6
#: The end is scored: all but the first second after the move, and up to this many.
_MOST_SCORED_SECONDS = 5
_FRAME_SECONDS = 0.128
#: The loudest sample of the WAV file, in full scale.
_WAV_PEAK = 0.7


class _Heard(NamedTuple):
    """The blocks of ``true_pressure`` and ``mic_frames``, and the seconds since the move."""

    truth: list[Block]
    frames: list[Block]
    since_move: int


def run_anc(rig: Rig, duration: float, plot: str, saves_sound: bool, log: TextIO) -> dict[str, Any]:
    """Measure the paths, turn control on, move the head, and return the figures."""
    if not rig.plays or duration < _LEAST_SECONDS:
        raise SfrError(
            f"--anc needs a rig with geometry.loudspeakers, and {_LEAST_SECONDS} s or more."
        )
    moved = (
        rig
        if rig.simulation.head
        else rig.changed({"geometry.targets": (rig.targets + _MOVE).ravel()})
    )
    print("Measuring the loudspeakers' paths in the simulated room.", file=log, flush=True)
    with simulated_paths(rig) as measured:
        print("Starting four nodes, with control off.", file=log, flush=True)
        rig = measured.changed({"control.enabled": False})
        with running(rig, quiet=log is sys.stderr, control=True) as demo:
            heard = _watch(demo, rig, moved, math.ceil(duration), log)

    # The same stretch with no control, and the field around the head, are simulated afterwards.
    seconds = max(min(heard.since_move - 1, _MOST_SCORED_SECONDS), 1)
    simulation = simulate(moved)
    end = heard.truth[-1].end
    after = _ending(heard.truth, end, round(seconds * rig.sample_rate)).audio
    stretch = end - len(after), len(after)
    before = simulation.at_targets(moved.targets)[0].hear(*stretch)
    (hertz, loud), (_, quiet) = (power_spectra(each, rig.sample_rate) for each in (before, after))
    band = rig.band[0], rig.band[1]
    gained = compare_spectra(hertz, loud.sum(axis=1), quiet.sum(axis=1), band)
    if rig.simulation.head:
        (hertz, loud), (_, quiet) = (power_spectra(x, rig.sample_rate) for x in (before, after))
        levels = [levels_over_time(each, rig.sample_rate, band) for each in (before, after)]
        plot_run(plot, "At the true ears", hertz, (loud, quiet), levels, band)
    else:
        _, played = _ending(heard.frames, end, len(after) + limits.WINDOW).split()
        points = plane_around(moved)
        noise = simulation.listener(points).hear(*stretch)
        added = simulation.playing(points).hear(*stretch, played)
        zone = decibels(_power(noise, rig) / _power(noise + added, rig))
        plot_quiet_zone(plot, moved, (before, after), points, zone)
    print(f"Saved the picture as {plot}.", file=log)
    if saves_sound:
        both = np.vstack([before, after])
        both *= _WAV_PEAK / np.abs(both).max()
        write_wav(
            wav_beside(plot), [both], rig.sample_rate, both.shape[1], 2 * seconds, maker=MAKER
        )
        text = f"Saved {wav_beside(plot)}: {seconds} s at the ears with no control, then with it."
        print(text, file=log)
    errors = _errors(demo.score, Block(before, rig.sample_rate, stretch[0]))
    figures = {"attenuation_db": float(gained.db), "attenuation_dba": float(gained.dba)}
    return {**figures, "band": band, **demo.result(), **errors}


def describe_scene(rig: Rig) -> str:
    """Return the room and the head's movement in words."""
    settings = rig.simulation
    room = f"in a room with an RT60 of {settings.rt60:g} s" if settings.rt60 else "in a dry room"
    room = room if settings.field == "room" else "in a diffuse field"
    return f"{room}, " + ("with a moving head" if settings.head else "after a step of 3 cm")


def wav_beside(plot: str) -> Path:
    """Return where the sound at the ears is saved."""
    return Path(plot).with_suffix(".wav")


def _watch(demo: Demo, rig: Rig, moved: Rig, duration: int, log: TextIO) -> _Heard:
    """Print the level each second, and turn control on and move the head at their times."""
    truth = demo.record("true_pressure")
    frames = demo.record("mic_frames")
    print("Listening to the noise, and designing a controller.", file=log, flush=True)
    demo.await_controller(rig.targets)
    if rig.motion:
        print("Designing it for every pose of the head. That takes a while.", file=log, flush=True)
        demo.await_controller(rig.targets, tracking=True)
    start = demo.seconds
    moves_at = max(int(duration * _MOVES_AFTER), _OFF_SECONDS + 1)
    if rig.simulation.head:
        moves_at = _OFF_SECONDS
    for second in range(1, duration + 1):
        demo.run_until(start + second)
        demo.catch_up()
        demo.score.update()
        recent = _ending(truth, truth[-1].end, round(moved.sample_rate / 2)).audio
        levels = decibels(_power(recent, moved) / REFERENCE_PRESSURE**2)
        text = " ".join(f"{level:5.1f}" for level in levels)
        print(f"{second:3d} s  at the ears {text} dB SPL in the band", file=log, flush=True)
        if second == _OFF_SECONDS:
            print("Turning control on.", file=log, flush=True)
            demo.set("control", "control.enabled", True)
            _await_control(demo, log)
            start = demo.seconds - second
        if second == moves_at and not rig.simulation.head:
            print("Moving the head 3 cm forward.", file=log, flush=True)
            demo.set("selection", "geometry.targets", moved.targets.ravel().tolist())
            # On a busy machine the new designs take long, and those seconds are not counted.
            demo.await_estimate(moved.targets)
            if not rig.motion:
                demo.await_controller(moved.targets)
            _await_control(demo, log)
            start = demo.seconds - second
    demo.wait(lambda: frames[-1].end >= truth[-1].end, "mic_frames")
    return _Heard(truth, frames, duration - moves_at)


def _await_control(demo: Demo, log: TextIO) -> None:
    if reason := demo.await_control():
        print(f"control stays silent. {reason}", file=log, flush=True)


def _power(audio: np.ndarray, rig: Rig) -> np.ndarray:
    """Return each channel's power within the band."""
    spectra = analyse(audio, rig.sample_rate, (rig.band[0], rig.band[1]), _FRAME_SECONDS)
    return np.mean(np.abs(spectra.frames) ** 2, axis=2).sum(axis=0)


def _errors(score: Score, noise: Block) -> dict[str, float]:
    """Return the errors at the end as shares of the ``noise`` alone, as ``expected_error`` is.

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


def _ending(blocks: list[Block], end: int, count: int) -> Block:
    """Return the ``count`` samples before ``end`` as one block."""
    needed = [block for block in blocks if end - count < block.end <= end]
    return needed[-1]._replace(audio=np.concatenate([block.audio for block in needed])[-count:])
