"""When the channels began to disagree."""

import numpy as np

from sfr_ros.quality.channels.disagreement import FieldBound

#: A recording is followed in at most this many stretches, each of at least this many frames.
_MAX_STRETCHES = 32
_MIN_FRAMES_PER_STRETCH = 2
#: Either side of a change must span this many stretches.
_MIN_STRETCHES_PER_SIDE = 4
#: The disagreement has changed if one side has this many times the other's.
_MIN_STEP = 8.0


def disagreeing_part(frames: np.ndarray, bound: FieldBound) -> slice:
    """Return the (F, M, T) frames before or after a step in the disagreement, or else all."""
    starts = _stretch_starts(frames)
    heard = _cumulative(np.abs(frames) ** 2, starts)
    left = _cumulative(np.abs(bound.residuals.astype(np.float32) @ frames) ** 2, starts)
    best, part = 0.0, slice(0, None)
    for split in range(_MIN_STRETCHES_PER_SIDE, len(starts) - _MIN_STRETCHES_PER_SIDE + 1):
        sides = (heard[split], left[split]), (heard[-1] - heard[split], left[-1] - left[split])
        shares = np.array([bound.of_powers(*side).share for side in sides])
        powers = np.array([side[0].sum() for side in sides])
        # The split of a two-level least-squares fit, in which each side counts by its sound.
        explained = np.ptp(np.sqrt(shares)) ** 2 * powers.prod()
        # In a pause the share is high, but the power that disagrees is no higher than before.
        excess = shares * powers / (split, len(starts) - split)
        worse, better = np.argsort(-shares)
        is_step = all(each[worse] > _MIN_STEP * each[better] for each in (shares, excess))
        if is_step and explained > best:
            best = explained
            part = slice(starts[split], None) if worse else slice(0, starts[split])
    return part


def _stretch_starts(frames: np.ndarray) -> np.ndarray:
    count = frames.shape[2]
    return np.arange(0, count, max(-(-count // _MAX_STRETCHES), _MIN_FRAMES_PER_STRETCH))


def _cumulative(power: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the (stretches + 1, F, M) power before each stretch, and then all of it."""
    by_stretch = np.moveaxis(np.add.reduceat(power, starts, axis=2, dtype=float), 2, 0)
    return np.cumsum([np.zeros(power.shape[:2]), *by_stretch], axis=0)
