"""``sfr tune``."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from sfr_ros.cli.inputs import LOG, add_inputs, among_microphones, open_inputs, read_start
from sfr_ros.formats.outputs import RIG, refuse_another_kind, refuse_foreign, refuse_overwrite
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.rig.writing import rewrite_rig
from sfr_ros.formats.stored.gains_file import write_gains
from sfr_ros.formats.stored.scene_file import write_scene
from sfr_ros.quality.channels.check import check_channels
from sfr_ros.quality.channels.findings import (
    Fault,
    Finding,
    describe_finding,
    failed_channels,
    name_channels,
)
from sfr_ros.quality.tuning import LEAST_MICROPHONES, LEAST_SECONDS, Tuned, tune
from sfr_ros.sources.conditioning import channel_map
from sfr_ros.sources.recorded.recordings import Recording
from sfr_ros.util.errors import SfrError
from sfr_ros.util.progress import moving_on, progress
from sfr_ros.util.spectra import as_recording

_MAKER = "sfr tune"
#: Gains and a scene would fit themselves to these, and be wrong once they are mended.
_MUST_BE_MENDED = (Fault.SILENT, Fault.COPIED, Fault.LATE, Fault.ORDER, Fault.SLIP)
#: Tuning mends the first kinds by leaving the channel out, and the second if it keeps gains.
_LEFT_OUT = (Fault.DEAD, Fault.NOISY)
_CALIBRATED = (Fault.GAINS, Fault.INVERTED)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=30)
    text = "the rig to write. Its gains and its scene go beside it."
    parser.add_argument("-o", "--output", metavar="NEW_RIG", required=True, help=text)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> None:
    """Tune, write the rig and its files, and report."""
    output = Path(arguments.output)
    gains_path, scene_path = (
        output.with_name(output.stem + s) for s in ("_gains.txt", "_scene.npz")
    )
    rig, recording = open_inputs(arguments, arguments.output)
    refuse_another_kind(output, RIG)
    refuse_overwrite([gains_path, scene_path], [arguments.rig, *rig.files, *recording.paths])
    refuse_foreign(_MAKER, [gains_path, scene_path])
    if rig.filter_file:
        raise SfrError("The rig names a filter_file, which no setting changes. Remove that line.")

    block, conditioner = read_start(rig, recording, arguments.seconds)
    audio = as_recording(block.audio, len(rig.microphones), rig.sample_rate, LEAST_SECONDS)
    findings = [*conditioner.clipping(), *check_channels(audio, rig.array)]
    _refuse_what_no_setting_mends(rig, findings)
    failed = failed_channels(findings)
    working = [m for m in range(len(rig.microphones)) if m not in failed]
    if len(working) < LEAST_MICROPHONES:
        raise SfrError(
            f"Tuning predicts each microphone from the others, so {LEAST_MICROPHONES} must work."
        )
    others = rig.changed({"geometry.microphones": rig.microphones[working].ravel()})
    with progress(100, "Tuning", "steps") as bar:
        given = among_microphones(others, rig.loaded_scene)
        tuned = tune(given, audio[:, working], moving_on(bar, 100))
    mended = _LEFT_OUT + _CALIBRATED * (tuned.gains is not None)
    for finding in findings:
        if finding.fault not in mended:
            LOG.warning("%s", describe_finding(finding, rig.channel_map))

    changes: dict[str, Any] = {
        "window": tuned.problem.window,
        "snr_db": float(tuned.problem.snr_db),
    }
    factors = np.ones(len(rig.microphones)) * rig.gain_factors
    factors[working] *= 1 if tuned.gains is None else tuned.gains
    # Measured paths hold every microphone, so there the nodes leave a failed one out as they run.
    if failed and not rig.paths:
        changes |= _only(rig, recording, working)
        factors = factors[working]
    changes |= {"gains": None, "scene": None}
    if (factors != 1).any():
        write_gains(gains_path, factors, _MAKER)
        changes["gains"] = gains_path.name
    if tuned.problem.scene:
        write_scene(scene_path, tuned.problem.scene, _MAKER)
        changes["scene"] = scene_path.name
    rewrite_rig(arguments.rig, output, changes, f"Tuned by '{_MAKER}'.")
    _report(arguments, rig, tuned, failed, changes)


def _refuse_what_no_setting_mends(rig: Rig, findings: list[Finding]) -> None:
    for finding in findings:
        if finding.fault in _MUST_BE_MENDED:
            raise SfrError(f"Cannot tune. {describe_finding(finding, rig.channel_map)}")


def _only(rig: Rig, recording: Recording, working: list[int]) -> dict[str, Any]:
    """Return the settings for a rig of only these microphones."""
    first = next(recording.blocks())
    is_raw = first.positions is None
    channels = channel_map(rig, first.audio.shape[1]) if is_raw else rig.channel_map
    each = {
        "channels": channels or range(len(rig.microphones)),
        "sensitivity": rig.sensitivity,
        "microphone_frames": rig.microphone_frames,
    }
    kept = {name: [all_[m] for m in working] for name, all_ in each.items() if len(all_) > 1}
    return kept | {"geometry.microphones": rig.microphones[working].ravel().tolist()}


def _report(
    arguments: argparse.Namespace,
    rig: Rig,
    tuned: Tuned,
    failed: list[int],
    changes: dict[str, Any],
) -> None:
    settings = {name: changes[name] for name in ("window", "snr_db", "gains", "scene")}
    if arguments.json:
        errors = {name: getattr(tuned, name) for name in ("before_db", "after_db", "nearest_db")}
        print(json.dumps({**errors, "left_out": failed, **settings}))
        return
    print("The error of a microphone that is left out, on audio that was not tuned on:")
    print(f"  before                      {tuned.before_db:6.1f} dB")
    print(f"  after                       {tuned.after_db:6.1f} dB")
    print(f"  the mean of the two nearest {tuned.nearest_db:6.1f} dB")
    if failed:
        fate = "Kept, since the paths hold every microphone, but" if rig.paths else "Left out as"
        print(f"{fate} dead or noisy: {name_channels(failed, rig.channel_map)}.")
    for name, value in settings.items():
        print(f"{name}: {'none, which does as well' if value is None else value}")
    print(f"Wrote {arguments.output}.")
