"""What the nodes do for a controller, in a closed loop with a made-up clock and no ROS."""

import numpy as np
from bodies import EARS, HEADREST
from broadband import STEP
from headrest import SPEAKERS, measured

import sfr_ros
from sfr_ros.anc.design.noise_model import Wanted
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import FOR_EVER, Program, Setup, Wiring
from sfr_ros.anc.supervision.design_scheduler import DesignScheduler
from sfr_ros.anc.supervision.jobs import Jobs
from sfr_ros.anc.supervision.policy import POLICY
from sfr_ros.estimator.convolution.stream import dense_stream
from sfr_ros.util.block import Block
from sfr_ros.util.poses import parse_motion

#: The node reviews and judges about this many samples apart.
_REVIEWED_EVERY, _JUDGED_EVERY = 133 * STEP, 333 * STEP


class TimedWorker:
    """Each job takes this many ticks. One that waits gives way to the next."""

    def __init__(self, ticks):
        self.names, self._jobs = [], Jobs()
        self._ticks, self._left, self._running, self._waiting = ticks, 0, None, None

    def submit(self, name, arguments, done, urgent=False):
        if name != "ready":
            self.names.append(name)
            self._waiting = name, arguments, done

    def tick(self):
        self._left -= 1
        if self._running and self._left <= 0:
            (name, arguments, done), self._running = self._running, None
            done(*self.answer(name, arguments))
        if self._waiting and not self._running:
            self._running, self._waiting, self._left = self._waiting, None, self._ticks

    def answer(self, name, arguments):
        return getattr(self._jobs, name)(*arguments), None


def wanted_for(setup, window=256, motion=(0, 0), late=0):
    """For the headrest, with paths that were measured before they became this much later."""
    paths = np.pad(measured(setup.paths[:, : setup.sensors]), ((late, 0), (0, 0), (0, 0)))
    fir = sfr_ros.design(HEADREST, EARS, body="head", loudspeakers=SPEAKERS, paths=paths[:, :8])
    return Wanted(SecondaryPaths(fir, paths[:, 8:], (0.0, 0.0)), window, 0.5, parse_motion(motion))


class SupervisedLoop:
    """A job takes 0.6 s. Each ``run`` goes on where the last one ended."""

    def __init__(self, wanted, policy=POLICY):
        self.wanted, self.plans, self.position = wanted, [], 0
        self.learner, self.planner = TimedWorker(3), TimedWorker(3)
        self.designs = DesignScheduler(self.learner, self.planner, self._offer, policy)
        _, self._sensors, speakers = wanted.paths.to_sensors.shape
        self._microphones = len(wanted.paths.filter.microphones)
        sizes = self._sensors, speakers
        self.engine = Engine(Setup(*sizes, *sizes, 8000, 1, wanted.paths.filter.band[1]))
        self._drive, self._warming = np.zeros((2400, speakers), "f4"), 0.0
        self._frames = []

    def run(self, paths, noise, gains=1):
        """Return the sound at the ears, for these true paths, this noise and the sensors' gains."""
        room, sound = dense_stream(paths[STEP:]), noise.copy()
        room.process(self._drive[:-STEP])
        drives = [self._drive[:-STEP], self._drive[-STEP:]]
        for n in range(0, len(sound), STEP):
            now = sound[n : n + STEP]
            now += room.process(drives[-1])
            heard = gains * now[:, : self._sensors]
            drives.append(self.engine.run(heard))
            array, upstream = heard[:, : self._microphones], heard[:, self._microphones :]
            self._frames.append(np.hstack([array, drives[-1], upstream]))
            self.position += STEP
            if self.position % _REVIEWED_EVERY == 0 or self.position % _JUDGED_EVERY == 0:
                self._supervise()
        self._drive = np.vstack(drives)[-len(self._drive) :]
        return sound[:, self._sensors :]

    def _supervise(self):
        designs, seconds, audio = self.designs, self.position / 8000, np.vstack(self._frames)
        kind = {"loudspeakers": self._drive.shape[1], "upstream": self._sensors - self._microphones}
        designs.recent.add(Block(audio, 8000, self.position - len(audio), **kind))
        self._frames = []
        if self.position % _JUDGED_EVERY == 0:
            sounding = bool(self.engine.status().sounding)
            designs.judge(seconds, sounding, paused=not sounding)
        else:
            self.learner.tick(), self.planner.tick()
            designs.review(self.wanted, seconds)
        if designs.watch.warming != self._warming:
            self._warming = designs.watch.warming
            self.engine.warm(self._warming)
        self.engine.permit(FOR_EVER if designs.plan else 0, self.wanted.limit)

    def _offer(self, plan):
        self.plans.append((self.position / 8000, plan))
        self.engine.offer(Program(plan.loop, Wiring.in_order(self._sensors), air=plan.warming))
