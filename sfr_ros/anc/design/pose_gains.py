"""The gain at each pose, which makes up for what the polynomial of the taps misses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.pose_fit import gain_envelope
from sfr_ros.anc.design.scenarios import Harm

#: A gain counts as safe if it is within this share of one that is.
_NEAR_ENOUGH = 0.98


class CheckedPose(NamedTuple):
    """What bounds the gain at one pose.

    Attributes:
        terms: (J,), of the pose.
        most: the gain that keeps the limits in which the guard has no part.
        faults: the harm of each kind of loudspeaker's fault, given the gain that the guard has.
    """

    terms: np.ndarray
    most: float
    faults: Sequence[Callable[[float], Harm]] = ()

    def guarded_gain(self, gain: float) -> float:
        """Return this gain, or the next lower one at which the guard ends each fault in time."""
        while True:
            safe = min([gain, *(float(each(gain).safe_gains.min()) for each in self.faults)])
            if safe >= _NEAR_ENOUGH * gain:
                return gain
            gain = safe


def fit_gains(poses: Sequence[CheckedPose], inner: int) -> np.ndarray:
    """Return the polynomial of the gain. It keeps near 1 at the first ``inner`` poses, if it can.

    A low gain is not safe for being low, since the guard then hears less of a fault. So each gain
    that the polynomial gives is checked in turn.
    """
    terms = np.array([pose.terms for pose in poses])
    most = np.array([pose.guarded_gain(pose.most) for pose in poses])
    while True:
        polynomial = gain_envelope(terms, most, inner)
        played = np.clip(terms @ polynomial, 0, np.minimum(most, 1))
        guarded = np.array(
            [pose.guarded_gain(gain) for pose, gain in zip(poses, played, strict=True)]
        )
        if np.array_equal(guarded, played):
            return polynomial
        most = np.where(guarded < played, guarded, most)
