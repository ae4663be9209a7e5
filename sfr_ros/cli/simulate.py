"""``sfr simulate``."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import compare_spectra, describe_attenuation, power_spectra
from sfr_ros.anc.design.controller_design import design_for_motion
from sfr_ros.anc.design.study import Study
from sfr_ros.anc.runtime.controller import Controller, describe_forecast, forecast_values
from sfr_ros.anc.sources.rehearsal import Rehearsal
from sfr_ros.cli.inputs import LOG, rig_filter
from sfr_ros.cli.paths import simulated_paths
from sfr_ros.cli.plots.attenuation import plot_spectra
from sfr_ros.formats.audio import write_wav
from sfr_ros.formats.outputs import make_folder, refuse_foreign, refuse_overwrite
from sfr_ros.formats.positions.head_movement import read_head_movement
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.sources.conditioning import pascals_per_unit, upstream_pascals
from sfr_ros.sources.simulated.simulation import read_mono
from sfr_ros.util.errors import SfrError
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
_OUTPUTS = "before.wav", "after.wav", "take.wav", "spectrum.png"


class Rehearsed(NamedTuple):
    """The (N, K) sensors that were learned from, the controller, and the (N, P) true targets."""

    take: np.ndarray
    controller: Controller
    before: np.ndarray
    after: np.ndarray
    mutes: int
    held_back: str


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
    *sounds, picture = (folder / name for name in _OUTPUTS)
    refuse_overwrite([*sounds, picture], [arguments.rig, *rig.files])
    refuse_foreign(_MAKER, [*sounds, picture])
    if folder.exists() and not folder.is_dir():
        raise SfrError(f"{folder} is a file. Give a folder for the output.")
    take, controller, before, after, mutes, held_back = rehearse(rig, duration)
    rate, band = controller.sample_rate, controller.band
    make_folder(folder)
    for path, audio in zip(sounds, (before, after, _as_wired(rig, take)), strict=True):
        write_wav(path, [audio], rate, audio.shape[1], len(audio) / rate, maker=_MAKER)
    (hertz, loud), (_, quiet) = (power_spectra(each, rate) for each in (before, after))
    plot_spectra(picture, hertz, (loud, quiet), band, _MAKER)
    if mutes:
        LOG.warning("The guard or the ceiling muted the drive %d times.", mutes)
    true = compare_spectra(hertz, loud, quiet, band)
    forecasts = forecast_values(controller)
    is_tracked = controller.tracking is not None and rig.simulation.tracker_delay >= 0
    if is_tracked:
        # The forecast that stands beside the truth is the one for what was simulated.
        for unit in ("db", "dba"):
            forecasts[f"expected_untracked_{unit}"] = forecasts[f"expected_attenuation_{unit}"]
            forecasts[f"expected_attenuation_{unit}"] = forecasts[f"expected_tracked_{unit}"]
    if arguments.json:
        report = {
            "attenuation_db": true.db.tolist(),
            "attenuation_dba": true.dba.tolist(),
            **forecasts,
            "held_back": held_back,
            "band": band,
            "window": len(controller.taps),
        }
        print(json.dumps(report))
        return
    print(f"Forecast with a window of {len(controller.taps)}: {describe_forecast(controller)}.")
    if held_back:
        print(held_back)
    figures = describe_attenuation(*true, band, rate)
    print(f"At the true targets, {_describe_head(rig, is_tracked)}: {figures}.")
    print(f"Wrote {', '.join(_OUTPUTS)} in {folder}.")


def rehearse(rig: Rig, duration: float) -> Rehearsed:
    """Measure the paths, learn the noise, and close the loop on the sound that follows."""
    if not rig.geometry.loudspeakers:
        raise SfrError("Set geometry.loudspeakers to where the loudspeakers would be.")
    # What describes the real rig's cables and measurements has no part in a simulation.
    unused = "paths", "filter_file", "loudspeaker_channels", "reference_channels", "target_frames"
    rig = rig.changed({**dict.fromkeys(unused, ""), "source.type": "simulation"})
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
        take = _collect(rehearsal.listen(learned), bar, rig.sample_rate)
        array, upstream = np.hsplit(take, [len(rig.microphones)])
        settings = rig.control.window, rig.control.limit
        study = Study(fir, array, upstream, paths.to_upstream, *settings)
        trial = study.chosen()
        report = moving_on(bar, designing)
        controller, silence, caution, _, held_back = design_for_motion(
            trial.problem, trial.forecast, rig.movement, report=report
        )
        report(1.0)
        sound = _collect(rehearsal.play(controller, played), bar, rig.sample_rate)
    for text in filter(None, [*study.cautions, silence, caution]):
        LOG.warning("%s", text)
    before, after = sound[:, -round(duration * rig.sample_rate) :]
    return Rehearsed(take, controller, before, after, rehearsal.status.trips, held_back)


def _describe_head(rig: Rig, is_tracked: bool) -> str:
    if not rig.simulation.head:
        return "which kept still"
    if is_tracked:
        return f"which moved, with a tracker {1e3 * rig.simulation.tracker_delay:.0f} ms late"
    return "which moved, untracked"


def _collect(blocks: Iterator[np.ndarray], bar: Any, sample_rate: float) -> np.ndarray:
    parts = []
    for block in blocks:
        parts.append(block)
        bar.update(min(block.shape[-2] / sample_rate, bar.total - bar.n))
    return np.concatenate(parts, axis=-2)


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
