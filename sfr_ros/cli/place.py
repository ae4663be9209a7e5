"""``sfr place``."""

import argparse
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sfr_ros.cli.inputs import LOG
from sfr_ros.cli.plots.layout import Parts, plot_layout
from sfr_ros.formats.files import naming
from sfr_ros.formats.outputs import PICTURE, RIG, refuse_another_kind, refuse_overwrite
from sfr_ros.formats.positions.reading import read_positions
from sfr_ros.formats.rig.rig import Rig, read_rig
from sfr_ros.formats.rig.writing import rewrite_rig
from sfr_ros.placement.microphones import MicrophonePlacement, Step
from sfr_ros.placement.space import Space
from sfr_ros.sources.simulated.loudspeakers import PASCALS
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import REFERENCE_PRESSURE, decibels
from sfr_ros.util.settings import DESIGN_SETTINGS, INTEGER, Setting, parse_band

if TYPE_CHECKING:
    from sfr_ros.anc.design.loudspeaker_placement import PlacedLoudspeakers

_FURTHER_MICROPHONES = 4
#: Places are written to this many decimals of a metre.
_DECIMALS = 6
_AFTER_MICROPHONES = ("upstream_channels", "loudspeaker_channels", "reference_channels")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("rig", metavar="RIG", help="a rig with targets. It needs no microphones.")
    places = "a file, a list or a shape, of the places that are allowed for"
    parser.add_argument("--microphones", metavar="N", help="how many microphones to place")
    parser.add_argument("--among", metavar="POSITIONS", help=f"{places} microphones")
    parser.add_argument("--loudspeakers", metavar="N", help="how many loudspeakers to place")
    parser.add_argument("--loudspeakers-among", metavar="POSITIONS", help=f"{places} loudspeakers")
    parser.add_argument("-o", "--output", metavar="NEW_RIG", required=True, help="the rig to write")
    parser.add_argument(
        "--plot", metavar="PNG", help="draw the layout from above and from the side"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    """Choose, draw, write and report."""
    rig = read_rig(arguments.rig)
    count, among = _request(arguments.microphones, arguments.among, "--microphones", "--among")
    speaker_count, speakers_among = _request(
        arguments.loudspeakers,
        arguments.loudspeakers_among,
        "--loudspeakers",
        "--loudspeakers-among",
    )
    if not (count or speaker_count):
        raise SfrError("There is nothing to place. Give --microphones N --among POSITIONS.")
    inputs = [arguments.rig, *rig.files, arguments.among, arguments.loudspeakers_among]
    refuse_overwrite([arguments.output, arguments.plot], filter(None, inputs))
    refuse_another_kind(arguments.output, RIG)
    refuse_another_kind(arguments.plot, PICTURE)

    report: dict[str, Any] = {}
    lines = []
    changes: dict[str, Any] = {}
    if count:
        fixed = None if speaker_count else rig.loudspeakers
        placement = _place_microphones(rig, among, count, fixed)
        steps = placement.steps(_FURTHER_MICROPHONES)
        changes["geometry.microphones"] = _flat(among[placement.chosen])
        report |= _microphone_report(placement, steps)
        lines += _describe_steps(rig, steps, count, len(placement.free), len(among))
    if speaker_count:
        placed = place_loudspeakers_of(rig.changed(changes), speakers_among, speaker_count)
        changes["geometry.loudspeakers"] = _flat(speakers_among[placed.chosen])
        report |= {"loudspeaker_indices": placed.chosen.tolist(), "drive_peak": placed.peak}
        lines.append(_describe_loudspeakers(rig, placed))
    placed_rig = rig.changed(changes)
    parts = Parts(placed_rig.microphones, placed_rig.loudspeakers, rig.targets, rig.propagation)
    changes |= _outdated(rig, placed_rig, arguments.output)

    if arguments.plot:
        plot_layout(arguments.plot, parts, np.vstack([among, speakers_among]))
    title = f"{Path(arguments.rig).name}, as 'sfr place' has laid it out."
    rewrite_rig(arguments.rig, arguments.output, changes, title)
    if arguments.json:
        places = {"microphones": parts.microphones, "loudspeakers": parts.loudspeakers}
        print(json.dumps({name: each.tolist() for name, each in places.items()} | report))
        return
    written = " and ".join(filter(None, [arguments.output, arguments.plot]))
    print("\n".join([*lines, f"Wrote {written}."]))


def _request(count: str | None, among: str | None, *flags: str) -> tuple[int, np.ndarray]:
    """Return how many to place, and among which (N, 3) places."""
    if count is None and among is None:
        return 0, np.zeros((0, 3))
    if count is None or among is None:
        raise SfrError("Give both {} and {}, or neither.".format(*flags))
    number = Setting(flags[0], INTEGER, bounds=(1, limits.PLACED)).parse(count)
    with naming(flags[1]):
        return number, read_positions(among)


def _place_microphones(
    rig: Rig, among: np.ndarray, count: int, loudspeakers: np.ndarray | None
) -> MicrophonePlacement:
    settings = {name: rig.values[name] for name in DESIGN_SETTINGS if name != "budget"}
    settings |= {"scene": rig.loaded_scene, "body": rig.geometry.body}
    if rig.control.broadband:
        # A controller's estimate is for the band alone, whatever the rig's filter is for.
        settings["spectrum"] = "flat"
    return MicrophonePlacement(among, rig.targets, count, rig.motion, loudspeakers, **settings)


def place_loudspeakers_of(rig: Rig, among: np.ndarray, count: int) -> "PlacedLoudspeakers":
    """Return the best of these places for the rig's microphones, noise and limit."""
    from sfr_ros.anc.design.loudspeaker_placement import Demand, place_loudspeakers

    level = REFERENCE_PRESSURE * 10 ** (rig.simulation.level / 20) / PASCALS
    band = parse_band(rig.band, rig.sample_rate)
    demand = Demand(band, level, rig.control.limit, bool(rig.upstream_channels))
    space = Space(rig.targets, rig.propagation, rig.motion)
    return place_loudspeakers(among, count, rig.microphones, space, demand)


def _flat(points: np.ndarray) -> list[float]:
    return (points.round(_DECIMALS) + 0.0).ravel().tolist()


def _microphone_report(placement: MicrophonePlacement, steps: list[Step]) -> dict[str, Any]:
    chosen = steps[len(placement.chosen) - 1]
    return {
        "microphone_indices": placement.chosen.tolist(),
        "variance_db": float(decibels(chosen.mean)),
        "worst_variance_db": float(decibels(chosen.worst)),
        "variance_db_by_count": [float(decibels(step.mean)) for step in steps],
    }


def _describe_steps(rig: Rig, steps: list[Step], count: int, free: int, given: int) -> list[str]:
    poses = ", over the range of poses" if rig.motion else ""
    lines = [
        f"{free} of the {given} places for microphones can be used. This is the model's error "
        f"from {rig.band[0]:g} to {rig.band[1]:g} Hz{poses}:",
        "Microphones   Mean error   Worst target   The last one gains",
    ]
    before = 0.0
    for size, mean, worst in steps:
        error = float(decibels(mean))
        mark = "   <- chosen" * (size == count)
        lines.append(
            f"{size:11d} {error:9.1f} dB {decibels(worst):11.1f} dB {before - error:17.1f} dB{mark}"
        )
        before = error
    return [*lines, "Another count, placed anew, may do somewhat better than its row."]


def _describe_loudspeakers(rig: Rig, placed: "PlacedLoudspeakers") -> str:
    if placed.peak > rig.control.limit:
        LOG.warning(
            "The drive would peak at %.2g, past control.limit, which costs quiet. Allow places "
            "nearer to the targets, or use louder loudspeakers.",
            placed.peak,
        )
    return (
        f"Placed {len(placed.chosen)} loudspeakers. For noise of {rig.simulation.level:g} dB SPL "
        f"their drive peaks at {placed.peak:.2g}, if each gives {PASCALS:g} Pa at 1 m at full "
        "scale. 'sfr simulate' tells how quiet it gets."
    )


def _outdated(old: Rig, new: Rig, output: str) -> dict[str, Any]:
    """Return changes to the settings that hold only for the old layout, and name each."""
    changes: dict[str, Any] = {"filter_file": None} if old.filter_file else {}
    if old.paths and os.path.exists(old.paths):
        changes["paths"] = _unused_name(output)
    count = len(new.microphones)
    if old.channels and len(old.channels) != count:
        changes["channels"] = None
    if len(old.sensitivity) not in (1, count):
        changes["sensitivity"] = float(np.median(old.sensitivity))
    if old.gains and len(old.gain_factors) != count:
        changes["gains"] = None
    if old.budget > count * old.window:
        changes["budget"] = None
    if "channels" in changes or not old.channels:
        changes |= _renumbered(new)
    for name, value in changes.items():
        now = "is removed" if value is None else f"is now {value}"
        LOG.warning("%s does not fit the new layout, and %s.", name, now)
    return changes


def _renumbered(rig: Rig) -> dict[str, list[int]]:
    """Have the other inputs follow the microphones, where they would clash or leave a gap."""
    count = len(rig.microphones)
    counts = {name: len(rig.values[name]) for name in _AFTER_MICROPHONES}
    counts["loudspeaker_channels"] = len(rig.loudspeakers) * bool(rig.loudspeaker_channels)
    present = sorted(channel for name in _AFTER_MICROPHONES for channel in rig.values[name])
    if len(present) == sum(counts.values()) and max(present, default=0) < count + len(present):
        return {}
    changes = {}
    for name, size in counts.items():
        if size:
            changes[name] = list(range(count, count + size))
            count += size
    return changes


def _unused_name(output: str) -> str:
    path = Path(output)
    names = (f"{path.stem}_paths{'_' * bool(n)}{n or ''}.npz" for n in range(2**31))
    return next(name for name in names if not path.with_name(name).exists())
