"""The gain at each pose, which the guard needs in order to hear a fault."""

import numpy as np
import pytest

from sfr_ros.anc.design import guarded_faults
from sfr_ros.anc.design.pose_gains import CheckedPose, fit_gains
from sfr_ros.anc.design.scenarios import Harm


def unheard_below_a_half(gain):
    """It is safe at any gain if the guard ends it, and else at a gain of 0.1."""
    return Harm(np.zeros(1), np.ones(1), np.array([100 if gain >= 0.5 else 0.01]))


@pytest.mark.parametrize(("neighbours_gain", "expected"), [(0.8, 0.8), (0.4, 0.1)])
def test_a_gain_that_another_pose_lowers_is_checked_again(neighbours_gain, expected):
    constant = np.ones(1)
    poses = [
        CheckedPose(constant, 1.0, [unheard_below_a_half]),
        CheckedPose(constant, neighbours_gain),
    ]
    assert fit_gains(poses, 2) == pytest.approx([expected])


def test_the_guard_is_slower_at_a_low_gain_and_deaf_at_a_lower_one():
    guard = guarded_faults.Guard(np.ones((1, 1, 1)), np.zeros(1), 1.0, 0.002, 0.0)
    unplugged = guarded_faults.Readings(np.ones((1, 1, 1)), np.ones(1))
    full, low, lower = (unplugged.seconds(guard, gain).item() for gain in (1, 0.3, 0.2))
    assert 0.02 < full < 0.04 < low < 0.1
    assert lower > 1
