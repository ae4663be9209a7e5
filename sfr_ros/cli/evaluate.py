"""``sfr evaluate``."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict

from sfr_ros.cli.inputs import LOG, add_inputs, open_inputs, read_start
from sfr_ros.core import limits
from sfr_ros.core.analysis.evaluation import Evaluation, evaluate
from sfr_ros.core.stream.channels import name_channels

#: A leave-one-out error above this many dB gets no all-clear.
_POOR_DB = -8.0


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=30)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    """Print the errors, and name suspect channels."""
    rig, recording = open_inputs(arguments)
    window = min(rig.window, limits.RELAXED_SAMPLES // len(rig.microphones))
    if window < rig.window:
        LOG.warning("Evaluating with window %d, the longest that this array allows.", window)
    # Each microphone is the target in turn, with every sample of the others.
    own = {"geometry.targets": rig.microphones.ravel(), "budget": 0, "horizon": 0, "scene": ""}
    problem = rig.changed({**own, "window": window}).problem()
    block, conditioner = read_start(rig, recording, arguments.seconds)
    result, clipped = evaluate(problem, block.audio), sorted(conditioner.watch.history["clipped"])
    problems = _problems(result, clipped, rig.channel_map or range(len(rig.microphones)))
    if arguments.json:
        print(json.dumps({**asdict(result), "clipped": clipped, "problems": problems}))
        return
    low, high = problem.band
    print(f"Leave-one-microphone-out NMSE, {low:g} to {high:g} Hz: {result.nmse_db:.1f} dB")
    for index, error in enumerate(result.per_microphone_db):
        print(f"  microphone {index}: " + ("left out" if error is None else f"{error:.1f} dB"))
    print(f"Best snr_db: {result.best_snr_db:.0f} (the rig has {problem.snr_db:g})")
    print("\n".join(problems) or "No channel looks faulty.")


def _problems(result: Evaluation, clipped: list[int], sources: Sequence[int]) -> list[str]:
    def name(*channels: int) -> str:
        return name_channels(channels, sources).capitalize()

    found = [
        *(f"{name(m)} is dead. Check its wiring and 'channels'." for m in result.dead),
        *(f"{name(m)} is noisy. Check its cable and power, or map it out." for m in result.noisy),
        *(f"{name(m)} is clipped. Lower the input gain." for m in clipped),
        *(f"{name(m)} is inverted. 'sfr calibrate' corrects that." for m in result.inverted),
        *(f"{name(*p)} seem out of order. Exchange them in 'channels'." for p in result.swapped),
    ]
    if result.order:
        fitting = [sources[m] for m in result.order]
        found.append(f"The channels do not fit the geometry. This order does: channels: {fitting}")
    if result.nmse_db > _POOR_DB and not found:
        found.append(
            "The score is poor: the microphones do not predict each other. Check the geometry, its "
            "unit, 'channels' and the gains. The array may also be too sparse for the band."
        )
    if result.offset:
        found.append(f"{name(*result.offset)}: a DC offset. Set remove_dc: true.")
    if result.share_below_band > 0.5:
        found.append(
            f"Rumble below the band holds {result.share_below_band:.0%} of the sound. Shield the "
            "microphones from wind and vibration, or lower the band if it is real sound."
        )
    return found
