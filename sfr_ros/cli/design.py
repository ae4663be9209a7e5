"""``sfr design``."""

import argparse
import os

import numpy as np

from sfr_ros.cli.inputs import LOG
from sfr_ros.cli.plots.design import plot_design
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import describe, describe_model_error, largest_gain_outside_band
from sfr_ros.formats.outputs import PICTURE, refuse_another_kind, refuse_overwrite
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.quality.error.forecast import silence_warning
from sfr_ros.util.levels import decibels


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("rig", metavar="RIG", help="the rig file")
    parser.add_argument("-o", "--output", metavar="FILE", help="where to save the filter")
    text = "draw the geometry, the chosen samples and the model's error"
    parser.add_argument("--plot", metavar="PNG", help=text)


def run(arguments: argparse.Namespace) -> None:
    """Design, report and save."""
    rig = read_rig(arguments.rig)
    inputs = [path for path in rig.files if path != rig.filter_file]
    refuse_overwrite([arguments.output, arguments.plot], [arguments.rig, *inputs])
    refuse_another_kind(arguments.output, "filter")
    refuse_another_kind(arguments.plot, PICTURE)
    if rig.paths and not os.path.lexists(rig.paths):
        LOG.warning(
            "%s does not exist yet, so this filter knows nothing of the loudspeakers. "
            "Run 'sfr paths' before they play.",
            rig.paths,
        )
        rig = rig.changed({"paths": ""})
    problem = rig.problem()
    fir = Designer().design(problem)
    best, worst = decibels(fir.variance.min()), decibels(fir.variance.max())
    print(f"Filter {describe(fir)}")
    for name, points in (("microphones", fir.microphones), ("targets", fir.targets)):
        print(f"The {name} span {' x '.join(f'{size:.3g}' for size in np.ptp(points, axis=0))} m")
    print(describe_model_error(fir))
    print(f"By target: from {best:.1f} to {worst:.1f} dB (worst at target {fir.variance.argmax()})")
    if text := silence_warning(fir.variance):
        LOG.warning("%s", text)
    if outside := largest_gain_outside_band(fir):
        print(
            f"Largest gain outside the band: {decibels(outside[0]):+.1f} dB at {outside[1]:.0f} Hz"
        )
    print("That is no measurement. 'sfr evaluate' gives the expected error on your sound.")
    if arguments.output:
        fir.save(arguments.output)
        print(f"Wrote {arguments.output}")
    if arguments.plot:
        plot_design(arguments.plot, problem, fir, rig.loudspeakers)
        print(f"Wrote {arguments.plot}")
