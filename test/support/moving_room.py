"""The compiled room with a head that moves to and fro, and a tracker that publishes its poses."""

import threading

import numpy as np
from compiled_loop import POSE_STEP
from compiled_room import LAGS, LEVEL, POSE_FRAMES, CompiledRoom, looped
from geometry_msgs.msg import Point, Pose, PoseArray
from moving_sweep import moving_noise, moving_paths

from sfr_ros.sources.simulated.moving_head import MovingSimulation

TRACKER_DELAY = 0.033


class MovingRoom(CompiledRoom):
    """The head follows the first ``seconds`` of a table, and then goes back the same way.

    ``tracker`` makes the published poses from the true ones. With None, none are published.
    ``send`` publishes them.
    """

    def __init__(self, ros, folder, rig, table, seconds, deadline, lags=LAGS):
        rows = np.loadtxt(table, delimiter=",", skiprows=2)
        rows[:, 0] -= rows[0, 0]
        half = round(seconds * 8000 / POSE_STEP) * POSE_STEP / 8000
        times = np.linspace(0, half, round(60 * half))
        rows = np.column_stack([np.interp(times, rows[:, 0], column) for column in rows.T])
        np.savetxt(folder / "head.csv", rows)
        self._rig = rig.changed({"simulation.head": str(folder / "head.csv")})
        self._simulation, count = MovingSimulation(self._rig), round(2 * half * 8000)
        home, changes = moving_paths(self._simulation, self._rig, range(count // POSE_STEP))
        paths = np.repeat(home[None, :lags], 1 + len(changes), axis=0)
        paths[1:, : changes.shape[1]] += changes
        noise = LEVEL * looped(moving_noise(self._simulation, self._rig, 0, count + 400), count)
        super().__init__(ros, folder, 16000, [(paths, noise)], deadline, lags)
        self.tracker = lambda targets: targets
        self.send = self._send_poses
        self._publisher = ros.node.create_publisher(PoseArray, "targets", 1)
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._track)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *failure):
        self._ended.set()
        self._thread.join()

    def start_nodes(self):
        self.state[POSE_FRAMES] = self.factor * POSE_STEP
        return super().start_nodes()

    def quieter_over_a_turn(self):
        return self.quieter(self.now + 0.5, self.now + 0.5 + self.noise_seconds)

    def _track(self):
        while not self._ended.wait(1 / 60):
            if tracker := self.tracker:
                true = self._simulation.targets_at(8000 * (self.now - TRACKER_DELAY), None)
                self.send(tracker(true))

    def _send_poses(self, targets):
        poses = [Pose(position=Point(x=x, y=y, z=z)) for x, y, z in targets.tolist()]
        self._publisher.publish(PoseArray(poses=poses))
