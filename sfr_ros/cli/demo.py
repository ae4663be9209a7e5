"""``sfr demo``."""

import argparse
import json
import math
import os
import sys
from pathlib import Path

from sfr_ros.cli.plots.demo import plot_field
from sfr_ros.formats.outputs import PICTURE, refuse_another_kind, refuse_foreign, refuse_overwrite
from sfr_ros.formats.rig.rig import read_rig
from sfr_ros.nodes.runtime.process import require_ros
from sfr_ros.util.children import keep_dds_local
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import reach
from sfr_ros.util.settings import NUMBER, Setting

_DURATION = Setting("--duration", NUMBER, 10, "", "s", (0.5, 86_400))
#: The seat's own window gives more quiet, but its range of poses takes minutes to design.
_SEAT_WINDOW = 256


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    which = parser.add_mutually_exclusive_group()
    text = "a rig to simulate (default: the paper's ring and disc)"
    which.add_argument("rig", metavar="RIG", nargs="?", help=text)
    text = "learn a fan in a room, and predict it 4 ms ahead"
    which.add_argument("--fan", action="store_true", help=text)
    text = "cancel noise at the ears of a headrest, or at a RIG's targets"
    parser.add_argument("--anc", action="store_true", help=text)
    text = "with --anc: a machine's roar and a moving head, and a WAV beside the picture"
    parser.add_argument("--broadband", action="store_true", help=text)
    parser.add_argument("--audio", metavar="FILE", help="play this mono file in the simulated room")
    parser.add_argument("--duration", metavar="S", default=_DURATION.default, help="(default: 10)")
    parser.add_argument("--json", action="store_true", help="print only one JSON object")
    text = "where to save the picture (default: %(default)s)"
    parser.add_argument("--plot", metavar="PNG", default="sfr_demo.png", help=text)


def run(arguments: argparse.Namespace) -> None:
    """Watch the nodes, move the targets half-way, and report."""
    refuse_another_kind(arguments.plot, PICTURE)
    duration = _DURATION.parse(arguments.duration)
    if arguments.broadband and not arguments.anc:
        raise SfrError("--broadband is a kind of noise control. Give --anc too.")
    path = arguments.rig or _shipped(_default_rig(arguments))
    rig = read_rig(path)
    if arguments.broadband and not arguments.rig:
        rig = rig.changed({"control.window": _SEAT_WINDOW})
    if arguments.audio:
        rig = rig.changed({"simulation.file": arguments.audio, "simulation.field": "room"})
    rig = rig.changed({"source.type": "simulation", "target_frames": ""})
    # The demo of noise control measures the paths itself.
    rig.changed({"paths": ""} if arguments.anc else {}).problem()
    refuse_overwrite([arguments.plot], [path, *rig.files])
    shift = 0.2 * reach(rig.microphones, rig.microphones.mean(axis=0)) or 0.01
    moved = rig.changed({"geometry.targets": (rig.targets + (shift, 0, 0)).ravel()})
    log = sys.stderr if arguments.json else sys.stdout
    keep_dds_local(os.environ.get("ROS_DOMAIN_ID", ""))
    require_ros()
    if arguments.anc:
        from sfr_ros.anc.attenuation import describe_attenuation
        from sfr_ros.cli.demo_anc import MAKER, describe_scene, run_anc, wav_beside

        saves_sound = arguments.broadband or bool(rig.control.broadband)
        if saves_sound:
            refuse_overwrite([wav_beside(arguments.plot)], [path, arguments.plot, *rig.files])
            refuse_foreign(MAKER, [wav_beside(arguments.plot)])
        result = run_anc(rig, duration, arguments.plot, saves_sound, log)
        figures = [result["attenuation_db"]], [result["attenuation_dba"]]
        text = describe_attenuation(*figures, result["band"], rig.sample_rate)
        print(
            json.dumps(result)
            if arguments.json
            else f"At the true ears, {describe_scene(rig)}: {text}."
        )
        return
    from sfr_ros.nodes.demo import running

    what = f"{len(rig.microphones)} microphones, {len(rig.targets)} targets"
    print(f"Simulating a {rig.simulation.field} field: {what}. Starting three nodes.", file=log)
    marks = sorted({*range(1, math.ceil(duration)), duration / 2, duration})
    with running(rig, quiet=arguments.json) as demo:
        for mark in marks:
            demo.run_until(mark)
            if mark == duration:
                demo.catch_up()
            if (error := demo.score.update()) is not None:
                line = "{:5.1f} s  true error {:6.1f} dB  expected {:6.1f} dB  lost frames {}"
                line = line.format(mark, *error, demo.lost_frames)
                print(line, file=log, flush=True)
            if mark == duration / 2:
                print(f"Moving the targets {100 * shift:.2g} cm along x.", file=log, flush=True)
                demo.set("selection", "geometry.targets", list(moved.geometry.targets))
    if demo.score.nmse_db is None:
        raise SfrError("No estimate could be scored. Run for longer, and set no filter_file.")
    result = demo.result()
    summary = "NMSE {nmse_db:.1f} dB (expected {expected_error_db:.1f} dB) over {frames} frames"
    summary = f"{summary.format(**result)}, {demo.lost_frames} lost."
    if rig.adapt:
        summary += " That includes the time before the scene was learned."
    print(json.dumps(result) if arguments.json else summary, flush=True)
    plot_field(arguments.plot, rig.microphones, moved.propagation, list(demo.score.recent))
    print(f"Saved the picture as {arguments.plot}.", file=log)


def _default_rig(arguments: argparse.Namespace) -> str:
    if arguments.anc:
        return "seat.yaml" if arguments.broadband else "anc.yaml"
    return "fan.yaml" if arguments.fan else "ring.yaml"


def _shipped(name: str) -> str:
    """Find a rig that comes with the package, in a checkout or under an install prefix."""
    package = Path(__file__).resolve().parents[1]
    folders = [package.parent / "config", *(p / "share/sfr_ros/config" for p in package.parents)]
    for folder in folders:
        if (folder / name).is_file():
            return str(folder / name)
    raise SfrError(f"The installation lacks config/{name}. Reinstall sfr_ros, or name a RIG.")
