"""``sfr reconstruct``."""

import argparse
import math
import sys
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from sfr_ros.cli.inputs import CHECK_FAILED, LOG, add_inputs, checked_blocks, fitted_to, open_inputs
from sfr_ros.estimator.filter import Filter
from sfr_ros.formats.audio import write_wav
from sfr_ros.formats.messages.bags import write_clouds
from sfr_ros.formats.messages.clouds import CloudEncoder
from sfr_ros.formats.outputs import BAG, RECORDING, refuse_another_kind, refuse_overwrite
from sfr_ros.formats.pcm import to_pcm
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.quality.channels.findings import Fault, describe_finding, merged, name_channels
from sfr_ros.quality.channels.watch import INTERVAL_SECONDS
from sfr_ros.quality.comparison import Comparison
from sfr_ros.quality.error.forecast import silence_warning
from sfr_ros.sources.conditioning import Conditioner
from sfr_ros.sources.recorded.recordings import Recording, open_recording
from sfr_ros.streaming.pipeline import UNMODELLED
from sfr_ros.streaming.replay import Replay, Selection
from sfr_ros.util import limits
from sfr_ros.util.block import Block, same_rate
from sfr_ros.util.children import keep_freed_memory
from sfr_ros.util.errors import SfrError
from sfr_ros.util.progress import progress
from sfr_ros.util.settings import NUMBER, Setting

_LONGEST_GAP_SECONDS = 3600
_MAX_LISTED_CHANGES = 4
_WITHIN = Setting("--within", NUMBER, -60, unit="dB", bounds=(-300, 100))
_FULL_SCALE = Setting("--full-scale", NUMBER, unit="Pa", bounds=(1e-9, limits.PRESSURE))


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_inputs(parser)
    text = "a .wav file (32-bit float, pascals), or a bag: a new folder, a .mcap or a .db3"
    parser.add_argument("-o", "--output", metavar="OUTPUT", help=text)
    text = "write a .wav as 16-bit PCM, with this many pascals at full scale"
    parser.add_argument("--full-scale", metavar="PA", help=text)
    text = "exit with status 3 if the output differs from this earlier .wav or bag"
    parser.add_argument("--compare", metavar="EARLIER", help=text)
    text = f"by more than this at any target (default: {_WITHIN.default})"
    parser.add_argument("--within", metavar="DB", help=text)


def run(arguments: argparse.Namespace) -> int:
    """Filter the whole input, a block at a time."""
    output, earlier = arguments.output, arguments.compare
    if not earlier and (not output or arguments.within):
        raise SfrError("Give --compare EARLIER too." if output else "Give -o OUTPUT, or --compare.")
    within = _WITHIN.parse(arguments.within or _WITHIN.default)
    suffix = Path(output).suffix.lower() if output else ".wav"
    if suffix not in (".wav", ".mcap", ".db3", ""):
        raise SfrError(
            f"Cannot write {suffix}. Name a .wav, a .mcap, a .db3 or a folder for a bag."
        )
    full_scale = None if arguments.full_scale is None else _FULL_SCALE.parse(arguments.full_scale)
    if full_scale and suffix != ".wav":
        raise SfrError("--full-scale is for a .wav file. A bag holds pascals.")
    keep_freed_memory()
    rig, recording = open_inputs(arguments, output)
    refuse_overwrite([output], filter(None, [earlier]))
    refuse_another_kind(output, RECORDING if suffix == ".wav" else BAG)
    selection = None if rig.filter_file else Selection(rig.problem(), rig.drop_failed, rig.adapt)
    fir = selection.design() if selection else read_filter(rig.filter_file)
    # Long blocks are quicker, and this length has the channels judged when the nodes judge them.
    interval = math.ceil(INTERVAL_SECONDS * fir.sample_rate)
    size = min(interval, limits.BLOCK, limits.CLOUD_VALUES // len(fir.targets))
    rig = fitted_to(rig, fir).changed({"block_size": size} if suffix == ".wav" else {})
    conditioner, replay = Conditioner(rig), Replay(fir, selection, rig.crossfade)
    estimates = _estimates(conditioner, recording, replay)
    comparison = None
    if earlier:
        comparison = Comparison(_earlier_output(earlier, fir, full_scale), len(fir.targets))
    if suffix == ".wav":
        parts = _shifted(_continuous(estimates), fir.horizon, len(fir.targets))
        parts = _compared(parts, comparison) if comparison else parts
        form = fir.sample_rate, len(fir.targets), recording.seconds
        if output:
            parts = _as_pcm(parts, full_scale) if full_scale else parts
            write_wav(output, parts, *form, is_pcm=bool(full_scale))
        else:
            deque(parts, maxlen=0)
    else:
        encoder = CloudEncoder()
        write_clouds(output, "/pressure", ((max(b.stamp, 0), encoder.encode(b)) for b in estimates))
        if comparison:
            deque(_compared(_earlier_output(output, fir, None), comparison), maxlen=0)
    if forecast := replay.pipeline.judge.overall:
        print(forecast.summary())
        if text := silence_warning(forecast.by_target):
            LOG.warning("%s", text)
    else:
        print("Expected error: unknown, because the input is too short or silent")
    if selection and rig.adapt:
        print(f"Scenes learned and adopted: {selection.scenes_adopted}")
    if output:
        print(f"Wrote {output}: {len(fir.targets)} targets at {fir.sample_rate:g} Hz")
    return CHECK_FAILED if comparison and not _agrees(comparison, earlier, within) else 0


def _earlier_output(path: str, fir: Filter, full_scale: float | None) -> Iterator[np.ndarray]:
    """Return the pressure in a file or a bag, aligned as in a .wav that this command writes."""
    recording = open_recording([path], Rig().changed({"source.topic": "pressure"}))
    first = next(recording.blocks())
    if first.audio.shape[1] != len(fir.targets) or not same_rate(
        first.sample_rate, fir.sample_rate
    ):
        raise SfrError(
            f"{path} has {first.audio.shape[1]} targets at {first.sample_rate:g} Hz, and the rig "
            f"has {len(fir.targets)} at {fir.sample_rate:g} Hz. Compare with this rig's own output."
        )
    if first.positions is None:
        return (block.audio * (full_scale or 1) for block in recording.blocks())
    return _shifted(_continuous(recording.blocks()), fir.horizon, len(fir.targets))


def _compared(parts: Iterable[np.ndarray], comparison: Comparison) -> Iterator[np.ndarray]:
    for part in parts:
        comparison.add(part)
        yield part


def _agrees(comparison: Comparison, earlier: str, within: float) -> bool:
    """Say how the two runs differ, and return whether that is within the bound."""
    (now, then), differences = comparison.lengths(), comparison.difference_db
    worst = int(np.argmax(differences))
    if now != then:
        failure = f"The output has {now} samples, and {earlier} has {then}."
    elif not differences[worst] <= within:
        failure = f"Target {worst} differs from {earlier} by {differences[worst]:.1f} dB."
        failure += f" The bound is {within:g} dB."
    else:
        print(f"The same as {earlier}, within {within:g} dB.")
        return True
    print(f"sfr: Failed. {failure}", file=sys.stderr)
    return False


def _estimates(conditioner: Conditioner, recording: Recording, replay: Replay) -> Iterator[Block]:
    """Yield what the nodes would publish, then warn about what was wrong with the input."""
    rig, pipeline = conditioner.rig, replay.pipeline
    breaks: Counter[str] = Counter()
    corrupt: set[int] = set()
    expected, unmodelled = None, False
    with progress(recording.seconds, "Reconstructing") as bar:
        for frame in conditioner.frames(checked_blocks(rig, recording)):
            if expected not in (None, frame.first_sample):
                breaks["gaps" if frame.first_sample > expected else "jumps back"] += 1
            expected = frame.end
            yield replay.process(frame)
            unmodelled = unmodelled or pipeline.is_unmodelled
            corrupt.update(pipeline.live.corrupt)
            bar.update(min(len(frame.audio) / frame.sample_rate, bar.total - bar.n))
    if expected is None:
        raise SfrError("The input holds no audio. Record it again.")
    replay.finish()
    for kind, count in breaks.items():
        LOG.warning("The input has %s: %d. The filter starts from silence after each.", kind, count)
    if unmodelled:
        LOG.warning(UNMODELLED)
    if corrupt:
        named = name_channels(corrupt, rig.channel_map)
        LOG.warning("Non-finite samples were taken as zero on %s.", named)
    _warn_of_channels(conditioner, replay)


def _warn_of_channels(conditioner: Conditioner, replay: Replay) -> None:
    sources = conditioner.rig.channel_map
    for finding in merged([*conditioner.clipping(), *replay.findings]):
        is_partly = finding.fault is Fault.SILENT and replay.pipeline.judge.overall is not None
        prefix = "For a part of the input: " * is_partly
        LOG.warning("%s%s", prefix, describe_finding(finding, sources))
    for seconds, failed in replay.changes[:_MAX_LISTED_CHANGES]:
        used = f"does without {name_channels(failed, sources)}" if failed else "uses every channel"
        LOG.warning("From %.1f s on, the filter %s.", seconds, used)
    if further := replay.changes[_MAX_LISTED_CHANGES:]:
        LOG.warning("The channels in use changed %d more times.", len(further))
    if text := conditioner.lost_sound():
        LOG.warning("%s", text)


def _as_pcm(parts: Iterable[np.ndarray], full_scale: float) -> Iterator[np.ndarray]:
    """Yield 16-bit samples, and then warn if any were clipped."""
    clipped, peak = 0, 0.0
    for part in parts:
        pcm, count = to_pcm(part, full_scale)
        clipped += count
        peak = max(peak, float(np.abs(part).max(initial=0)))
        yield pcm
    if clipped:
        text = "%d samples are clipped. The peak is %.3g Pa, so raise --full-scale above that."
        LOG.warning(text, clipped, peak)


def _continuous(blocks: Iterable[Block]) -> Iterator[np.ndarray]:
    """Yield the audio with silence for each gap, so that it stays aligned with the input."""
    expected = None
    for block in blocks:
        gap = 0 if expected is None else block.first_sample - expected
        if gap > _LONGEST_GAP_SECONDS * block.sample_rate:
            raise SfrError("The input has a gap of over an hour. Write a bag, which keeps gaps.")
        for start in range(0, gap, 4096):
            yield np.zeros((min(4096, gap - start), block.audio.shape[1]), np.float32)
        yield block.audio
        expected = block.end


def _shifted(parts: Iterable[np.ndarray], horizon: int, channels: int) -> Iterator[np.ndarray]:
    """Move each sample to the time that it estimates, and keep the length."""
    held, skip = np.zeros((abs(horizon), channels), np.float32), max(-horizon, 0)
    for part in parts:
        if horizon > 0:
            joined = np.concatenate([held, part])
            part, held = joined[: len(part)], joined[len(part) :]
        yield part[skip:]
        skip = max(skip - len(part), 0)
    if horizon < 0:
        yield held[skip:]
