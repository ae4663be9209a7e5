"""``sfr train``."""

import argparse
import os

from sfr_ros.cli.inputs import LOG, add_inputs, open_takes, read_frames, read_references
from sfr_ros.estimator.loudspeaker_paths import Layout
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.formats.outputs import refuse_another_kind
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.learning.training import Take, train_filter
from sfr_ros.sources.recorded.recordings import Recording
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import decibels


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=60, takes="a target")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the filter file")


def run(arguments: argparse.Namespace) -> None:
    """Train, report and save."""
    rig, recordings = open_takes(arguments, arguments.output, remade="filter_file")
    refuse_another_kind(arguments.output, "filter")
    if not rig.reference_channels:
        raise SfrError("Set reference_channels to the source channel of each target's microphone.")
    if len(recordings) not in (1, len(rig.targets)):
        raise SfrError(
            f"There are {len(recordings)} takes and {len(rig.targets)} targets. "
            "Give one take with every reference, or one take per target."
        )
    each_alone = len(recordings) > 1
    takes = [
        _read_take(rig, recording, arguments.seconds, target if each_alone else None)
        for target, recording in enumerate(recordings)
    ]
    layout = Layout(rig.microphones, rig.targets, rig.propagation, False, rig.sample_rate)
    paths = _paths(rig)
    places = rig.loudspeakers if paths else None
    fir, cautions = train_filter(takes, layout, rig.window, rig.horizon, places, paths)
    for text in cautions:
        LOG.warning("%s", text)
    fir.save(arguments.output)
    print(f"Error on held-out audio: {', '.join(f'{e:.1f}' for e in decibels(fir.variance))} dB")
    if paths:
        measured = paths.measured_at(rig.targets, rig.propagation, incident=False)
        print(
            f"The loudspeakers' paths to the targets are {'measured' if measured else 'modelled'}."
        )
    print(f"Wrote {arguments.output}. Name it as 'filter_file' in the rig file.")


def _read_take(rig: Rig, recording: Recording, seconds: object, target: int | None) -> Take:
    references = read_references(rig, recording, seconds, target)
    audio, drive = read_frames(rig, recording, seconds)[0].split()
    if drive.any():
        raise SfrError("The loudspeakers play in this input. Train on the noise alone.")
    return Take(audio, references)


def _paths(rig: Rig) -> Paths | None:
    if not rig.geometry.loudspeakers:
        return None
    if not rig.paths or not os.path.exists(rig.paths):
        LOG.warning(
            "The filter gets no loudspeakers. For control, run 'sfr paths' and set paths first."
        )
        return None
    return rig.loaded_paths
