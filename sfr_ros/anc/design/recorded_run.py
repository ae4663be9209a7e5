"""The attenuation of a run in which the loudspeakers played, from its sensors and its drive."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.attenuation import levels_over_time, power_spectra
from sfr_ros.anc.design.estimate import estimate_noise
from sfr_ros.anc.design.pose_model import PoseModel
from sfr_ros.anc.design.secondary_paths import SecondaryPaths, run_sounds, run_spectra
from sfr_ros.estimator.filter import Filter
from sfr_ros.util.block import Block
from sfr_ros.util.fft import in_band

#: The drive is judged in pieces of this many seconds. It plays in one with this share of its usual
#: power, which the quiet probe before it has not.
_PIECE_SECONDS = 0.1
_PLAYING = 0.1
#: It has faded in after this many seconds, and must then play for this many.
_FADE_SECONDS = 0.3
LEAST_SECONDS = 1.0


class Run(NamedTuple):
    """The sound at P targets, with no control and with.

    Attributes:
        frequencies: (F,).
        spectra: the two (F, P) powers.
        levels: the two (T, P) powers within the band, over time.
        is_measured: (P,), whether a microphone stood at that target.
    """

    frequencies: np.ndarray
    spectra: tuple[np.ndarray, np.ndarray]
    levels: tuple[np.ndarray, np.ndarray]
    is_measured: np.ndarray


def played_span(drive: np.ndarray, sample_rate: float) -> slice | None:
    """Return the samples from just after the drive began until it ended, if those are enough."""
    size = max(round(_PIECE_SECONDS * sample_rate), 1)
    count = len(drive) // size
    power = drive[: count * size].astype(float).reshape(count, size, drive.shape[1]).var(axis=1)
    power = power.sum(axis=1)
    playing = np.flatnonzero(power * power.sum() > _PLAYING * np.sum(power**2))
    if not len(playing):
        return None
    span = slice(playing[0] * size + round(_FADE_SECONDS * sample_rate), (playing[-1] + 1) * size)
    return span if span.stop - span.start >= LEAST_SECONDS * sample_rate else None


def judge_run(
    fir: Filter,
    frames: Block,
    working: list[int],
    poses: list[np.ndarray],
    truth: np.ndarray | None,
) -> Run:
    """Take the loudspeakers' sound out, to find what the targets would have heard without it.

    Each of the ``poses`` holds for an equal stretch. ``truth`` is the (N, P) sound at the targets,
    if microphones stood there.
    """
    rate, count = fir.sample_rate, frames.loudspeakers
    paths = SecondaryPaths(fir, np.zeros((1, 0, count)), (0.0,) * count)
    estimate = estimate_noise(fir, paths.noise(frames), working)
    states = [(paths, estimate)]
    if poses:
        pose_model = PoseModel(fir)
        moved = [pose_model.filter_at(pose_model.nearest_clear(pose)) for pose in poses]
        states = [(paths._replace(filter=each), estimate.moved(each)) for each in moved]
    sounds = run_sounds(states, frames)
    if truth is not None:
        after = truth[sounds.first :][: len(sounds.added)]
        both = after - sounds.added, after
        (frequencies, loud), (_, quiet) = (power_spectra(each, rate) for each in both)
        first, second = (levels_over_time(each, rate, fir.band) for each in both)
        return Run(frequencies, (loud, quiet), (first, second), np.ones(truth.shape[1], bool))
    error = np.mean([each.error for _, each in states], axis=0)
    frequencies, loud, quiet = run_spectra(fir, estimate._replace(model_error=error), sounds)
    first, second = (
        levels_over_time(each, rate, fir.band)
        for each in (sounds.noise, sounds.noise + sounds.added)
    )
    # What the estimate misses is as loud with control as without.
    missed = first * (
        loud[in_band(frequencies, fir.band)].sum(axis=0) / first.mean(axis=0) - 1
    ).clip(0)
    is_measured = np.isin(np.arange(len(fir.targets)), list(estimate.standing))
    return Run(frequencies, (loud, quiet), (first + missed, second + missed), is_measured)
