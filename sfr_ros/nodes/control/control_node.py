"""The ``control`` node: cancels tones, or all the noise within the band, at the targets."""

from typing import Any

from sfr_ros.anc.design.pose_model import only_moved
from sfr_ros.anc.paths.wiring import faults_of_paths, with_likely_body
from sfr_ros.anc.supervision.recent_filters import RecentFilters
from sfr_ros.estimator.filter import Filter
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.nodes.control.broadband import BroadbandControl
from sfr_ros.nodes.control.reasons import report_latch
from sfr_ros.nodes.control.supervision import Supervision
from sfr_ros.nodes.control.tones import ToneControl
from sfr_ros.nodes.runtime.filter_topic import FilterFollower
from sfr_ros.nodes.runtime.health import ERROR
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.util.children import keep_no_large_arrays
from sfr_ros.util.errors import SfrError

_NO_PATHS = (
    "The filter has no loudspeakers, so the drive is off. Set geometry.loudspeakers and paths."
)


class ControlNode(RigNode):
    """Gives the filters and the settings to one of the two kinds of control."""

    def __init__(self) -> None:
        super().__init__("control")
        keep_no_large_arrays()
        self._filters = RecentFilters()
        self._supervision = Supervision(self)
        self._read_files(self.rig, ["filter_file", "paths", "geometry.targets"])
        kind = BroadbandControl if self.rig.control.broadband else ToneControl
        FilterFollower(self, self._on_filter)
        self._control = kind(self, self._filters, self._supervision)
        self._supervision.review()

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Load a file, or clear a fault. The other settings are taken as they are next needed."""
        if rig.control.broadband != self.rig.control.broadband:
            raise SfrError("control.broadband is fixed while the nodes run. Restart them.")
        self._read_files(rig, names)
        if any(name.startswith("control.") for name in names):
            self._supervision.reconfigure(rig, names)
        is_switched_on = "control.enabled" in names and rig.control.enabled
        if is_switched_on and isinstance(self._control, BroadbandControl):
            self._control.trust_every_sensor()
        self.post(self._control.review)

    def report(self) -> dict[str, Any]:
        """Describe the drive, and why it is silent if it is."""
        supervision = self._supervision
        newest = self._filters.newest
        self.health.waiting("filter", None if newest else "No filter yet. Start selection.")
        lacks_paths = newest is not None and not newest.loudspeakers
        self.health.condition("paths", _NO_PATHS if lacks_paths else None, ERROR)
        supervision.review()
        report_latch(self.health, supervision.latch)
        values = self._control.report()
        if supervision.latch.reason or not self.rig.control.enabled:
            self.health.condition("idle", None)
            values["state"] = "muted" if self.rig.control.enabled else "off"
            values["reason"] = supervision.latch.reason or "control.enabled is false."
        return values

    def close(self) -> None:
        """Stop listening, and fade the drive out."""
        self._control.close()
        self._supervision.leave()

    def _read_files(self, rig: Rig, names: list[str]) -> None:
        if "paths" in names and rig.control.broadband:
            rig.loaded_paths  # noqa: B018
        if "geometry.targets" in names and rig.geometry.targets and rig.motion:
            rig.targets  # noqa: B018
        if "filter_file" in names and rig.filter_file:
            fir = read_filter(rig.filter_file)
            self._check_wiring(fir)
            self._filters.keep_only(fir)

    def _check_wiring(self, fir: Filter) -> None:
        newest = self._filters.newest
        if fir.loudspeakers and not (newest and only_moved(newest, fir)):
            self._supervision.wiring_faults = " ".join(faults_of_paths(with_likely_body(fir)))

    def _on_filter(self, fir: Filter) -> None:
        if not self.rig.filter_file:
            self._check_wiring(fir)
            self._filters.add(fir)
            self._control.review()
