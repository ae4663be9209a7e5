"""``sfr evaluate``."""

import argparse
import json
from dataclasses import asdict

from sfr_ros.cli.inputs import LOG, add_inputs, open_inputs, read_start
from sfr_ros.core import limits
from sfr_ros.core.analysis.evaluation import Evaluation, evaluate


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
    result, clipped = evaluate(problem, block.audio), sorted(conditioner.watch.ever_clipped)
    if arguments.json:
        print(
            json.dumps(
                {**asdict(result), "clipped": clipped, "problems": _problems(result, clipped)}
            )
        )
        return
    low, high = problem.band
    print(f"Leave-one-microphone-out NMSE, {low:g} to {high:g} Hz: {result.nmse_db:.1f} dB")
    for index, error in enumerate(result.per_microphone_db):
        print(f"  microphone {index}: " + ("left out" if error is None else f"{error:.1f} dB"))
    print(f"Best snr_db: {result.best_snr_db:.0f} (the rig has {problem.snr_db:g})")
    print("\n".join(_problems(result, clipped)) or "No channel looks faulty.")


def _problems(result: Evaluation, clipped: list[int]) -> list[str]:
    return [
        *(f"Channel {m} is dead. Check its wiring and 'channels'." for m in result.dead),
        *(f"Channel {m} is clipped. Lower the input gain." for m in clipped),
        *(f"Channel {m} is inverted. 'sfr calibrate' corrects that." for m in result.inverted),
        *(
            f"Channels {a} and {b} seem out of order. Exchange them in 'channels'."
            for a, b in result.swapped
        ),
    ]
