"""The ``mic_array`` node: turns any source into calibrated frames."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sfr_ros.estimator.filter import Filter
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.formats.rig.settings import FOLLOWED
from sfr_ros.formats.stored.filter_file import read_filter
from sfr_ros.nodes.mic_array.audio_topic import AudioTopic
from sfr_ros.nodes.mic_array.capture import Capture
from sfr_ros.nodes.runtime.filter_topic import FilterFollower
from sfr_ros.nodes.runtime.microphone_frames import MicrophoneFrames
from sfr_ros.nodes.runtime.rig_node import RigNode
from sfr_ros.nodes.runtime.transforms import Transforms
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.conditioning import channel_map, pascals_per_unit
from sfr_ros.sources.recorded.recordings import Playback
from sfr_ros.sources.simulated.simulated_source import SimulatedSource
from sfr_ros.sources.source import Source
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.settings import parse_band

if TYPE_CHECKING:
    from sfr_ros.nodes.mic_array.player import Player

_CHANGEABLE = ("source.paused", "source.loop", "source.recalibrate")
_FIXED = ("geometry.loudspeakers", "loudspeaker_channels", "upstream_channels", "control.broadband")
_SOURCES: dict[str, Callable[[RigNode], Source]] = {
    "device": lambda node: SoundCard(node.rig, node.now),
    "file": lambda node: Playback(node.rig),
    "bag": lambda node: Playback(node.rig),
    "topic": AudioTopic,
    "simulation": lambda node: SimulatedSource(node.rig),
}


class MicArrayNode(RigNode):
    """Checks each change of the rig, and hands it to the thread that runs the source."""

    def __init__(self) -> None:
        super().__init__("mic_array")
        self._filter: Filter | None = None
        self._player: Player | None = None
        self._capture: Capture | None = None
        if self.rig.source.type not in _SOURCES:
            raise SfrError("Set source.type to device, file, bag, topic or simulation.")
        if self.rig.awaits_microphones:
            # Later moves reach this node in the filter, so that the two always agree.
            self._frames = MicrophoneFrames(self, Transforms(self), self._start_with)
        else:
            self._start()

    def reconfigure(self, rig: Rig, names: list[str]) -> None:
        """Take new gains, channels, block size or simulation settings."""
        if self._capture is None:
            raise SfrError("No transform has given the microphones yet. Start the robot's tf.")
        changed = [name for name in names if rig.values[name] != self.rig.values[name]]
        for name in changed:
            if name in FOLLOWED:
                raise SfrError(f"mic_array takes {name} from the filter. Set it on selection.")
            if name in _FIXED or (name.startswith("source.") and name not in _CHANGEABLE):
                raise SfrError(f"{name} is fixed while mic_array runs. Restart it.")
        rig = _following(rig, self._filter, self._source.knows_truth)
        _check_calibration(rig, self._capture.source_channels)
        _check_frames(rig)
        self._source.reconfigure(rig)
        if "target_frames" in changed and self._player and self._player.tracking:
            self._player.tracking.forget()
        if "filter_file" in names:
            self._give_paths(rig)

    def report(self) -> dict[str, Any]:
        """Describe the source and its channels."""
        if self._capture is None:
            return {}
        return self._capture.report() | (self._player.report() if self._player else {})

    def close(self) -> None:
        """Stop the source."""
        if self._player:
            self._player.close()
        if self._capture:
            self._capture.close()

    def _start_with(self, microphones: np.ndarray) -> None:
        given, shown = self.rig, {"geometry.microphones": microphones.ravel().tolist()}
        try:
            self.rig = given.changed(shown)
            self._start()
        except SfrError:
            self.rig = given
            raise
        self._frames.close()
        self.show_settings(shown)

    def _start(self) -> None:
        _check_calibration(self.rig, None)
        _check_frames(self.rig)
        self._source, self._player = self._open()
        hear = self._player.interlock.hear if self._player else None
        self._capture = Capture(self, self._source, hear)
        self._give_paths(self.rig)
        FilterFollower(self, self._on_filter)

    def _open(self) -> tuple[Source, "Player | None"]:
        """Noise control is loaded only for a rig that plays."""
        rig = self.rig
        if not rig.plays:
            return _SOURCES[rig.source.type](self), None
        from sfr_ros.anc.sources.opening import open_playing
        from sfr_ros.nodes.mic_array.player import Player

        can_play = rig.source.type in ("device", "simulation")
        source = open_playing(rig, self.now) if can_play else _SOURCES[rig.source.type](self)
        return source, Player(self, source)

    def _give_paths(self, rig: Rig) -> None:
        """Have the loudspeakers checked against ``filter_file``, which serves no other end here."""
        if self._player is None:
            return
        try:
            fir = read_filter(rig.filter_file) if rig.filter_file else self._filter
        except SfrError as error:
            self.health.condition("filter_file", f"Cannot check the loudspeakers. {error}")
            return
        self.health.condition("filter_file", None)
        if fir:
            self._player.interlock.use(fir)

    def _on_filter(self, fir: Filter) -> None:
        rig = _following(self.rig, fir, self._source.knows_truth)
        _check_frames(rig)
        self._source.reconfigure(rig)
        earlier, self._filter = self._filter, fir
        is_only_a_pose = self._player and self._player.is_only_a_pose(earlier, fir)
        if not (self.rig.filter_file or is_only_a_pose):
            self._give_paths(self.rig)
        # Targets may move many times a second, and selection's parameter has them.
        names = [name for name in (*FOLLOWED, "channels") if name != "geometry.targets"]
        if any(rig.values[name] != self.rig.values[name] for name in names):
            shown = {name: rig.values[name] for name in names}
            self.rig = self.rig.changed(shown)
            self.show_settings(shown)


def _following(rig: Rig, fir: Filter | None, targets: bool) -> Rig:
    """Return ``rig`` with the filter's microphones, rate and band, and maybe its ``targets``."""
    if fir is None:
        return rig
    # The map and the gains come from files of the node's own rig, so they are carried over.
    values: dict[str, Any] = {"channels": rig.channel_map, "gains": rig.gain_factors}
    values.update(sample_rate=fir.sample_rate, band=fir.band)
    if not np.array_equal(fir.microphones, rig.microphones):
        values["geometry.microphones"] = fir.microphones.ravel()
    if targets and not rig.simulation.head:
        values["geometry.targets"] = fir.targets.ravel()
    return rig.changed(values)


def _check_calibration(rig: Rig, source_channels: int | None) -> None:
    pascals_per_unit(rig)
    if source_channels:
        channel_map(rig, source_channels)
    elif rig.channel_map:
        channel_map(rig, max(rig.channel_map) + 1)


def _check_frames(rig: Rig) -> None:
    parse_band(rig.band, rig.sample_rate)
    size = rig.block_size * len(rig.microphones)
    limits.require_at_most(size, limits.CLOUD_VALUES, "block_size x microphones", "Lower it.")
