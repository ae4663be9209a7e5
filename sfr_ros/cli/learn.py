"""``sfr learn``."""

import argparse

from sfr_ros.cli.inputs import add_inputs, open_inputs, read_start, warn_if_uncalibrated
from sfr_ros.cli.plots.scene import plot_scene
from sfr_ros.estimator.model.sphere import body_text
from sfr_ros.formats.outputs import PICTURE, refuse_another_kind
from sfr_ros.formats.stored.scene_file import write_scene
from sfr_ros.learning.scene_fit import learn_scene
from sfr_ros.util.settings import parse_band


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=4)
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the scene file")
    parser.add_argument("--plot", metavar="PNG", help="draw the spectrum and the directions")


def run(arguments: argparse.Namespace) -> None:
    """Learn, save and draw."""
    rig, recording = open_inputs(arguments, arguments.output, arguments.plot, remade="scene")
    refuse_another_kind(arguments.output, "scene")
    refuse_another_kind(arguments.plot, PICTURE)
    audio = read_start(rig, recording, arguments.seconds)[0].audio
    scene = learn_scene(
        audio,
        rig.microphones,
        rig.sample_rate,
        parse_band(rig.band, rig.sample_rate),
        speed_of_sound=rig.speed_of_sound,
        body=body_text(rig.propagation),
    )
    write_scene(arguments.output, scene)
    print(
        f"Wrote {arguments.output}: SNR {scene.snr_db:.1f} dB. Name it as 'scene' in the rig file."
    )
    if arguments.plot:
        warn_if_uncalibrated(rig, recording, arguments.plot)
        plot_scene(arguments.plot, scene)
        print(f"Wrote {arguments.plot}")
