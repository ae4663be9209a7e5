"""What ``sfr evaluate`` says of a run in which the loudspeakers played."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sfr_ros.anc.attenuation import compare_spectra, describe_attenuation
from sfr_ros.anc.design.recorded_run import LEAST_SECONDS, judge_run, played_span
from sfr_ros.cli.inputs import LOG
from sfr_ros.cli.plots.attenuation import plot_run
from sfr_ros.estimator.filter import Filter
from sfr_ros.sources.recorded.recordings import BagAudio, Recording
from sfr_ros.streaming.tracker import find_fault
from sfr_ros.util.block import Block

#: A moving head is followed in stretches of this many seconds, and in this many at most.
_POSE_SECONDS = 0.1
_MOST_POSES = 300
#: Targets that stay within this many metres of the rig's have kept still.
_STILL_METRES = 0.002
_HOW = {
    "estimated": "estimated from the array and the paths, with no microphone there",
    "measured": "measured by a microphone there, against its sound less the loudspeakers'",
}


def judge_attenuation(
    fir: Filter,
    frames: Block,
    recording: Recording,
    failed: list[int],
    truth: np.ndarray | None,
    plot: str | None,
) -> dict[str, Any]:
    """Return the report's values, and draw the run. There are none unless it played long enough."""
    rate = fir.sample_rate
    span = played_span(frames.split()[1], rate)
    if span is None:
        LOG.warning(
            "The loudspeakers play for under %g s, so there is no attenuation to give. If they "
            "start later, raise --seconds.",
            LEAST_SECONDS,
        )
        return {}
    played = frames.part(span.start, span.stop)
    working = [m for m in range(len(fir.microphones)) if m not in failed]
    poses = [] if fir.acoustics.measured else _poses(fir, played, recording)
    run = judge_run(fir, played, working, poses, None if truth is None else truth[span])
    sources = np.where(run.is_measured, "measured", "estimated").tolist()
    if plot:
        title = f"{' and '.join(sorted(set(sources))).capitalize()} at the targets"
        plot_run(plot, title, run.frequencies, run.spectra, run.levels, fir.band)
    db, dba = compare_spectra(run.frequencies, *run.spectra, fir.band)
    return {
        "attenuation_db": db.tolist(),
        "attenuation_dba": dba.tolist(),
        "attenuation_source": sources,
        "played_seconds": [span.start / rate, span.stop / rate],
        "followed_poses": bool(poses),
    }


def describe_run(report: dict[str, Any], fir: Filter) -> Iterator[str]:
    """Yield the same as lines."""
    head = "the poses in the bag" if report["followed_poses"] else "targets that kept still"
    start, stop = report["played_seconds"]
    yield f"Attenuation from {start:.1f} to {stop:.1f} s, for {head}:"
    figures = (report[f"attenuation_{name}"] for name in ("db", "dba", "source"))
    for target, (db, dba, source) in enumerate(zip(*figures, strict=True)):
        text = describe_attenuation([db], [dba], fir.band, fir.sample_rate)
        yield f"  target {target}: {text}, {_HOW[source]}"
    yield ""


def _poses(fir: Filter, played: Block, recording: Recording) -> list[np.ndarray]:
    """Return where the targets were in equal stretches, or nothing if they kept still."""
    end = played.time_of(played.end)
    recorded = recording.poses(end) if isinstance(recording, BagAudio) else []
    if other := {pose.frame_id for pose in recorded} - {"", played.frame_id}:
        LOG.warning(
            "The poses are in the frame '%s', not the array's, and are not used.", min(other)
        )
        return []
    good = [
        pose
        for pose in recorded
        if pose.targets.shape == fir.targets.shape and not find_fault(pose.targets, fir.targets, 0)
    ]
    if all(np.abs(pose.targets - fir.targets).max() <= _STILL_METRES for pose in good):
        return []
    count = min(round(len(played.audio) / played.sample_rate / _POSE_SECONDS), _MOST_POSES)
    middles = (np.arange(count) + 0.5) / count * (end - played.stamp)
    latest = np.searchsorted([pose.stamp - played.stamp for pose in good], middles) - 1
    return [good[index].targets if index >= 0 else fir.targets for index in latest]
