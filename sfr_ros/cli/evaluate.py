"""``sfr evaluate``."""

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from sfr_ros.cli.inputs import (
    LOG,
    add_inputs,
    clipped_upstream,
    fitted_to,
    open_inputs,
    raw_channels,
    read_frames,
    read_references,
    rig_filter,
    without_loudspeakers,
)
from sfr_ros.cli.run_report import describe_run, judge_attenuation
from sfr_ros.core.analysis.advice import advise
from sfr_ros.core.analysis.evaluation import Evaluation, evaluate
from sfr_ros.core.analysis.hum import find_hum
from sfr_ros.core.analysis.timing import roughly_ms
from sfr_ros.core.block import Block
from sfr_ros.core.control.broadband.upstream import describe_clipping, useless_upstream
from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.sphere import body_text
from sfr_ros.core.settings import parse_band
from sfr_ros.core.stream.channels import name_channels
from sfr_ros.core.stream.filter import Filter, forecast
from sfr_ros.io.rig.rig import Rig
from sfr_ros.plots.forecast import plot_error
from sfr_ros.sources.recorded.recordings import Recording

#: A leave-one-out error above this many dB gets no all-clear.
_POOR_DB = -8.0
#: A drive of this RMS in full scale, one step of 16 bits, is more than a loopback's noise.
_PLAYING = 3e-5


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser, seconds=30)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    text = "draw the spectra of the sound and the error, or the attenuation if loudspeakers play"
    parser.add_argument("--plot", metavar="PNG", help=text)


def run(arguments: argparse.Namespace) -> None:
    """Print any attenuation, the expected error and what would lower it, and any faults."""
    rig, recording = open_inputs(arguments, arguments.plot)
    fir = rig_filter(rig) if rig.geometry.targets or rig.filter_file else None
    rig = rig if fir is None else fitted_to(rig, fir)
    problem = _among_microphones(rig)
    frames, conditioner = read_frames(rig, recording, arguments.seconds)
    paths = fir.loudspeakers.to_microphones if fir and fir.loudspeakers else None
    block = without_loudspeakers(rig, frames, paths)
    result, clipped = evaluate(problem, block.audio), sorted(conditioner.watch.history["clipped"])
    problems = _problems(result, clipped, rig.channel_map or range(len(rig.microphones)))
    problems += _on_every_sensor(rig, recording, block.audio, result, arguments.seconds)
    report = {**asdict(result), "clipped": clipped, "problems": problems}
    if fir is not None:
        truth = _references(rig, fir, recording, arguments.seconds)
        if truth is not None:
            report |= _true_error(fir, frames, truth)
        if fir.loudspeakers and frames.split()[1].std(axis=0).max(initial=0) > _PLAYING:
            failed = result.dead + result.noisy
            report |= judge_attenuation(fir, frames, recording, failed, truth, arguments.plot)
        plot = None if "attenuation_db" in report else arguments.plot
        report = {**_at_targets(rig, fir, block.audio, result, plot), **report}
    elif arguments.plot:
        raise SfrError("--plot draws the error at the targets, so set geometry.targets.")
    run_lines = describe_run(report, fir) if fir and "attenuation_db" in report else ()
    lines = *run_lines, *_lines(report, problem)
    print(json.dumps(report) if arguments.json else "\n".join(lines))


def _among_microphones(rig: Rig) -> Problem:
    """Return the problem in which each microphone is a target, with every sample of the others."""
    own = {
        "geometry.targets": rig.microphones.ravel(),
        "budget": 0,
        "horizon": 0,
        "scene": "",
        "paths": "",
    }
    own["geometry.body"] = body_text(rig.propagation)
    return rig.changed(own).problem()


def _on_every_sensor(
    rig: Rig, recording: Recording, array: np.ndarray, result: Evaluation, seconds: object
) -> list[str]:
    """Return sentences on the upstream sensors, and on any hum."""
    count, rate = array.shape[1], rig.sample_rate
    upstream, clipped = array[:, :0], []
    if rig.upstream_channels:
        try:
            upstream = read_frames(rig, recording, seconds, upstream=True)[0].upstream_audio
            clipped = clipped_upstream(rig, recording, len(array) / rate)
        except SfrError as error:
            LOG.warning("The upstream sensors are not judged. %s", error)
    broken = np.flatnonzero(~np.isfinite(upstream).all(axis=0)).tolist()
    found = [f"Upstream sensor {k} holds NaN or infinity. Mend it." for k in broken]
    found += map(describe_clipping, clipped)
    sensors = np.hstack([array, np.nan_to_num(upstream, posinf=0, neginf=0)]).astype(float)
    failed = {*result.dead, *result.noisy, *(count + k for k in broken)}
    used = [k for k in range(sensors.shape[1]) if k not in failed]
    useless = useless_upstream(sensors, used, count, rate, parse_band(rig.band, rate))
    found += (text.replace(", and is left out", "") for text in useless.values())
    used = [k for k in used if k not in useless]
    points = rig.microphones[[k for k in used if k < count]]
    hum = None if result.copied else find_hum(sensors[:, used], points, rate, rig.speed_of_sound)
    return found + ([hum.describe()] if hum else [])


def _at_targets(
    rig: Rig, fir: Filter, audio: np.ndarray, result: Evaluation, plot: str | None
) -> dict[str, Any]:
    found, advice = forecast(fir, audio), []
    if plot:
        plot_error(plot, found, fir.band)
    if not rig.filter_file:
        failed = result.dead + result.noisy
        advice = advise(
            lambda v, scene: rig.changed(v).problem(scene), audio, failed, result.best_snr_db
        )
    return {
        "expected_error_db": float(decibels(found.by_target.mean())),
        "per_target_db": decibels(found.by_target).tolist(),
        "variance_db": float(decibels(fir.variance.mean())),
        "warning": found.warning(fir.variance),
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
    audio, drive = frames.split()
    times = np.arange(max(fir.window - 1, -fir.horizon), len(audio) - max(fir.horizon, 0))
    output = fir.stream().process(audio, drive if fir.loudspeakers else None)[times]
    errors = (output - truth[times + fir.horizon]).var(axis=0) / (truth.var(axis=0) + 1e-300)
    return {
        "true_error_db": float(decibels(errors.mean())),
        "true_per_target_db": decibels(errors).tolist(),
    }


def _lines(report: dict[str, Any], problem: Problem) -> Iterator[str]:
    low, high = problem.band
    if "expected_error_db" in report:
        yield (
            f"Expected error at the targets: {report['expected_error_db']:.1f} dB, at worst "
            f"{max(report['per_target_db']):.1f} dB. "
            f"The filter's variance is {report['variance_db']:.1f} dB."
        )
        if "true_error_db" in report:
            yield f"True error at the reference microphones: {report['true_error_db']:.1f} dB"
        yield from filter(None, [report["warning"]])
        yield "\n   octave     error  share of the sound  of the error"
        row = "{centre_hz:6.0f} Hz {error_db:6.1f} dB {sound_share:19.1%} {error_share:13.1%}"
        yield from (row.format(**octave) for octave in report["octaves"])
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
    for group in result.copied:
        who = "Every channel is" if len(group) == len(sources) else f"{name(*group)} are"
        found.append(f"{who} the same signal. Record the raw microphones, and check 'channels'.")
    if result.late:
        found.append(
            f"{name(*result.late)}: {roughly_ms(result.late_ms / 1e3)} late. Record every "
            "microphone through the same converter, or shift those channels."
        )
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
    if result.settling:
        found.append(
            f"{name(*result.settling)}: an offset that settles. Set remove_dc: true, and let the "
            "microphones run for some seconds before recording."
        )
    if result.share_below_band > 0.5:
        found.append(
            f"Rumble below the band holds {result.share_below_band:.0%} of the sound. Shield the "
            "microphones from wind and vibration, or lower the band if it is real sound."
        )
    return found
