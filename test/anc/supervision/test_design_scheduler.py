"""A broadband controller that follows the noise, in a closed loop with no ROS."""

import numpy as np
import pytest
from bodies import EARS, HEADREST
from broadband import STEP, headrest, quieter
from headrest import SPEAKERS, measured
from real_sound import machine

import sfr_ros
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.formats.controller_file import decode_controller
from sfr_ros.anc.supervision.design_scheduler import DesignScheduler, Wanted
from sfr_ros.anc.supervision.jobs import Jobs
from sfr_ros.estimator.convolution.stream import dense_stream
from sfr_ros.util.block import Block
from sfr_ros.util.poses import parse_motion

pytest.importorskip("rir_generator")
#: As often as the node judges the quiet.
JUDGED_EVERY = 333 * STEP


class AtOnce:
    """A worker whose jobs take no time."""

    def submit(self, name, arguments, done, urgent=False):
        done(getattr(Jobs(), name)(*arguments), None)


class Slow:
    """A worker whose jobs take this many ticks. One that waits gives way to the next."""

    def __init__(self, ticks):
        self.ticks, self.left, self.running, self.waiting = ticks, 0, None, None

    def submit(self, name, arguments, done, urgent=False):
        self.waiting = name, arguments, done

    def tick(self):
        self.left -= 1
        if self.running and self.left <= 0:
            job, self.running = self.running, None
            AtOnce().submit(*job)
        if self.waiting and not self.running:
            self.running, self.waiting, self.left = self.waiting, None, self.ticks


def secondary_paths(setup):
    paths = measured(setup.paths[:, :9])
    fir = sfr_ros.design(HEADREST, EARS, body="head", loudspeakers=SPEAKERS, paths=paths[:, :8])
    return SecondaryPaths(fir, paths[:, 8:], (0.0, 0.0))


def follow(setup, noise):
    """Return the sound at the ears, and the reason for any silence at each time in seconds."""
    wanted = Wanted(secondary_paths(setup), 256, 0.5, parse_motion((0, 0)))
    streams, reasons = [], {}
    designs = DesignScheduler(
        AtOnce(), AtOnce(), lambda plan: streams.append(decode_controller(plan.content).stream())
    )
    room, sound = dense_stream(setup.paths[STEP:]), noise.copy()
    drive = np.zeros((STEP, 2))
    for n in range(0, len(sound) - STEP, STEP):
        now = sound[n : n + STEP]
        now += room.process(drive)
        drive = streams[-1].process(now[:, :8], now[:, 8:9]) if designs.plan else 0 * drive
        frame = np.hstack([now[:, :8], drive, now[:, 8:9]])
        designs.recent.add(Block(frame, 8000, n, loudspeakers=2, upstream=1))
        if n % JUDGED_EVERY == 0:
            designs.judge(n / 8000, sounding=drive.any(), paused=not drive.any())
            designs.review(wanted, n / 8000)
            reasons[n / 8000] = designs.reason
    return sound[:, 9:], reasons


@pytest.mark.timeout(300)
def test_a_controller_that_harms_after_the_machine_has_moved_is_muted_and_replaced():
    here, there = headrest(3), headrest(5)
    first = here.play(np.r_[machine(0), machine(1)])[:48000]
    second = there.play(np.r_[machine(2), machine(3)])[:64000]
    noise = np.vstack([first, second])
    ears, reasons = follow(here, noise)

    def quiet(start, stop):
        span = slice(round(8000 * start), round(8000 * stop))
        return quieter(ears[span], noise[span, 9:])

    assert quiet(4.5, 6) > 12
    assert min(quiet(start, start + 1) for start in np.arange(5, 9, 0.25)) > -1
    assert quiet(12, 14) > 12


def first_plans(count, seconds, moves_from):
    """Run a slow planner until it has given these plans. The range is wanted from that second."""
    setup = headrest(3)
    noise = setup.play(np.concatenate([machine(seed) for seed in range(seconds // 4 + 1)]))
    still = Wanted(secondary_paths(setup), 64, 0.5, parse_motion((0, 0)))
    # Another limit has the noise learned again at once.
    moving = still._replace(limit=0.4, movement=parse_motion((0.05, 45)))
    planner, plans = Slow(6), []
    designs = DesignScheduler(AtOnce(), planner, plans.append)
    for second in range(seconds):
        now = noise[8000 * second : 8000 * (second + 1)]
        frame = np.hstack([now[:, :8], np.zeros((8000, 2)), now[:, 8:9]])
        designs.recent.add(Block(frame, 8000, 8000 * second, loudspeakers=2, upstream=1))
        designs.review(moving if second >= moves_from else still, second + 1.0)
        planner.tick()
        if len(plans) == count:
            break
    return designs, plans


def test_an_interim_controller_that_is_slower_than_learning_still_plays():
    designs, _ = first_plans(1, 15, moves_from=0)
    assert designs.awaits_range


def test_a_controller_for_a_still_head_does_not_stand_in_for_the_range():
    designs, plans = first_plans(2, 27, moves_from=8)
    assert (len(plans), designs.awaits_range) == (2, True)


def test_learning_goes_on_after_a_range_is_outdated_and_then_learning_fails_once():
    class FailingOnce(AtOnce):
        calls = 0

        def submit(self, job, arguments, done, urgent=False):
            self.calls += 1
            done(None, "A fault.") if self.calls == 3 else super().submit(job, arguments, done)

    class NeverRanging(AtOnce):
        ranges = 0

        def submit(self, job, arguments, done, urgent=False):
            self.ranges += job == "plan"
            if job != "plan":
                super().submit(job, arguments, done)

    setup, learner, planner = headrest(3), FailingOnce(), NeverRanging()
    noise = setup.play(np.concatenate([machine(seed) for seed in range(5)]))
    wanted = Wanted(secondary_paths(setup), 32, 0.5, parse_motion((0.05, 45)))
    designs = DesignScheduler(learner, planner, lambda _: None)
    for second in range(18):
        now = noise[8000 * second : 8000 * (second + 1)]
        frame = np.hstack([now[:, :8], np.zeros((8000, 2)), now[:, 8:9]])
        frame[:, 2] *= not planner.ranges
        designs.recent.add(Block(frame, 8000, 8000 * second, loudspeakers=2, upstream=1))
        designs.review(wanted, second + 1.0)
    assert (learner.calls > 3, designs.plan is not None) == (True, True)
