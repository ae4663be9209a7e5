"""``sfr calibrate``."""

import argparse
import os

import numpy as np

from sfr_ros.cli.inputs import LOG, add_inputs, open_inputs, read_start
from sfr_ros.formats.outputs import GAINS, refuse_another_kind
from sfr_ros.formats.stored.gains_file import write_gains
from sfr_ros.quality.calibration import LEAST_SECONDS, calibrate_array
from sfr_ros.quality.channels.findings import describe_finding
from sfr_ros.util.spectra import as_recording


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=30)
    parser.add_argument("-o", "--output", metavar="FILE", help="where to save the gains")


def run(arguments: argparse.Namespace) -> None:
    """Print the gains, and the line that puts them in the rig file."""
    rig, recording = open_inputs(arguments, arguments.output, remade="gains")
    refuse_another_kind(arguments.output, GAINS)
    # Frames that mic_array recorded have the rig's gains in them. Raw audio is read without.
    recorded = next(recording.blocks()).positions is not None and not rig.source.recalibrate
    earlier = rig.gain_factors if recorded else 1.0
    rig = rig.changed({"gains": "", **({"sensitivity": 1} if recorded else {})})
    block, conditioner = read_start(rig, recording, arguments.seconds)
    for finding in conditioner.clipping():
        LOG.warning("%s It biases the result.", describe_finding(finding, rig.channel_map))
    audio = as_recording(block.audio, len(rig.microphones), rig.sample_rate, LEAST_SECONDS)
    gains = calibrate_array(audio, rig.array, rig.channel_map)
    if np.size(earlier) in (1, len(gains)):
        gains = gains * earlier
    print("microphone  factor  correction")
    for index, gain in enumerate(gains):
        note = "  inverted" * bool(gain < 0)
        print(f"{index:10d}  {gain:6.3f}  {20 * np.log10(abs(gain)):+7.2f} dB{note}")
    value = f"[{', '.join(f'{gain:.4f}' for gain in gains)}]"
    if arguments.output:
        write_gains(arguments.output, gains)
        value = os.path.relpath(arguments.output, os.path.dirname(os.path.abspath(arguments.rig)))
    print(f"Put this in the rig file:\n    gains: {value}")
