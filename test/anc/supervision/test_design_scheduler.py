"""A controller that follows the noise, in a closed loop with a made-up clock and no ROS."""

import numpy as np
import pytest
from broadband import headrest, intruder, quieter
from headrest import fan
from real_sound import machine
from supervised_loop import SupervisedLoop, TimedWorker, wanted_for

from sfr_ros.anc.supervision.design_scheduler import DesignScheduler
from sfr_ros.anc.supervision.policy import POLICY
from sfr_ros.util.block import Block
from sfr_ros.util.poses import parse_motion

pytestmark = pytest.mark.timeout(300)


def quiet(ears, noise, start, stop):
    span = slice(round(8000 * start), round(8000 * stop))
    return quieter(ears[span], noise[span, -2:])


def test_a_controller_that_harms_after_the_machine_has_moved_is_muted_and_replaced():
    here, there = headrest(3), headrest(5)
    first = here.play(np.r_[machine(0), machine(1)])[:57600]
    second = there.play(np.r_[machine(2), machine(3)])[:62400]
    noise = np.vstack([first, second])
    ears = SupervisedLoop(wanted_for(here)).run(here.paths, noise)
    assert quiet(ears, noise, 5.5, 7) > 12
    assert min(quiet(ears, noise, start, start + 1) for start in np.arange(6, 11, 0.25)) > -1
    assert quiet(ears, noise, 13.5, 15) > 12


def test_a_fan_that_drifts_stays_cancelled_at_a_round_trip_of_16_ms():
    setup = headrest(0, upstream=0)
    loop, late = SupervisedLoop(wanted_for(setup, late=112)), setup.later(112)
    noise = late.play(fan(18, drift=0.001))
    assert quiet(loop.run(late.paths, noise), noise, 12, 18) > 12
    assert "solve_again" in loop.planner.names


def test_a_passing_tone_is_not_learned_by_solving_again():
    setup = headrest(0, upstream=0)
    eager = POLICY._replace(solving_again_db=-np.inf, longest_rest_seconds=0)
    loop, noise = SupervisedLoop(wanted_for(setup), eager), setup.play(fan(15))
    time = np.arange(len(noise)) / 8000
    noise += intruder(setup, np.sin(2 * np.pi * 290 * time) * (abs(time - 10.5) < 0.5), 0.5)
    loop.run(setup.paths, noise)
    assert loop.planner.names.count("solve_again") > 3
    assert [when for when, _ in loop.plans if when > 10] == []


def feed(designs, workers, wanted_at, seconds, is_done, dead_from=lambda: False):
    """Give it a second of silent loudspeakers at each tick."""
    noise = headrest(3).play(np.concatenate([machine(seed) for seed in range(seconds // 4 + 1)]))
    for second in range(seconds):
        now = noise[8000 * second : 8000 * (second + 1)]
        frame = np.hstack([now[:, :8], np.zeros((8000, 2)), now[:, 8:9]])
        frame[:, 2] *= not dead_from()
        designs.recent.add(Block(frame, 8000, 8000 * second, loudspeakers=2, upstream=1))
        designs.review(wanted_at(second), second + 1.0)
        for worker in workers:
            worker.tick()
        if is_done():
            return


def test_a_stand_in_that_is_slower_than_learning_still_plays():
    workers, plans = (TimedWorker(1), TimedWorker(6)), []
    designs, wanted = DesignScheduler(*workers, plans.append), wanted_for(headrest(3), 64)
    moving = wanted._replace(movement=parse_motion((0.05, 45)))
    feed(designs, workers, lambda _: moving, 15, lambda: plans)
    assert designs.awaits_range


def test_learning_goes_on_after_a_range_is_outdated_and_then_learning_fails_once():
    class FailingOnce(TimedWorker):
        def answer(self, name, arguments):
            return (None, "A fault.") if len(self.names) == 3 else super().answer(name, arguments)

    class NeverRanging(TimedWorker):
        def submit(self, name, arguments, done, urgent=False):
            self.names.append(name) if name == "plan" else super().submit(name, arguments, done)

    learner, planner = workers = FailingOnce(1), NeverRanging(1)
    designs, wanted = DesignScheduler(*workers, lambda _: None), wanted_for(headrest(3), 32)
    moving = wanted._replace(movement=parse_motion((0.05, 45)))

    def has_recovered():
        return len(learner.names) > 3 and designs.plan is not None

    feed(designs, workers, lambda _: moving, 27, has_recovered, lambda: "plan" in planner.names)
    assert has_recovered()
