"""``sfr paths``."""

import argparse
import contextlib
import time

import numpy as np

from sfr_ros.cli.inputs import LOG, add_inputs, open_inputs, read_frames
from sfr_ros.core.analysis.paths import Measurement, fit_paths
from sfr_ros.core.atomic import PathLike
from sfr_ros.core.block import Block
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.loudspeakers import Paths
from sfr_ros.core.settings import NUMBER, Setting
from sfr_ros.io.files import refuse_overwrite
from sfr_ros.io.rig.rig import Rig, read_rig
from sfr_ros.io.stored.paths_file import write_paths
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.probe import record_probe
from sfr_ros.sources.simulated.simulated_source import SimulatedSource
from sfr_ros.sources.source import Source

_LEVEL = Setting("--level", NUMBER, -30, unit="dB of full scale", bounds=(-80, -10))
_SECONDS = Setting("--seconds", NUMBER, 6, unit="s", bounds=(1, 300))


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=_SECONDS.default, required=False)
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the paths file")
    text = "of the probe that is played if there is no INPUT (default: %(default)g dBFS)"
    parser.add_argument("--level", metavar="DB", default=_LEVEL.default, help=text)


def run(arguments: argparse.Namespace) -> None:
    """Measure, report and save."""
    rig, seconds = read_rig(arguments.rig), _SECONDS.parse(arguments.seconds)
    if not rig.geometry.loudspeakers:
        raise SfrError("Set geometry.loudspeakers to where the loudspeakers are.")
    if arguments.input:
        rig, recording = open_inputs(arguments, arguments.output, remade="paths")
        frames = read_frames(rig, recording, seconds)[0]
    else:
        refuse_overwrite(
            [arguments.output], [arguments.rig, *(f for f in rig.files if f != rig.paths)]
        )
        frames = play_probe(rig, seconds, 10 ** (_LEVEL.parse(arguments.level) / 20))
    found = save_paths(rig, frames, arguments.output)
    for index, energy in enumerate(np.sum(found.responses**2, axis=1).T):
        print(
            f"Loudspeaker {index}: arrives after {1e3 * energy.argmax() / rig.sample_rate:.1f} ms"
        )
    fit = decibels(found.misfit)
    print(f"Fit: {np.median(fit):.1f} dB, at worst {fit.max():.1f} dB at microphone {fit.argmax()}")
    print(f"Wrote {arguments.output}. Name it as 'paths' in the rig file.")


def play_probe(rig: Rig, seconds: float, level: float) -> Block:
    """Open the rig's source, and return its frames while a probe plays at this RMS ``level``."""
    if rig.source.type not in ("device", "simulation") or not rig.plays:
        raise SfrError(
            "A probe is played only with source.type device or simulation, and no "
            "loudspeaker_channels. Otherwise play noise yourself, and give the recording as INPUT."
        )
    with contextlib.closing(_quiet_source(rig)) as source:
        return record_probe(source, seconds, level)


def _quiet_source(rig: Rig) -> Source:
    if rig.source.type == "device":
        return SoundCard(rig, time.time_ns)
    # As a user would, switch the simulated noise off. The microphones keep their own.
    quieter = min(50, rig.simulation.level, rig.simulation.snr_db + 40)
    values = {
        "simulation.level": rig.simulation.level - quieter,
        "simulation.snr_db": rig.simulation.snr_db - quieter,
    }
    return SimulatedSource(rig.changed(values))


def save_paths(rig: Rig, frames: Block, path: PathLike) -> Measurement:
    """Fit the paths in these frames, warn of what seems wrong, and write them."""
    heard, drive = frames.split()
    found = fit_paths(drive, heard, rig.sample_rate)
    for text in found.cautions:
        LOG.warning("%s", text)
    write_paths(path, Paths(found.responses, rig.propagation, rig.sample_rate))
    return found
