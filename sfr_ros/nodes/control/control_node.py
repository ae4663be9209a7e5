"""The ``control`` node: cancels the noise within the band at the targets."""

from typing import Any

from sfr_ros.anc.design.pose_model import only_moved
from sfr_ros.anc.paths.wiring import faults_of_paths, with_likely_body
from sfr_ros.estimator.filter import Filter
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.nodes.control.control_loop import ControlLoop
from sfr_ros.nodes.control.supervision import Supervision
from sfr_ros.nodes.runtime.filter_topic import FilterFollower
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.util.children import keep_no_large_arrays

_NO_PATHS = (
    "The filter has no loudspeakers, so the drive is off. Set geometry.loudspeakers and paths."
)


class ControlNode(RigNode):
    """Gives the filters and the settings to the ``ControlLoop``."""

    def __init__(self) -> None:
        super().__init__("control")
        keep_no_large_arrays()
        self._supervision = Supervision(self)
        self._loop = ControlLoop(self, self._supervision)
        self._read_files(self.rig, ["filter_file", "paths", "geometry.targets"])
        FilterFollower(self, self._on_filter)
        # What an earlier process has kept is read before the executor can let anything play.
        self._supervision.review()

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Load a file, or clear a fault. The other settings are taken as they are next needed."""
        self._read_files(rig, names)
        if any(name.startswith("control.") for name in names):
            self._supervision.reconfigure(rig, names)
        if "control.enabled" in names and rig.control.enabled:
            self._loop.trust_every_sensor()
        self.post(self._loop.review)

    def report(self) -> dict[str, Any]:
        """Describe the drive, and why it is silent if it is."""
        fir = self._loop.filter
        self.health.waiting("filter", None if fir else "No filter yet. Start selection.")
        self.health.condition("paths", _NO_PATHS if fir and not fir.loudspeakers else None, ERROR)
        self._supervision.review()
        fault = self._supervision.permission.reason
        self.health.condition("muted", fault and f"Muted. {fault}", ERROR)
        values = self._loop.report()
        if fault or not self.rig.control.enabled:
            self.health.condition("idle", None)
            values["state"] = "muted" if self.rig.control.enabled else "off"
            values["reason"] = fault or "control.enabled is false."
        return values

    def close(self) -> None:
        """Stop listening, and fade the drive out."""
        self._loop.close()
        self._supervision.leave()

    def _read_files(self, rig: Rig, names: list[str]) -> None:
        if "paths" in names:
            rig.loaded_paths  # noqa: B018
        if "geometry.targets" in names and rig.geometry.targets and rig.motion:
            rig.targets  # noqa: B018
        if "filter_file" in names and rig.filter_file:
            self._use(read_filter(rig.filter_file))

    def _use(self, fir: Filter) -> None:
        earlier, self._loop.filter = self._loop.filter, fir
        if fir.loudspeakers and not (earlier and only_moved(earlier, fir)):
            self._supervision.wiring_faults = " ".join(faults_of_paths(with_likely_body(fir)))

    def _on_filter(self, fir: Filter) -> None:
        if not self.rig.filter_file:
            self._use(fir)
            self._loop.review()
