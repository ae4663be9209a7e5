"""A recording through what ``selection`` and ``reconstruction`` do, on one thread.

The nodes design and judge beside the stream, and take up each result when it is ready. Here each
takes effect at the next frame, so the two differ only in when a new filter begins.
"""

from dataclasses import replace
from typing import NamedTuple

from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.problem import Problem
from sfr_ros.learning.adaptation import better_scene
from sfr_ros.quality.channels.findings import Finding, merged
from sfr_ros.streaming.input_monitor import InputMonitor
from sfr_ros.streaming.pipeline import Pipeline
from sfr_ros.util.block import Block


class Change(NamedTuple):
    """A new filter: when it began, in seconds of the recording, and the channels that it omits."""

    seconds: float
    failed: tuple[int, ...]


class Selection:
    """Designs for a problem, and again when a channel fails or a better scene is learned."""

    def __init__(self, problem: Problem, drop_failed: bool, adapt: bool) -> None:
        self.failed: tuple[int, ...] = ()
        self.scenes_adopted = 0
        self._problem = problem
        self._drop_failed = drop_failed
        self._adapt = adapt
        self._designer = Designer()
        self._monitor = InputMonitor()
        self._monitor.follow(problem)

    def design(self) -> Filter:
        """Return the filter for what has been heard."""
        return self._designer.design(self._problem, self.failed)

    def hear(self, frame: Block) -> bool:
        """Take the next frame. Return whether it calls for a new design."""
        problem, count = self._problem, len(self._problem.microphones)
        self._monitor.hear(frame)
        if self._drop_failed and (failed := self._monitor.failed(count)) != self.failed:
            self.failed = failed
            return True
        audio = self._monitor.fresh_audio(count, problem.sample_rate) if self._adapt else None
        if audio is None or not (better := better_scene(problem, audio, self.failed)):
            return False
        self._problem = replace(problem, scene=better[0])
        self.scenes_adopted += 1
        return True


class Replay:
    """Turns frames into estimates. With no ``selection`` the filter stays, as a file's does."""

    def __init__(self, fir: Filter, selection: Selection | None, crossfade_seconds: float) -> None:
        self.pipeline = Pipeline()
        self.pipeline.use(fir, 0)
        #: All that has been wrong with the channels, and each change of the channels in use.
        self.findings: list[Finding] = []
        self.changes: list[Change] = []
        self._selection = selection
        self._crossfade_seconds = crossfade_seconds
        self._seconds = 0.0

    def process(self, frame: Block) -> Block:
        """Return the estimate for the next frame."""
        pipeline, judge, selection = self.pipeline, self.pipeline.judge, self._selection
        pipeline.live.check(frame)
        estimate = pipeline.estimate(frame)
        assert estimate is not None
        heard_before = pipeline.watch.heard
        pipeline.observe(frame)
        self._seconds += len(frame.audio) / frame.sample_rate
        if selection and selection.hear(frame):
            judge.measure(is_last=True)
            pipeline.use(selection.design(), self._crossfade_seconds)
            if selection.failed != (self.changes[-1].failed if self.changes else ()):
                self.changes.append(Change(self._seconds, selection.failed))
        if pipeline.watch.heard is not heard_before:
            if judge.is_measurement_due:
                judge.measure()
            if judge.is_check_due:
                judge.check()
            self._keep_findings()
        return estimate

    def finish(self) -> None:
        """Judge the end of the recording."""
        self.pipeline.watch.flush()
        self.pipeline.judge.measure(is_last=True)
        self.pipeline.judge.check()
        self._keep_findings()

    def _keep_findings(self) -> None:
        found = [*self.pipeline.watch.verdict.findings(), *self.pipeline.judge.findings]
        self.findings = merged([*self.findings, *found])
