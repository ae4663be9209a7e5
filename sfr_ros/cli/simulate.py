"""``sfr simulate``."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sfr_ros.anc.attenuation import attenuation, describe_attenuation, power_spectra
from sfr_ros.anc.design.controller_design import design_for_motion
from sfr_ros.anc.design.study import Study
from sfr_ros.anc.runtime.controller import (
    Controller,
    describe_forecast,
    encode_controller,
    forecast_values,
)
from sfr_ros.anc.sources.rehearsal import Played, Rehearsal
from sfr_ros.cli.inputs import LOG, rig_filter
from sfr_ros.cli.paths import simulated_paths
from sfr_ros.cli.plots.attenuation import plot_spectra
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.formats.audio import write_wav
from sfr_ros.formats.outputs import make_folder, refuse_foreign, refuse_overwrite
from sfr_ros.formats.positions.head_movement import read_head_movement
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.formats.rig.writing import rewrite_rig
from sfr_ros.formats.stored.paths_file import write_paths
from sfr_ros.sources.conditioning import pascals_per_unit, upstream_pascals
from sfr_ros.sources.simulated.simulation import read_mono
from sfr_ros.util.atomic import replacing
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.util.progress import moving_on, progress
from sfr_ros.util.settings import NUMBER, Setting

_DURATION = Setting("--duration", NUMBER, 10, "", "s", (1, 600))
#: The noise is learned from this many seconds, or from this many windows if that is longer.
_LEARNED_SECONDS = 8.0
_LEARNED_WINDOWS = 16
#: The drive has faded in after this many seconds, which are not scored.
_SETTLING_SECONDS = 1.0
#: On the progress bar, measuring the paths and designing each count as this many seconds,
#: and the design of a range as the second.
_STEP_SECONDS = 5.0
_RANGE_SECONDS = 100.0
_MAKER = "sfr simulate"
_SOUNDS = "before.wav", "after.wav", "take.wav"
_OUTPUTS = *_SOUNDS, "spectrum.png", "paths.npz", "controller.npz", "rehearsed.yaml"
#: What describes the real rig's cables and measurements has no part in a simulation.
_UNUSED = "paths", "filter_file", "loudspeaker_channels", "reference_channels", "target_frames"

Item = TypeVar("Item")


class Rehearsed(NamedTuple):
    """What a rehearsal has given.

    Attributes:
        take: the (N, K) sensors that were learned from.
        paths: as they were measured.
        controller: as it was designed.
        scored: the part of the closed loop that counts.
        held_back: a sentence on any limit that costs attenuation.
        warming_k: the change of the air that was found.
    """

    take: np.ndarray
    paths: Paths
    controller: Controller
    scored: Played
    held_back: str
    warming_k: float

    @property
    def muted_seconds(self) -> float:
        """For how long of the scored part the drive was silent."""
        return float(np.sum(~self.scored.drive.any(axis=1)) / self.controller.sample_rate)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("rig", metavar="RIG", help="a rig with loudspeakers, and its simulation")
    text = f"the folder for {', '.join(_OUTPUTS)}"
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help=text)
    text = "how many seconds are scored (default: %(default)g)"
    parser.add_argument("--duration", metavar="S", default=_DURATION.default, help=text)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    """Rehearse, save and report."""
    duration = _DURATION.parse(arguments.duration)
    rig = read_rig(arguments.rig)
    folder = Path(arguments.output)
    outputs = [folder / name for name in _OUTPUTS]
    refuse_overwrite(outputs, [arguments.rig, *(each for each in rig.files if each != rig.paths)])
    refuse_foreign(_MAKER, outputs)
    if folder.exists() and not folder.is_dir():
        raise SfrError(f"{folder} is a file. Give a folder for the output.")
    rehearsed = rehearse(rig, duration)
    _save(rehearsed, rig, arguments.rig, folder)
    is_tracked = rehearsed.controller.tracking is not None and rig.simulation.tracker_delay >= 0
    figures = _figures(rehearsed, is_tracked)
    if arguments.json:
        print(json.dumps(figures))
    else:
        _describe(rehearsed, figures, _describe_head(rig, is_tracked))
        print(f"Wrote {', '.join(_OUTPUTS)} in {folder}.")


def rehearse(rig: Rig, duration: float) -> Rehearsed:
    """Measure the paths, learn the noise, and close the loop on the sound that follows."""
    if not rig.geometry.loudspeakers:
        raise SfrError("Set geometry.loudspeakers to where the loudspeakers would be.")
    rig = rig.changed({**dict.fromkeys(_UNUSED, ""), "source.type": "simulation"})
    rig.problem()
    if rig.simulation.head:
        read_head_movement(rig.simulation.head, rig.targets)
    learned = max(_LEARNED_SECONDS, _LEARNED_WINDOWS * rig.control.window / rig.sample_rate)
    played = _SETTLING_SECONDS + duration
    _warn_of_a_short_file(rig, learned + played)
    designing = _RANGE_SECONDS if rig.motion else _STEP_SECONDS
    with progress(_STEP_SECONDS + designing + learned + played, "Rehearsing", "steps") as bar:
        with simulated_paths(rig) as measured:
            fir, paths = rig_filter(measured), measured.loaded_paths
        assert paths is not None
        bar.update(_STEP_SECONDS)
        rehearsal = Rehearsal(rig)
        take = np.vstack(list(_counted(rehearsal.listen(learned), bar, rehearsal.block_seconds)))
        array, upstream = np.hsplit(take, [len(rig.microphones)])
        settings = rig.control.window, rig.control.limit
        study = Study(fir, array, upstream, paths.to_upstream, *settings)
        trial = study.chosen()
        report = moving_on(bar, designing)
        controller, silence, caution, _, held_back = design_for_motion(
            trial.problem, trial.forecast, rig.movement, report=report
        )
        report(1.0)
        blocks = list(_counted(rehearsal.play(controller, played), bar, rehearsal.block_seconds))
    for text in filter(None, [*study.cautions, silence, caution]):
        LOG.warning("%s", text)
    count = round(duration * rig.sample_rate)
    scored = Played(*(np.vstack(parts)[-count:] for parts in zip(*blocks, strict=True)))
    controller = replace(controller, origin=paths.origin)
    return Rehearsed(take, paths, controller, scored, held_back, rehearsal.warming_k)


def _save(rehearsed: Rehearsed, rig: Rig, rig_path: str, folder: Path) -> None:
    controller, (before, after, _) = rehearsed.controller, rehearsed.scored
    rate = controller.sample_rate
    make_folder(folder)
    for name, audio in zip(_SOUNDS, (before, after, _as_wired(rig, rehearsed.take)), strict=True):
        write_wav(folder / name, [audio], rate, audio.shape[1], len(audio) / rate, maker=_MAKER)
    (hertz, loud), (_, quiet) = (power_spectra(each, rate) for each in (before, after))
    plot_spectra(folder / "spectrum.png", hertz, (loud, quiet), controller.band, _MAKER)
    write_paths(folder / "paths.npz", rehearsed.paths, _MAKER)
    with replacing(folder / "controller.npz") as scratch:
        scratch.write_bytes(encode_controller(controller, _MAKER))
    changes = {**dict.fromkeys(_UNUSED), "paths": "paths.npz", "source.type": "simulation"}
    rewrite_rig(rig_path, folder / "rehearsed.yaml", changes, f"As '{_MAKER}' rehearsed it.")


def _figures(rehearsed: Rehearsed, is_tracked: bool) -> dict[str, Any]:
    controller, (before, after, drive) = rehearsed.controller, rehearsed.scored
    form = controller.sample_rate, controller.band
    true, forecasts = attenuation(before, after, *form), forecast_values(controller)
    if is_tracked:
        # The forecast that stands beside the truth is the one for what was simulated.
        for unit in ("db", "dba"):
            forecasts[f"expected_untracked_{unit}"] = forecasts[f"expected_attenuation_{unit}"]
            forecasts[f"expected_attenuation_{unit}"] = forecasts[f"expected_tracked_{unit}"]
    levels = decibels(np.var([before, after], axis=1) / REFERENCE_PRESSURE**2)
    return {
        "attenuation_db": true.db.tolist(),
        "attenuation_dba": true.dba.tolist(),
        **forecasts,
        "level_before_db": levels[0].tolist(),
        "level_after_db": levels[1].tolist(),
        "drive_peak": float(np.abs(drive).max()),
        "muted_seconds": rehearsed.muted_seconds,
        "warming_k": rehearsed.warming_k,
        "held_back": rehearsed.held_back,
        "band": controller.band,
        "window": len(controller.taps),
    }


def _describe(rehearsed: Rehearsed, figures: dict[str, Any], head: str) -> None:
    controller = rehearsed.controller
    print(f"Forecast with a window of {figures['window']}: {describe_forecast(controller)}.")
    if rehearsed.held_back:
        print(rehearsed.held_back)
    true = figures["attenuation_db"], figures["attenuation_dba"]
    text = describe_attenuation(*true, controller.band, controller.sample_rate)
    print(f"At the true targets, {head}: {text}.")
    before, after = (
        ", ".join(f"{level:.1f}" for level in figures[f"level_{when}_db"])
        for when in ("before", "after")
    )
    print(f"Their levels went from {before} to {after} dB SPL.")
    print(
        f"The drive peaked at {figures['drive_peak']:.2g} of full scale, with a limit of "
        f"{controller.loop.limit:g}. It was muted for {rehearsed.muted_seconds:.1f} s."
    )
    if rehearsed.warming_k:
        print(f"The controller followed a change of the air by {rehearsed.warming_k:+.1f} K.")


def _describe_head(rig: Rig, is_tracked: bool) -> str:
    if not rig.simulation.head:
        return "which kept still"
    if is_tracked:
        return f"which moved, with a tracker {1e3 * rig.simulation.tracker_delay:.0f} ms late"
    return "which moved, untracked"


def _counted(blocks: Iterator[Item], bar: Any, seconds_each: float) -> Iterator[Item]:
    for block in blocks:
        yield block
        bar.update(min(seconds_each, bar.total - bar.n))


def _warn_of_a_short_file(rig: Rig, seconds: float) -> None:
    if not rig.simulation.file:
        return
    lasts = len(read_mono(rig.simulation.file, rig.sample_rate)) / rig.sample_rate
    needed = seconds * (len(rig.simulation.source) // 3)
    if lasts < needed:
        LOG.warning(
            "simulation.file lasts %.1f s, so the controller is scored on sound that it has "
            "learned from, which flatters it. %.0f s would avoid that.",
            lasts,
            needed,
        )


def _as_wired(rig: Rig, take: np.ndarray) -> np.ndarray:
    """Return the sensors as the rig's card would record them, for the other commands."""
    microphones = (
        list(rig.channel_map)
        or [channel for channel in range(take.shape[1]) if channel not in rig.upstream_channels][
            : len(rig.microphones)
        ]
    )
    channels = [*microphones, *rig.upstream_channels]
    scales = [*pascals_per_unit(rig), *[upstream_pascals(rig)] * len(rig.upstream_channels)]
    wired = np.zeros((len(take), max(channels) + 1), np.float32)
    wired[:, channels] = take / scales
    return wired
