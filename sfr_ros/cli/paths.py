"""``sfr paths``."""

import argparse
import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sfr_ros.anc.paths.measurement import Measurement
from sfr_ros.anc.paths.plausibility import hold_against_geometry, lacks_round_trip
from sfr_ros.cli.inputs import LOG, add_inputs, open_inputs, open_takes
from sfr_ros.cli.measuring.looped import measure_looped
from sfr_ros.cli.measuring.played import measure_played
from sfr_ros.cli.measuring.sensors import Measured
from sfr_ros.cli.measuring.separate import import_responses, measure_with_stimulus
from sfr_ros.estimator.model.loudspeakers import Paths
from sfr_ros.formats.outputs import refuse_another_kind, refuse_overwrite
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.formats.stored.paths_file import read_paths, write_paths
from sfr_ros.quality.channels.findings import describe_finding, name_channels
from sfr_ros.util.atomic import PathLike
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import decibels
from sfr_ros.util.settings import NUMBER, Setting

_LEVEL = Setting("--level", NUMBER, -30, unit="dB of full scale", bounds=(-80, -10))
_PLAYED_SECONDS = Setting("--seconds", NUMBER, 6, unit="s", bounds=(1, 300))
_READ_SECONDS = Setting("--seconds", NUMBER, None, unit="s", bounds=(1, 86_400))
#: A reference with this share of the microphones' energy is silent: −30 dB.
_SILENT_REFERENCE = 1e-3
#: One that the paths miss by this many times more than the array hears something else.
_UNRELATED = 10.0
#: A fit to a sensor's own noise leaves more than this share of it.
_HEARS_NOTHING = 0.8
_EMPTY_SEAT = (
    "The paths show no body: the seat was empty. They are saved as that, and the body is added by "
    "the model. For better ones, measure with the head in its place."
)
_CABLE = (
    "These paths lack the card's round trip, as when the drive comes back by a loopback cable. The "
    "nodes measure it and make up for it, but 'sfr controller' and an export cannot. For those, "
    "let 'sfr paths' play its own probe, or record the drive as it is sent."
)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, required=False, takes="a loudspeaker, for a mono --stimulus")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the paths file")
    text = "how long to play (default: 6), or how much of the input to use (default: all)"
    parser.add_argument("--seconds", help=text)
    text = "of the probe that is played if there is no INPUT (default: %(default)g dBFS)"
    parser.add_argument("--level", metavar="DB", default=_LEVEL.default, help=text)
    given = parser.add_mutually_exclusive_group()
    given.add_argument("--stimulus", metavar="FILE", help="what was played, if INPUT lacks it")
    text = "impulse responses, one file or folder a loudspeaker: WAV, SOFA, REW text or any table"
    given.add_argument("--responses", metavar="FILE", nargs="+", help=text)


def run(arguments: argparse.Namespace) -> None:
    """Measure, report and save."""
    rig = read_rig(arguments.rig)
    if not rig.geometry.loudspeakers:
        raise SfrError("Set geometry.loudspeakers to where the loudspeakers are.")
    given = [arguments.rig, *filter(None, [arguments.stimulus]), *(arguments.responses or [])]
    refuse_overwrite([arguments.output], [*given, *(f for f in rig.files if f != rig.paths)])
    refuse_another_kind(arguments.output, "paths")
    measured = _measure(rig, arguments)
    paths = save_paths(rig, measured, arguments.output)
    for index, energy in enumerate(np.sum(paths.responses**2, axis=1).T):
        print(
            f"Loudspeaker {index}: arrives after {1e3 * energy.argmax() / rig.sample_rate:.1f} ms"
        )
    fit = decibels(measured.measurement.misfit[: len(rig.microphones)])
    if len(fit):
        worst = f"{fit.max():.1f} dB at microphone {fit.argmax()}"
        print(f"Fit: {np.median(fit):.1f} dB, at worst {worst}")
    if paths.to_targets is not None:
        print("The paths to the targets are measured too. They hold while the targets stay put.")
    for note in measured.notes:
        print(note)
    print(f"Wrote {arguments.output}. Name it as 'paths' in the rig file.")


def save_paths(rig: Rig, measured: Measured, path: PathLike) -> Paths:
    """Warn of what seems wrong, and write the paths unless they are useless."""
    found = measured.measurement
    if found.refusal:
        raise SfrError(f"{found.refusal} Nothing was written.")
    responses = found.responses[:, : len(rig.microphones)]
    propagation = rig.propagation
    judged = hold_against_geometry(
        responses, rig.microphones, rig.loudspeakers, propagation, rig.sample_rate
    )
    sources = rig.channel_map or range(len(rig.microphones))
    if judged.microphone_faults:
        faults = " ".join(
            describe_finding(each, rig.channel_map) for each in judged.microphone_faults
        )
        raise SfrError(f"{faults} Nothing was written.")
    for text in found.cautions:
        LOG.warning("%s", text)
    if judged.propagation is not propagation:
        LOG.warning(_EMPTY_SEAT)
    for text in judged.loudspeaker_faults:
        LOG.warning("%s Until then no controller plays.", text)
    origin, points = measured.origin, (rig.microphones, rig.loudspeakers)
    if lacks_round_trip(responses, *points, rig.speed_of_sound, rig.sample_rate):
        origin = origin._replace(lacks_round_trip=True)
        LOG.warning(_CABLE)
    for dead in judged.dead:
        LOG.warning(
            "%s is dead. Check its wiring and 'channels'.",
            name_channels([dead], sources).capitalize(),
        )
    paths = Paths(responses, judged.propagation, rig.sample_rate, origin=origin)
    if (to_targets := _to_targets(rig, found)) is not None:
        paths = paths._replace(to_targets=to_targets, targets=rig.targets)
    if rig.upstream_channels:
        paths = paths._replace(to_upstream=_to_upstream(rig, found))
    write_paths(path, paths)
    return paths


@contextlib.contextmanager
def simulated_paths(rig: Rig) -> Iterator[Rig]:
    """Measure the paths in the rig's simulation, and yield the rig that names their file."""
    seconds = _PLAYED_SECONDS.default
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "paths.npz")
        save_paths(rig, measure_played(rig, seconds, 10 ** (_LEVEL.default / 20)), path)
        yield rig.changed({"paths": str(path)})


def _measure(rig: Rig, arguments: argparse.Namespace) -> Measured:
    if arguments.responses:
        if arguments.input:
            raise SfrError("Give either INPUT or --responses.")
        return import_responses(rig, arguments.responses)
    if not arguments.input:
        if arguments.stimulus:
            raise SfrError("--stimulus says what was played. Give its recording as INPUT too.")
        if rig.source.type == "simulation" and _holds_measured_paths(arguments.output):
            raise SfrError(
                f"{arguments.output} may hold measured paths, and these would be simulated, since "
                "source.type is simulation. Name another output, or remove it."
            )
        seconds = _PLAYED_SECONDS.parse(arguments.seconds or _PLAYED_SECONDS.default)
        return measure_played(rig, seconds, 10 ** (_LEVEL.parse(arguments.level) / 20))
    read = _READ_SECONDS.parse(arguments.seconds) if arguments.seconds else None
    if not arguments.stimulus:
        return measure_looped(*open_inputs(arguments, arguments.output, remade="paths"), read)
    # With one microphone, each mono file is a whole take.
    one_each = len(rig.microphones) == 1
    rig, takes = open_takes(arguments, arguments.output, "paths", one_each)
    return measure_with_stimulus(rig, takes, arguments.stimulus, read)


def _holds_measured_paths(path: str) -> bool:
    is_filled = Path(path).is_file() and Path(path).stat().st_size > 0
    return is_filled and not read_paths(path).origin.is_simulated


def _to_targets(rig: Rig, found: Measurement) -> np.ndarray | None:
    """Return the responses at the references, if there are any and all of them hear the drive."""
    count = len(rig.microphones)
    stop = found.responses.shape[1] - len(rig.upstream_channels)
    energy = np.sum(found.responses[:, :stop] ** 2, axis=(0, 2))
    if stop == count:
        return None
    useless = energy[count:] < _SILENT_REFERENCE * np.median(energy[:count])
    if len(found.misfit):
        useless |= found.misfit[count:stop] > max(_UNRELATED * np.median(found.misfit[:count]), 0.5)
    if useless.any():
        LOG.warning(
            "Reference %d is silent, so the paths to the targets will be modelled.",
            useless.argmax(),
        )
        return None
    return found.responses[:, count:stop]


def _to_upstream(rig: Rig, found: Measurement) -> np.ndarray:
    """Return the responses at the upstream sensors. One that hears no drive gets silence."""
    count = len(rig.upstream_channels)
    hears = found.misfit[-count:] < _HEARS_NOTHING if len(found.misfit) else np.ones(count)
    return found.responses[:, -count:] * hears[:, None]
