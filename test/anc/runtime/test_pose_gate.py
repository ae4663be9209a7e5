import numpy as np
import pytest
from bodies import EARS
from helpers import DATA, needs_data

from sfr_ros.anc.runtime.pose_gate import PoseGate

STEP = 133
GLIDE = [EARS + (0.001 * n, 0, 0) for n in range(60)]
FAR = np.array([0, 0.1, 0])


def doubts(poses, step=STEP):
    gate, found = PoseGate(8000), []
    for index, pose in enumerate(poses):
        gate.hear(pose, index * step)
        found.append(gate.doubt(index * step))
        assert gate.passed(index * step) is None or not (found[-1] or pose is None)
    return found


def test_a_stream_that_repeats_is_frozen_until_its_pose_changes():
    found = doubts([*GLIDE, *[GLIDE[-1]] * 30, EARS, *[EARS] * 30])
    assert not any(found[:75])
    assert all("repeats" in each for each in found[75:90])
    assert [bool(each) for each in found[90:]] == [False] * 16 + [True] * 15


def test_a_tracker_that_is_stuck_from_the_start_is_frozen():
    assert [bool(each) for each in doubts([EARS] * 30)] == [False] * 16 + [True] * 14


@pytest.mark.parametrize("jitter", [1e-5, 0.002])
def test_a_tracker_that_only_jitters_is_doubted_until_it_moves(jitter):
    lying = EARS + np.random.default_rng(0).normal(0, jitter, (1200, 2, 3))
    found = doubts([*lying, *GLIDE])
    assert not any(found[:120])
    assert all("has not moved" in each for each in found[180:1200])
    assert not any(found[1220:])


def test_a_dropout_does_not_restore_trust_in_a_tracker_that_only_jitters():
    lying = EARS + np.random.default_rng(0).normal(0, 0.001, (200, 2, 3))
    assert all(doubts([*lying, *[None] * 30, *lying])[240:])


def test_a_pose_that_is_given_once_holds_for_a_quarter_of_a_second():
    gate = PoseGate(8000)
    for second in range(0, 200, 10):
        pose = EARS + FAR * (second % 20 == 0)
        gate.hear(pose, 8000 * second)
        assert gate.passed(8000 * second + 1999) is pose
        assert gate.passed(8000 * second + 2000) is None


@pytest.mark.parametrize("gap", [[], [None] * 3])
def test_a_jump_is_doubted_until_it_is_undone_wherever_the_head_has_gone(gap):
    found = doubts([*GLIDE[:10], *gap, *(GLIDE[10:55] + FAR), *GLIDE[55:]])[len(gap) :]
    assert ["jumped" in each for each in found] == [False] * 10 + [True] * 45 + [False] * 5


def test_a_jump_is_forgotten_when_the_head_comes_back_or_the_tracker_pauses():
    jumped = [*GLIDE[:10], GLIDE[10] + FAR]
    assert doubts(jumped)[-1]
    assert not doubts([*jumped, *(GLIDE[10] + np.linspace(FAR, 0 * FAR, 20)[:, None])])[-1]
    assert not doubts([*jumped, *[None] * 20, GLIDE[11] + FAR])[-1]


@needs_data
@pytest.mark.parametrize("name", ["calm", "lively"])
@pytest.mark.parametrize("every", [1, 2, 6])
def test_real_movement_is_never_doubted_even_with_jitter(name, every):
    table = np.loadtxt(DATA / "head_motion" / f"{name}.csv", delimiter=",", skiprows=1)
    poses = table[::every, 1:].reshape(-1, 2, 3)
    jitter = 0.003 * np.random.default_rng(0).standard_normal(poses.shape)
    assert not any(doubts(poses, every * STEP) + doubts(poses + jitter, every * STEP))
    gate, is_followed = PoseGate(8000), []
    for index, pose in enumerate(poses + jitter):
        gate.hear(pose, index * every * STEP)
        is_followed.append(gate.passed(index * every * STEP) is not None)
    assert np.mean(is_followed) > 0.98


def test_a_resting_tracker_is_not_followed_after_half_a_second_and_nothing_is_said_yet():
    gate, lying = PoseGate(8000), EARS + np.random.default_rng(0).normal(0, 0.001, (45, 2, 3))
    followed = []
    for index, pose in enumerate(lying):
        gate.hear(pose, index * STEP)
        followed.append(gate.passed(index * STEP) is not None)
    assert followed == [True] * 31 + [False] * 14
    assert not gate.doubt(44 * STEP)
