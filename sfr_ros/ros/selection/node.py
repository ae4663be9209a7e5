"""The ``selection`` node: owns the geometry, and publishes a filter whenever it must change."""

import array
import hashlib
import json
import time
from functools import partial
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseArray
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String, UInt8MultiArray
from std_srvs.srv import Trigger

from sfr_ros.core.design.problem import Problem
from sfr_ros.core.errors import SfrError
from sfr_ros.core.model.scene import Scene
from sfr_ros.core.stream.channels import name_channels
from sfr_ros.io.rig.rig import Rig
from sfr_ros.ros.runtime.filter_topic import FILTER_TOPIC, LINEAGE_TOPIC, Lineage
from sfr_ros.ros.runtime.health import ERROR
from sfr_ros.ros.runtime.node import RigNode
from sfr_ros.ros.runtime.subscriptions import LATCHED, Inlet
from sfr_ros.ros.selection.listening import Listening
from sfr_ros.ros.selection.worker import Worker

_LISTEN_SECONDS = 0.1
#: A learned scene holds only for these settings as they were.
_SCENE_SETTINGS = ("sample_rate", "band", "speed_of_sound", "scene", "adapt")


class SelectionNode(RigNode):
    """Checks each change at once, and leaves the design to a worker process."""

    def __init__(self) -> None:
        super().__init__("selection")
        self._problem = self.rig.problem()
        self._lineage = Lineage(_digest(self.rig), {})
        self._learned: Scene | None = None
        self._failed: tuple[int, ...] = ()
        self._requested = self._finished = 0
        self._learning = self._tracking = False
        self._callers: list[tuple[int, Future]] = []
        self._summary: dict[str, Any] = {}
        self._designer, self._learner, self._listening = Worker(self), Worker(self), Listening()
        self._publisher = self.create_publisher(UInt8MultiArray, FILTER_TOPIC, LATCHED)
        self.create_subscription(String, LINEAGE_TOPIC, self._on_lineage, LATCHED)
        group = ReentrantCallbackGroup()
        self.create_service(Trigger, "~/recompute", self._on_recompute, callback_group=group)
        self._frames = Inlet(self, PointCloud2, "mic_frames", self._listening.hear)
        self._poses = Inlet(self, PoseArray, "targets", self._on_poses, stream=False)
        self.every(_LISTEN_SECONDS, self._listen)
        self._design()

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Check the whole design, then start it."""
        same = np.array_equal(rig.microphones, self.rig.microphones)
        same = same and all(rig.values[name] == self.rig.values[name] for name in _SCENE_SETTINGS)
        learned = self._learned if same else None
        self._problem, self._learned = rig.problem(learned), learned
        if len(rig.microphones) != len(self.rig.microphones) or not rig.drop_failed:
            self._failed = ()
        changes = {**self._lineage.changes, **{name: rig.values[name] for name in names}}
        self._lineage = self._lineage._replace(changes=changes)
        self.health.condition("lost_settings", None)
        # Poses never stop coming, so they must let the running design finish.
        self._design(urgent=not self._tracking)

    def report(self) -> dict[str, Any]:
        """Describe the filter and the work in hand."""
        failed = f"Designed without {name_channels(self._failed)}: dead or non-finite."
        self.health.condition("failed", failed if self._failed else None)
        return {
            "state": "designing" if self._finished < self._requested else "idle",
            "model": "learned" if self._learned else "stored" if self._problem.scene else "diffuse",
            "failed_channels": self._failed,
            **self._summary,
        }

    def close(self) -> None:
        """End the workers and stop listening."""
        for part in (self._designer, self._learner, self._frames, self._poses):
            part.close()

    def _design(self, urgent: bool = False) -> None:
        self._requested += 1
        done = partial(self._on_design, self._requested, time.monotonic(), self._tracking)
        arguments = self._problem, self._failed, self._lineage._asdict()
        self._designer.submit("design", arguments, done, urgent)

    def _on_design(
        self, number: int, started: float, quiet: bool, result: Any, error: str | None
    ) -> None:
        self._finished = number
        failure = error and f"The design failed, so the old filter stays. {error}"
        self.health.condition("design", failure, ERROR)
        if not error:
            content, summary = result
            self._publisher.publish(UInt8MultiArray(data=array.array("B", content)))
            self._summary = {**summary, "design_ms": 1e3 * (time.monotonic() - started)}
            self.health.count("filters")
            if not quiet:
                self.get_logger().info(f"Published filter {summary['filter']}")
        for wanted, future in self._callers:
            if wanted <= number:
                future.set_result((not error, failure or f"Published filter {summary['filter']}"))
        self._callers = [caller for caller in self._callers if caller[0] > number]

    async def _on_recompute(self, _: Any, response: Any) -> Any:
        """Read the rig's files again and design. The executor runs on while this waits."""
        try:
            self.rig = self._reread()
        except SfrError as error:
            response.success, response.message = False, str(error)
            return response
        future = Future(executor=self.executor)
        self._callers.append((self._requested, future))
        response.success, response.message = await future
        return response

    def _reread(self) -> Rig:
        rig = self.rig.changed(self.rig.values)
        self.reconfigure(rig, [])
        return rig

    def _on_poses(self, message: PoseArray) -> None:
        frame, own = message.header.frame_id, self._listening.frame_id or self.rig.frame_id
        if frame and frame.lstrip("/") != own.lstrip("/"):
            text = f"Refused targets in frame '{frame}': the microphones are in '{own}'."
            self.health.event("refused_poses", f"{text} Transform them first.")
            return
        points = [pose.position for pose in message.poses]
        flat = tuple(value for point in points for value in (point.x, point.y, point.z))
        if flat != self.rig.geometry.targets:
            self._tracking = True
            self.set_settings({"geometry.targets": flat or ""})
            self._tracking = False

    def _on_lineage(self, message: String) -> None:
        try:
            held = Lineage.parse(json.loads(message.data))
        except (ValueError, RecursionError):
            return
        if held.undone_by(self._lineage):
            names = [name for name in held.changes if self.has_parameter(name)]
            try:
                restored = self.set_settings(
                    {name: held.changes[name] for name in names}
                ).successful
            except TypeError:
                restored = False
            if restored:
                text = f"Restored the run-time {', '.join(names)} from before the restart."
                self.health.event("restored_settings", text)
            else:
                text = f"Cannot restore the run-time {', '.join(names)}. Set it again."
                self.health.condition("lost_settings", text, ERROR)

    def _listen(self) -> None:
        count = len(self._problem.microphones)
        failed = self._listening.failed(count) if self.rig.drop_failed else ()
        if failed != self._failed and len(failed) < count:
            self._failed = failed
            self._design(urgent=True)
        if self.rig.adapt and not self._learning:
            audio = self._listening.fresh_audio(count, self._problem.sample_rate)
            if audio is not None:
                self._learning = True
                done = partial(self._on_scene, self._problem)
                self._learner.submit("learn", (self._problem, audio, self._failed), done)

    def _on_scene(self, tested: Problem, result: Any, error: str | None) -> None:
        self._learning, now = False, self._problem
        self.health.count("scenes_tried")
        current = np.array_equal(tested.microphones, now.microphones) and tested.band == now.band
        try:
            if result and current and self.rig.adapt:
                self._problem, self._learned = self.rig.problem(result[0]), result[0]
                self.health.count("scenes_adopted")
                self._design()
        except SfrError as refusal:
            error = str(refusal)
        self.health.condition("learning", error and f"Cannot learn the scene. {error}")


def _digest(rig: Rig) -> str:
    """Name a start-up rig, so that an edited one is not mistaken for a restart."""
    content = repr(rig.values).encode() + rig.microphones.tobytes() + rig.targets.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
