"""What the nodes share: parameters that make a rig, and diagnostics."""

import os
import queue
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidParameterValueException
from rclpy.node import Node
from rclpy.parameter import Parameter

from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.rig.settings import NODE_SETTINGS, SETTINGS
from sfr_ros.nodes.runtime.arguments import setting_folders
from sfr_ros.nodes.runtime.diagnostics import Diagnostics
from sfr_ros.nodes.runtime.kept_settings import KeptSettings
from sfr_ros.nodes.runtime.launch_state import STATE_VARIABLE, LaunchState, state_path
from sfr_ros.util.errors import SfrError
from sfr_ros.util.settings import INTEGER, NUMBER, Setting

_REPORT_SECONDS = 0.5


class RigNode(Node):
    """A node whose parameters are its share of the rig's settings."""

    def __init__(self, role: str) -> None:
        super().__init__(role)
        self._steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._simulated_time = bool(self.get_parameter("use_sim_time").value)
        self._names = NODE_SETTINGS[role]
        self.full_name = f"{self.get_namespace().rstrip('/')}/{self.get_name()}"
        folders = setting_folders(sys.argv, self.full_name, role)
        self._folder = folders.get("geometry.microphones") or next(iter(folders.values()), ".")
        self.rig = Rig()
        #: Whether the node itself is setting parameters, to what it uses already.
        self._showing = False
        for name in self._names:
            given = self._declare(SETTINGS[name])
            if name in self._parameter_overrides:
                self.rig = self.rig.changed({name: given}, folders.get(name, "."))
                self._show_whole_paths([name])
        diagnostics = Diagnostics(self, self.full_name)
        self.health = diagnostics.health
        path = os.environ.get(STATE_VARIABLE) or state_path(self.resolve_topic_name("filter"))
        self.kept = KeptSettings(LaunchState(Path(path)), role, self.health)
        self._posted: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._wake = self.create_guard_condition(self._run_posted)
        self.add_on_set_parameters_callback(self._on_set)
        self.every(_REPORT_SECONDS, lambda: diagnostics.publish(self._report()))

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Take up ``rig``, in which ``names`` were set. To refuse, raise before any change."""
        raise NotImplementedError

    def report(self) -> dict[str, Any]:
        """Bring ``health`` up to date, and return the values for diagnostics."""
        raise NotImplementedError

    def close(self) -> None:
        """Stop the node's own threads and processes."""
        raise NotImplementedError

    def every(self, seconds: float, callback: Callable[[], None]) -> Any:
        """Return a timer on a steady clock, which runs whatever ``/clock`` does."""
        return self.create_timer(seconds, callback, clock=self._steady)

    def post(self, callback: Callable[[], object]) -> None:
        """From any thread: have the executor run ``callback``."""
        self._posted.put(callback)
        self._wake.trigger()

    def now(self) -> int:
        """Return ROS time in nanoseconds."""
        # rclpy builds a Time object for each call, which is too slow for every frame.
        return int(self.get_clock().now().nanoseconds) if self._simulated_time else time.time_ns()

    def set_settings(self, values: dict[str, Any]) -> SetParametersResult:
        """Set parameters as a client would, so that they are checked and visible."""
        parameters = [Parameter(name, value=_to_ros(value)) for name, value in values.items()]
        return self.set_parameters_atomically(parameters)

    def restore_settings(self, values: dict[str, Any]) -> bool:
        """Set what an earlier process has kept. Return whether anything was set."""
        return self.kept.restore(values, lambda each: self.set_settings(each).successful)

    def show_settings(self, values: dict[str, Any]) -> None:
        """Set parameters to what the node uses already, so that a dump of them is true."""
        self._showing = True
        self.set_settings(values)
        self._showing = False

    def _show_whole_paths(self, names: list[str]) -> None:
        """A relative path would mean another file in a dump that is saved elsewhere."""
        for name in names:
            value = self.rig.values[name]
            if value in self.rig.files and value != self.get_parameter(name).value:
                self.show_settings({name: value})

    def _report(self) -> dict[str, Any]:
        text = "use_sim_time is set, but /clock has not ticked. Play the bag with --clock."
        self.health.waiting("clock", None if self.now() else text)
        return self.report()

    def _run_posted(self) -> None:
        while not self._posted.empty():
            callback = self._posted.get()
            callback()

    def _declare(self, setting: Setting) -> Any:
        # Dynamic typing lets 343 stand for 343.0. The setting does the checking.
        descriptor = ParameterDescriptor(
            description=setting.description,
            additional_constraints=setting.expects,
            dynamic_typing=True,
        )
        if setting.bounds and setting.kind == INTEGER:
            low, high = map(int, setting.bounds)
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
        elif setting.bounds and setting.kind == NUMBER:
            least, most = map(float, setting.bounds)
            descriptor.floating_point_range = [FloatingPointRange(from_value=least, to_value=most)]
        try:
            return self.declare_parameter(setting.name, _to_ros(setting.default), descriptor).value
        except InvalidParameterValueException:
            raise SfrError(f"{setting.name} must be {setting.expects}.") from None

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        values = {p.name: p.value for p in parameters if p.name in self._names}
        try:
            if values and not self._showing:
                rig = self.rig.changed(values, self._folder)
                self.reconfigure(rig, list(values))
                self.rig = rig
                self.post(lambda: self._show_whole_paths(list(values)))
        except (SfrError, MemoryError) as error:
            reason = str(error) or "Out of memory."
            self.health.event("refused_parameter", f"Refused a parameter: {reason}")
            return SetParametersResult(successful=False, reason=reason)
        for parameter in parameters:
            if parameter.name == "use_sim_time":
                self._simulated_time = bool(parameter.value)
        return SetParametersResult(successful=True)


def _to_ros(value: Any) -> Any:
    if not isinstance(value, (tuple, list)):
        return value
    # ROS has no type for an empty list.
    return list(value) or ""
