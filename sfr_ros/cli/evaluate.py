"""``sfr evaluate``."""

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from sfr_ros.cli.inputs import (
    CHECK_FAILED,
    LOG,
    add_inputs,
    among_microphones,
    clipped_upstream,
    fitted_to,
    open_inputs,
    raw_channels,
    read_frames,
    read_references,
    rig_filter,
    warn_if_uncalibrated,
    without_loudspeakers,
)
from sfr_ros.cli.plots.forecast import plot_error
from sfr_ros.estimator.filter import Filter, describe_model_error, forecast
from sfr_ros.estimator.problem import Problem
from sfr_ros.formats.outputs import PICTURE, refuse_another_kind
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.quality.advice import advise
from sfr_ros.quality.channels.check import MIN_SECONDS, check_channels
from sfr_ros.quality.channels.findings import (
    SILENT,
    Fault,
    Finding,
    channels_with,
    describe_finding,
    failed_channels,
)
from sfr_ros.quality.channels.upstream import describe_clipping, useless_upstream
from sfr_ros.quality.error.forecast import silence_warning
from sfr_ros.quality.evaluation import Evaluation, evaluate
from sfr_ros.quality.hum import find_hum
from sfr_ros.sources.recorded.recordings import Recording
from sfr_ros.util import limits
from sfr_ros.util.block import Block
from sfr_ros.util.errors import SfrError
from sfr_ros.util.levels import decibels
from sfr_ros.util.settings import NUMBER, Setting, parse_band
from sfr_ros.util.spectra import as_recording

#: A leave-one-out error above this many dB gets no all-clear.
_POOR_DB = -8.0
_POOR = (
    "The score is poor: the microphones do not predict each other. They may be too far apart for "
    "this sound, or not where the geometry says."
)
#: A drive of this RMS in full scale, one step of 16 bits, is more than a loopback's noise.
_PLAYING = 3e-5
#: Hum and the use of an upstream sensor are judged on the first so many seconds.
_SENSOR_SECONDS = 60
_FAIL_ABOVE = Setting("--fail-above", NUMBER, unit="dB", bounds=(-200, 200))
_JUDGED_ERRORS = {
    "true_error_db": "true error",
    "expected_error_db": "expected error",
    "nmse_db": "leave-one-microphone-out error",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=30)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    text = "draw the spectra of the sound and the error, or the attenuation if loudspeakers play"
    parser.add_argument("--plot", metavar="PNG", help=text)
    text = "exit with status 3 if the error is above this, or a channel is faulty"
    parser.add_argument("--fail-above", metavar="DB", help=text)


def run(arguments: argparse.Namespace) -> int:
    """Print any attenuation, the expected error and what would lower it, and any faults."""
    bound = None if arguments.fail_above is None else _FAIL_ABOVE.parse(arguments.fail_above)
    rig, recording = open_inputs(arguments, arguments.plot)
    refuse_another_kind(arguments.plot, PICTURE)
    fir = rig_filter(rig) if rig.geometry.targets or rig.filter_file else None
    rig = rig if fir is None else fitted_to(rig, fir)
    problem = among_microphones(rig)
    frames, conditioner = read_frames(rig, recording, arguments.seconds)
    paths = fir.loudspeakers.to_microphones if fir and fir.loudspeakers else None
    block = without_loudspeakers(rig, frames, paths)
    least = max(MIN_SECONDS, 2 * problem.window / rig.sample_rate)
    audio = as_recording(block.audio, len(rig.microphones), rig.sample_rate, least)
    findings = [*conditioner.clipping(), *check_channels(audio, problem.array)]
    if Finding(Fault.SILENT) in findings:
        raise SfrError(SILENT)
    failed = failed_channels(findings)
    result = evaluate(problem, audio, failed)
    sources = rig.channel_map or range(len(rig.microphones))
    problems = [describe_finding(finding, sources) for finding in findings]
    is_poor = result.nmse_db > _POOR_DB and not problems
    of_sensors = _on_every_sensor(rig, recording, audio, findings)
    faults = problems + of_sensors
    problems += [_POOR] * is_poor + of_sensors
    if text := conditioner.lost_sound():
        LOG.warning("%s", text)
    report = {**asdict(result), **_by_kind(findings, len(sources)), "problems": problems}
    run_lines: list[str] = []
    if fir is not None:
        truth = _references(rig, fir, recording, arguments.seconds)
        if truth is not None:
            report |= _true_error(fir, frames, truth)
        if fir.loudspeakers and frames.split()[1].std(axis=0).max(initial=0) > _PLAYING:
            from sfr_ros.cli.run_report import describe_run, judge_attenuation

            warn_if_uncalibrated(rig, recording, arguments.plot)
            report |= judge_attenuation(fir, frames, recording, failed, truth, arguments.plot)
            run_lines = list(describe_run(report, fir)) if "attenuation_db" in report else []
        plot = None if "attenuation_db" in report else arguments.plot
        report = {**_at_targets(rig, fir, audio, findings, result, plot), **report}
    elif arguments.plot:
        raise SfrError("--plot draws the error at the targets, so set geometry.targets.")
    lines = *run_lines, *_lines(report, problem, fir)
    print(json.dumps(report) if arguments.json else "\n".join(lines))
    failure = "" if bound is None else _failure(report, faults, bound)
    if failure:
        print(f"sfr: Failed. {failure}", file=sys.stderr)
    return CHECK_FAILED if failure else 0


def _failure(report: dict[str, Any], faults: list[str], bound: float) -> str:
    """Return why the recording fails, if it does. The truest error that is known counts."""
    name = next(name for name in _JUDGED_ERRORS if name in report)
    too_high = f"The {_JUDGED_ERRORS[name]} is {report[name]:.1f} dB, which is above {bound:g} dB."
    return " ".join([too_high] * (not report[name] <= bound) + faults)


def _on_every_sensor(
    rig: Rig, recording: Recording, array: np.ndarray, findings: list[Finding]
) -> list[str]:
    """Return sentences on the upstream sensors, and on any hum."""
    count, rate = array.shape[1], rig.sample_rate
    array = array[: round(_SENSOR_SECONDS * rate)]
    upstream, clipped = array[:, :0], []
    if rig.upstream_channels:
        try:
            upstream = read_frames(rig, recording, len(array) / rate, upstream=True)[
                0
            ].upstream_audio
            clipped = clipped_upstream(rig, recording, len(array) / rate)
        except SfrError as error:
            LOG.warning("The upstream sensors are not judged. %s", error)
    broken = np.flatnonzero(~np.isfinite(upstream).all(axis=0)).tolist()
    found = [f"Upstream sensor {k} holds NaN or infinity. Mend it." for k in broken]
    found += map(describe_clipping, clipped)
    sensors = np.hstack([array, np.nan_to_num(upstream, posinf=0, neginf=0)]).astype(float)
    failed = {*failed_channels(findings), *(count + k for k in broken)}
    used = [k for k in range(sensors.shape[1]) if k not in failed]
    useless = useless_upstream(sensors, used, count, rate, parse_band(rig.band, rate))
    found += (text.replace(", and is left out", "") for text in useless.values())
    used = [k for k in used if k not in useless]
    points = rig.microphones[[k for k in used if k < count]]
    is_copied = any(finding.fault is Fault.COPIED for finding in findings)
    hum = None if is_copied else find_hum(sensors[:, used], points, rate, rig.speed_of_sound)
    return found + ([hum.describe()] if hum else [])


def _by_kind(findings: list[Finding], count: int) -> dict[str, Any]:
    """Return the findings under their keys in the JSON report."""
    listed = Fault.DEAD, Fault.NOISY, Fault.CLIPPED, Fault.OFFSET, Fault.INVERTED, Fault.SETTLING
    report: dict[str, Any] = {fault.value: channels_with(findings, fault) for fault in listed}
    first = {finding.fault: finding for finding in reversed(findings)}
    order, late = first.get(Fault.ORDER), first.get(Fault.LATE)
    copies = (each.channels or range(count) for each in findings if each.fault is Fault.COPIED)
    return report | {
        "swapped": order.pairs if order else [],
        "order": list(order.order) if order and not order.pairs else None,
        "copied": [list(group) for group in copies],
        "late": list(late.channels) if late else [],
        "late_ms": 1e3 * late.delay if late else 0.0,
    }


def _at_targets(
    rig: Rig,
    fir: Filter,
    audio: np.ndarray,
    findings: list[Finding],
    result: Evaluation,
    plot: str | None,
) -> dict[str, Any]:
    found, advice = forecast(fir, audio, findings), []
    if plot:
        plot_error(plot, found, fir.band)
    if not rig.filter_file:
        advice = advise(
            lambda v, scene: rig.changed(v).problem(scene), audio, findings, result.best_snr_db
        )
    return {
        "expected_error_db": float(decibels(found.by_target.mean())),
        "per_target_db": decibels(found.by_target).tolist(),
        "variance_db": float(decibels(fir.variance.mean())),
        "warning": silence_warning(found.by_target),
        "octaves": found.by_octave(),
        "advice": [asdict(each) for each in advice],
    }


def _references(rig: Rig, fir: Filter, recording: Recording, seconds: object) -> np.ndarray | None:
    """Return the temporary microphones at the targets, if the input has them."""
    if not rig.reference_channels:
        return None
    if raw_channels(recording) <= len(rig.microphones):
        LOG.warning("The input has no reference channels, so the true error is not known.")
        return None
    at_targets = rig.changed({"geometry.targets": fir.targets.ravel()})
    return read_references(at_targets, recording, seconds)


def _true_error(fir: Filter, frames: Block, truth: np.ndarray) -> dict[str, Any]:
    """Score the filter against those."""
    stream, parts = fir.stream(), []
    for start in range(0, len(frames.audio), limits.BLOCK):
        audio, drive = frames.part(start, start + limits.BLOCK).split()
        parts.append(stream.process(audio, drive if fir.loudspeakers else None))
    first, stop = max(fir.window - 1, -fir.horizon), len(frames.audio) - max(fir.horizon, 0)
    error = np.concatenate(parts)[first:stop] - truth[first + fir.horizon : stop + fir.horizon]
    errors = error.var(axis=0) / (truth.var(axis=0) + 1e-300)
    return {
        "true_error_db": float(decibels(errors.mean())),
        "true_per_target_db": decibels(errors).tolist(),
    }


def _lines(report: dict[str, Any], problem: Problem, fir: Filter | None) -> Iterator[str]:
    low, high = problem.band
    if fir is not None:
        yield (
            f"Expected error at the targets: {report['expected_error_db']:.1f} dB, at worst "
            f"{max(report['per_target_db']):.1f} dB"
        )
        if "true_error_db" in report:
            yield f"True error at the reference microphones: {report['true_error_db']:.1f} dB"
        yield from filter(None, [report["warning"]])
        yield "\n   octave     error  share of the sound  of the error"
        row = "{centre_hz:6.0f} Hz {error_db:6.1f} dB {sound_share:19.1%} {error_share:13.1%}"
        yield from (row.format(**octave) for octave in report["octaves"])
        yield describe_model_error(fir)
    else:
        yield "The expected error needs geometry.targets."
    yield (
        f"Sound outside the band: {report['share_below_band']:.1%} below {low:g} Hz, "
        f"{report['share_above_band']:.1%} above {high:g} Hz\n"
    )
    for each in report.get("advice", []):
        yield f"Advice: {each['change']}. On this recording it gains {each['gain_db']:.1f} dB."
    yield f"Leave-one-microphone-out NMSE, {low:g} to {high:g} Hz: {report['nmse_db']:.1f} dB"
    for index, error in enumerate(report["per_microphone_db"]):
        yield f"  microphone {index}: " + ("left out" if error is None else f"{error:.1f} dB")
    yield f"Best snr_db for that: {report['best_snr_db']:.0f} (the rig has {problem.snr_db:g})"
    if report["problems"]:
        yield from report["problems"]
    elif not report.get("warning"):
        yield "No channel looks faulty."
