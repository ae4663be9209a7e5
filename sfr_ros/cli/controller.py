"""``sfr controller``."""

import argparse
import json
from dataclasses import replace

import numpy as np

from sfr_ros.anc.design.advice import Ranking, advise, rank, round_trip
from sfr_ros.anc.design.controller_design import design_for_motion
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.design.study import Study
from sfr_ros.anc.runtime.controller import describe_forecast, forecast_values
from sfr_ros.anc.runtime.lowpass import codec_factor, through_resamplers
from sfr_ros.cli.inputs import (
    LOG,
    add_inputs,
    clipped_upstream,
    fitted_to,
    open_inputs,
    raw_channels,
    read_frames,
    rig_filter,
)
from sfr_ros.cli.plots.controller import plot_forecast
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.loudspeakers import Origin, as_paths
from sfr_ros.formats.outputs import PICTURE, refuse_another_kind
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import decibels
from sfr_ros.util.progress import moving_on, progress

#: A loopback is never quite silent. It plays from this RMS, in full scale: −70 dB.
_PLAYING = 3e-4
#: An error of twice the gain covers every phase.
_LARGEST_ERROR = 2.0


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=30)
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the controller file")
    text = "draw the spectrum before and after, and the quiet against the round trip"
    parser.add_argument("--plot", metavar="PNG", help=text)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    """Design, forecast and save."""
    rig, recording = open_inputs(arguments, arguments.output, arguments.plot)
    refuse_another_kind(arguments.output, "controller")
    refuse_another_kind(arguments.plot, PICTURE)
    fir = rig_filter(rig)
    rig = fitted_to(rig, fir)
    if rig.plays and raw_channels(recording):
        # Plain audio has no drive in it, and is meant to have none.
        rig = rig.changed({"geometry.loudspeakers": ""})
    frames, _ = read_frames(rig, recording, arguments.seconds, upstream=True)
    heard, drive = frames.split()
    if drive.std(axis=0).max(initial=0) > _PLAYING:
        raise SfrError("The loudspeakers play in this input. Record the noise with them silent.")
    settings = rig.control.window, rig.control.limit
    to_upstream = _upstream_paths(rig, fir)
    origin = rig.loaded_paths.origin if rig.loaded_paths else Origin()
    if origin.codec_rate and fir.loudspeakers:
        fir, to_upstream = _with_resamplers(fir, to_upstream, origin.codec_rate)
    study = Study(fir, heard, frames.upstream_audio, to_upstream, *settings)
    if study.wiring_faults:
        raise SfrError(f"{study.wiring_faults} Nothing was written.")
    study.note_clipping(clipped_upstream(rig, recording, len(heard) / rig.sample_rate))
    trial = study.chosen()
    with progress(100, "Designing", "steps") as bar:
        controller, silence, caution, _, held_back = design_for_motion(
            trial.problem, trial.forecast, rig.movement, report=moving_on(bar, 100)
        )
    for text in filter(None, [origin.caution, *study.cautions, silence, caution]):
        LOG.warning("%s", text)
    if arguments.plot:
        plot_forecast(arguments.plot, study, trial)
    ranking, advice = rank(study, trial), advise(study, trial)
    tolerance = None if silence else trial.problem.tolerance(controller)
    replace(controller, origin=origin).save(arguments.output)
    if arguments.json:
        report = {
            **forecast_values(controller),
            "band": fir.band,
            "window": len(controller.taps),
            "round_trip_ms": 1e3 * round_trip(fir),
            "stable_within": tolerance,
            "upstream_ranking": ranking.order,
            "upstream_needed": ranking.enough,
            "held_back": held_back,
            "advice": advice,
        }
        print(json.dumps(report))
        return
    print(f"Forecast for each target: {describe_forecast(controller)}.")
    if held_back:
        print(held_back)
    if not study.window:
        print(f"Chose a window of {len(controller.taps)} samples.")
    if tolerance is not None:
        print(_stability(tolerance))
    if len(ranking.order) > 1:
        print(_usefulness(ranking))
    if advice and rig.movement.safe:
        print("This advice was tried on a head that keeps still:")
    for text in advice:
        print(text)
    export = "sfr export"
    if origin.codec_rate:
        print(f"The paths were recorded at {origin.codec_rate:g} Hz, so it counts the resamplers.")
        export += f" --rate {origin.codec_rate:g}"
    print(f"Wrote {arguments.output}. '{export}' turns it into C.")


def _usefulness(ranking: Ranking) -> str:
    order = ", ".join(map(str, ranking.order))
    enough = f"The first {ranking.enough} would do, within 0.5 dB."
    ending = "All are needed." if ranking.enough == len(ranking.order) else enough
    return f"Upstream sensors, the most useful first: {order}. {ending}"


def _stability(tolerance: float) -> str:
    share = min(tolerance, _LARGEST_ERROR)
    gain = decibels((1 + share) ** 2)
    phase = np.degrees(2 * np.arcsin(share / 2))
    return (
        f"It is stable while each loudspeaker's gain is within {gain:.1f} dB of the paths, or its "
        f"phase within {phase:.0f}°. The guard mutes it if a loudspeaker is far off."
    )


def _with_resamplers(
    fir: Filter, to_upstream: np.ndarray | None, codec_rate: float
) -> tuple[Filter, np.ndarray | None]:
    """Return the filter and the upstream paths as a controller at the codec's rate meets them."""
    form = codec_factor(codec_rate, fir.sample_rate), fir.sample_rate, fir.band[1]
    given = SecondaryPaths(fir, np.zeros((1, 0, 1)) if to_upstream is None else to_upstream, ())
    met = given.changed(lambda paths: through_resamplers(paths, *form))
    return met.filter, None if to_upstream is None else met.to_upstream


def _upstream_paths(rig: Rig, fir: Filter) -> np.ndarray | None:
    """Return the paths to the upstream sensors. Only a measurement can say that they hear none."""
    if not rig.upstream_channels or fir.loudspeakers is None:
        return None
    paths = rig.loaded_paths
    if paths is None or paths.to_upstream is None:
        raise SfrError(
            "The paths do not reach the upstream sensors. Run 'sfr paths' with "
            "upstream_channels set, and set paths."
        )
    return as_paths(
        paths, len(fir.microphones), len(fir.loudspeakers.positions), fir.sample_rate
    ).to_upstream
