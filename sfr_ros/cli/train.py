"""``sfr train``."""

import argparse

from sfr_ros.cli.inputs import LOG, add_inputs, open_inputs, read_frames, read_references
from sfr_ros.core.analysis.training import train_filter
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=60)
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the filter file")


def run(arguments: argparse.Namespace) -> None:
    """Train, report and save."""
    rig, recording = open_inputs(arguments, arguments.output, remade="filter_file")
    if not rig.reference_channels:
        raise SfrError("Set reference_channels to the source channel of each target's microphone.")
    references = read_references(rig, recording, arguments.seconds)
    audio, drive = read_frames(rig, recording, arguments.seconds)[0].split()
    if drive.any():
        raise SfrError("The loudspeakers play in this input. Train on the noise alone.")
    settings = rig.sample_rate, rig.window, rig.horizon
    fir, cautions = train_filter(audio, references, rig.microphones, rig.targets, *settings)
    for text in cautions:
        LOG.warning("%s", text)
    fir.save(arguments.output)
    print(f"Error on held-out audio: {', '.join(f'{e:.1f}' for e in decibels(fir.variance))} dB")
    print(f"Wrote {arguments.output}. Name it as 'filter_file' in the rig file.")
