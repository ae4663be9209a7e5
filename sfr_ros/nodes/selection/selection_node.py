"""The ``selection`` node: owns the geometry, and publishes a filter whenever it must change."""

import contextlib
import hashlib
import math
import time
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import UInt8MultiArray
from std_srvs.srv import Trigger

from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.problem import Problem
from sfr_ros.formats.messages.clouds import CloudDecoder
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.runtime.filter_topic import FILTER_TOPIC, RECOMPUTE_SERVICE
from sfr_ros.nodes.runtime.microphone_frames import MicrophoneFrames
from sfr_ros.nodes.runtime.pose_input import LatestFrame, PoseInput
from sfr_ros.nodes.runtime.replay_filter import OwnIds
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.source_limits import LimitsFollower
from sfr_ros.nodes.runtime.subscriptions import LATCHED, AdaptiveSubscription, publish_bytes
from sfr_ros.nodes.selection.design_queue import DesignQueue
from sfr_ros.nodes.selection.scene_adapter import SceneAdapter
from sfr_ros.quality.channels.findings import name_channels
from sfr_ros.streaming.input_monitor import InputMonitor
from sfr_ros.util.errors import FrameError, SfrError
from sfr_ros.util.worker import Worker

#: How often to look for failed channels and fresh audio.
_LISTEN_SECONDS = 0.1
#: With geometry.motion no loop waits for the filter, so it follows only this often, in seconds.
_UNHURRIED_SECONDS = 0.3
#: A source is running if a frame came within this many seconds.
_RUNNING_SECONDS = 1.0
#: The digest of the rig is kept beside the changes to it, under this name.
_ORIGIN = "origin"
_JOBS = "sfr_ros.nodes.selection.jobs"


class SelectionNode(RigNode):
    """Connects parameters, topics and a service to the objects that do the work."""

    def __init__(self) -> None:
        super().__init__("selection")
        health = self.health
        self._listening = InputMonitor()
        self._decoder = CloudDecoder()
        self._source = LimitsFollower(self)
        self._heard_at = -math.inf
        self._poses = PoseInput(self, self._latest_frame, self._offer)
        # A pose that waits for its turn, and when the last one had that.
        self._offered: np.ndarray | None = None
        self._moved_at = -math.inf
        self._frames = MicrophoneFrames(self, self._poses.transforms, self._move_microphones)
        self._problem = self._checked(self.rig, None)
        self._failed: tuple[int, ...] = ()
        self._moving = False
        designer = Worker(self.post, _JOBS)
        learner = Worker(self.post, _JOBS)
        self._workers = designer, learner
        self._design_queue = DesignQueue(designer, health, self._publish, self.get_logger().info)
        self._scene_adapter = SceneAdapter(learner, health, self._listening, self._adopt)

        self._publisher = self.create_publisher(UInt8MultiArray, FILTER_TOPIC, LATCHED)
        self._ids = OwnIds(self, self._publisher)
        group = ReentrantCallbackGroup()
        self.create_service(
            Trigger, f"~/{RECOMPUTE_SERVICE}", self._on_recompute, callback_group=group
        )
        self._input = AdaptiveSubscription(self, PointCloud2, "mic_frames", self._on_frame)
        self.every(_LISTEN_SECONDS, self._listen)
        self._scene_adapter.follow(self.rig)
        if not self._restore():
            self._design()

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Check the whole design, then start it."""
        problem = self._checked(rig, self._scene_adapter.scene_for(rig))
        awaits = rig.awaits_microphones or self.rig.awaits_microphones
        if not (self._moving or awaits) and time.monotonic() < self._heard_at + _RUNNING_SECONDS:
            self._source.limits.check(self.rig, rig, self._listening.layout)
        self._problem = problem
        if not self._moving and {"geometry.targets", "target_frames"} & set(names):
            self._poses.forget()
            self._offered = None
        if awaits or len(rig.microphones) != len(self.rig.microphones) or not rig.drop_failed:
            self._failed = ()
        self._scene_adapter.follow(rig)
        self.kept.record({name: rig.values[name] for name in names})
        # Poses never stop coming, so they must let the running design finish.
        self._design(urgent=not self._moving)

    def report(self) -> dict[str, Any]:
        """Describe the filter and the work in hand."""
        failed = f"Designed without {name_channels(self._failed)}: dead, non-finite or noisy."
        self.health.condition("failed", failed if self._failed else None)
        fault = self._poses.fault
        self.health.condition("tracker", fault and f"Keeping the last targets. {fault}")
        values = {"model": self._model(), "failed_channels": self._failed}
        if (problem := self._problem) and problem.paths:
            measured = problem.paths.measured_at(
                problem.targets, problem.propagation, problem.incident
            )
            values["secondary_paths"] = "measured" if measured else "modelled"
        return values | self._design_queue.report()

    def close(self) -> None:
        """End the workers and stop listening."""
        for worker in self._workers:
            worker.close()
        self._input.close()
        self._poses.close()

    def _model(self) -> str:
        if self._scene_adapter.scene:
            return "learned"
        return "stored" if self.rig.scene else "diffuse"

    def _checked(self, rig: Rig, scene: Scene | None) -> Problem | None:
        if rig.target_frames or rig.microphone_frames:
            self._poses.transforms.start()
        return None if rig.awaits_tf else rig.problem(scene)

    def _design(self, urgent: bool = False) -> None:
        if self._problem is None:
            return
        self._listening.follow(self._problem)
        self._design_queue.request(
            self._problem, self._failed, self._ids.read(), urgent, quiet=self._moving
        )

    def _publish(self, content: bytes) -> None:
        publish_bytes(self._publisher, content)

    def _adopt(self, scene: Scene) -> None:
        self._problem = self.rig.problem(scene)
        self._design()

    def _move_microphones(self, positions: np.ndarray) -> None:
        result = self.set_settings({"geometry.microphones": positions.ravel().tolist()})
        if not result.successful:
            raise SfrError(result.reason)

    def _offer(self, targets: np.ndarray) -> None:
        self._offered = targets
        self._follow_pose()

    def _follow_pose(self) -> None:
        """Take the offered pose as the targets, if its turn has come and it has moved enough."""
        rig, targets = self.rig, self._offered
        if targets is None or (
            rig.motion and time.monotonic() < self._moved_at + _UNHURRIED_SECONDS
        ):
            return
        self._offered = None
        if not rig.awaits_targets and targets.shape == rig.targets.shape:
            moved = np.linalg.norm(targets - rig.targets, axis=1).max()
            if moved == 0 or moved < rig.target_tolerance - 1e-9:
                return
        self._moved_at = time.monotonic()
        self._moving = True
        self.set_settings({"geometry.targets": targets.ravel().tolist()})
        self._moving = False

    def _on_frame(self, raw: bytes) -> None:
        # Reporting bad frames is left to reconstruction.
        with contextlib.suppress(FrameError):
            self._listening.hear(self._decoder.decode(raw))
            self._heard_at = time.monotonic()

    def _listen(self) -> None:
        self._follow_pose()
        if self._problem is None:
            return
        count = len(self._problem.microphones)
        failed = self._listening.failed(count) if self.rig.drop_failed else ()
        if failed != self._failed:
            self._failed = failed
            self._design(urgent=True)
        self._scene_adapter.poll(self._problem, self._failed)

    async def _on_recompute(self, _: Any, response: Any) -> Any:
        """Read the rig's files again and design. The executor runs on while this waits."""
        try:
            rig = self.rig.changed(self.rig.values)
            self.reconfigure(rig, [])
            if self._problem is None:
                raise SfrError("No transform has given the geometry yet.")
        except SfrError as error:
            response.success = False
            response.message = str(error)
            return response
        self.rig = rig
        future = Future(executor=self.executor)
        self._design_queue.when_done(lambda *outcome: future.set_result(outcome))
        response.success, response.message = await future
        return response

    def _latest_frame(self) -> LatestFrame:
        return LatestFrame(self._listening.frame_id or self.rig.frame_id, self._listening.stamp)

    def _restore(self) -> bool:
        """Take back the run-time changes of an earlier process, unless the rig has been edited."""
        changes, origin = self.kept.news(), _digest(self.rig)
        if changes.pop(_ORIGIN, None) == origin:
            return self.restore_settings(changes)
        if changes:
            text = f"A new rig replaced the run-time {', '.join(changes)}."
            self.health.event("replaced_settings", text)
        self.kept.record({_ORIGIN: origin}, merge=False)
        return False


def _digest(rig: Rig) -> str:
    """The files' content counts, so that an edited rig is not mistaken for a restart."""
    content = repr(rig.values).encode()
    if not rig.awaits_microphones:
        content += rig.microphones.tobytes()
    if not rig.awaits_targets:
        content += rig.targets.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
