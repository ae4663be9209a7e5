import numpy as np
import pytest
from bodies import EARS

from sfr_ros.streaming.tracker import TrackerMonitor, find_fault


@pytest.mark.parametrize(
    ("points", "age", "words"),
    [
        (0 * EARS, 0, "all zeros"),
        (EARS[:0], 0, "no poses"),
        (np.nan * EARS, 0, "not finite"),
        (100 * (EARS + 0.02), 0, "centimetres"),
        (1000 * EARS, 0, "millimetres"),
        (EARS, 60, "60 s old"),
        (EARS, -5, "in the future"),
    ],
)
def test_each_fault_is_named(points, age, words):
    assert words in find_fault(points, EARS, age)


def test_poses_that_may_be_meant_are_taken():
    for points in (EARS + 3, 10 * EARS, np.zeros((1, 3)), np.vstack([EARS, 20 + EARS])):
        assert not find_fault(points, EARS, 0.5)


@pytest.mark.parametrize(("gap", "patience"), [(1 / 60, 0.25), (0.5, 1.5)])
def test_a_stream_must_go_on_and_a_lone_pose_holds(gap, patience):
    monitor = TrackerMonitor()
    monitor.hear("", 0)
    assert not monitor.is_lost(100)
    for now in 100 + gap * np.arange(10):
        monitor.hear("", now)
    assert not monitor.describe(now + 0.9 * patience)
    assert monitor.describe(now + 1.1 * patience) == "The tracker has stopped."
    monitor.hear("", 200)
    monitor.hear("Occluded.", 200.1)
    assert (monitor.is_lost(200.1), monitor.is_lost(200.3)) == (False, True)
