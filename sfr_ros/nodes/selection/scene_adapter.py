"""Learning the scene while the nodes run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.problem import Problem
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.nodes.runtime.health import Health
from sfr_ros.streaming.input_monitor import InputMonitor
from sfr_ros.util.errors import SfrError
from sfr_ros.util.worker import Worker

#: A learned scene holds only while these settings and the microphones stay as they were.
_SCENE_SETTINGS = ("sample_rate", "band", "speed_of_sound", "scene", "adapt", "geometry.body")


class SceneAdapter:
    """Tries a scene on fresh audio, and offers it to ``adopt`` if it is better.

    ``adopt`` may raise ``SfrError`` to refuse it.
    """

    def __init__(
        self,
        worker: Worker,
        health: Health,
        listening: InputMonitor,
        adopt: Callable[[Scene], object],
    ) -> None:
        #: The learned scene in use.
        self.scene: Scene | None = None
        self._worker = worker
        self._health = health
        self._listening = listening
        self._adopt = adopt
        self._rig: Rig | None = None
        self._busy = False

    def scene_for(self, rig: Rig) -> Scene | None:
        """Return the learned scene, if it holds for ``rig``."""
        return self.scene if _same_scene(rig, self._rig) else None

    def follow(self, rig: Rig) -> None:
        """Take up ``rig``, and forget a scene that does not hold for it."""
        self.scene = self.scene_for(rig)
        self._rig = rig

    def poll(self, problem: Problem, failed: tuple[int, ...]) -> None:
        """Start a trial against ``problem``'s model, if none runs and there is fresh audio."""
        if self._rig is None or not self._rig.adapt or self._busy:
            return
        audio = self._listening.fresh_audio(len(problem.microphones), problem.sample_rate)
        if audio is not None:
            self._busy = True
            done = partial(self._on_done, self._rig)
            self._worker.submit("learn", (problem, audio, failed), done)

    def _on_done(self, tried_for: Rig, result: Any, error: str | None) -> None:
        self._busy = False
        self._health.count("scenes_tried")
        try:
            if result and _same_scene(tried_for, self._rig):
                scene, _ = result
                self._adopt(scene)
                self.scene = scene
                self._health.count("scenes_adopted")
        except SfrError as refusal:
            error = str(refusal)
        self._health.condition("learning", error and f"Cannot learn the scene. {error}")


def _same_scene(rig: Rig, other: Rig | None) -> bool:
    return (
        other is not None
        and not (rig.awaits_microphones or other.awaits_microphones)
        and np.array_equal(rig.microphones, other.microphones)
        and all(rig.values[name] == other.values[name] for name in _SCENE_SETTINGS)
    )
