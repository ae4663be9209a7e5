"""A sound card whose callback runs the engine."""

from collections.abc import Callable

import numpy as np

from sfr_ros.anc.runtime.engine_types import EngineStatus, Program, Setup, Wiring
from sfr_ros.anc.runtime.library import library
from sfr_ros.anc.sources.engine_exchange import engine_setup
from sfr_ros.anc.sources.engine_source import EngineSource, sensor_count
from sfr_ros.formats.rig.rig import Rig
from sfr_ros.sources.card.devices import Broadband, Opened, Request
from sfr_ros.sources.card.exchange import Arrival
from sfr_ros.sources.card.sound_card import SoundCard
from sfr_ros.sources.card.timing import NO_PRIORITY
from sfr_ros.sources.conditioning import (
    channel_map,
    pascals_per_unit,
    upstream_map,
    upstream_pascals,
)
from sfr_ros.util.block import Block


class _ChildEngine:
    """The ``Callback`` of the engine in the child process."""

    def __init__(self, order: Callable[..., None]) -> None:
        self._order = order
        self.latest = EngineStatus()
        self._offered = 0
        self._targets: np.ndarray | None = None

    def opened_anew(self, setup: Setup) -> None:
        self.setup = setup
        self.latest = EngineStatus()
        self._offered = 0
        self.move(self._targets)

    def offer(self, program: Program) -> bool:
        # One at a time, so that the child never has to turn one down.
        if self.latest.serial < self._offered:
            return False
        self._offered += 1
        self._order("offer", program)
        return True

    def move(self, targets: np.ndarray | None) -> None:
        self._targets = targets
        self._order("move", targets)

    def warm(self, kelvin: float) -> None:
        self._order("warm", kelvin)

    def permit(self, until: int, limit: float) -> None:
        self._order("permit", until, limit)

    def restart(self) -> None:
        self._order("restart")

    def status(self) -> EngineStatus:
        return self.latest


class EngineCard(SoundCard, EngineSource):
    """Its blocks are the engine's samples, at the rig's rate."""

    _child_module = "sfr_ros.anc.sources.engine_exchange"
    _buffer_setting = "source.latency"

    def __init__(self, rig: Rig, now: Callable[[], int]) -> None:
        library()
        self.callback = self._engine = _ChildEngine(self._order)
        super().__init__(rig, now)

    def wiring(self) -> Wiring:
        """Return the card's channel and the calibration of each sensor."""
        microphones = channel_map(self.rig, self._channels)
        upstream = upstream_map(self.rig, self._channels, microphones)
        scales = [*pascals_per_unit(self.rig), *[upstream_pascals(self.rig)] * len(upstream)]
        return Wiring((*microphones, *upstream), tuple(map(float, scales)))

    def cautions(self) -> dict[str, str]:
        """Say, too, if the callback has no real-time priority."""
        status = self._engine.latest
        lacks_priority = status.periods and not status.real_time
        return super().cautions() | {"priority": NO_PRIORITY if lacks_priority else ""}

    def _placed(self, arrival: Arrival) -> Block:
        self._engine.latest = EngineStatus(*arrival.status)
        return super()._placed(arrival)

    def _lost_samples(self, behind: int, period: int) -> int:
        """The controller runs on through a late period, so the counter does, and a probe stays."""
        return 0

    def _request(self) -> Request:
        rig = self.rig
        self._engine.latest = EngineStatus()
        broadband = Broadband(sensor_count(rig), rig.band[1], rig.source.latency)
        return super()._request()._replace(broadband=broadband)

    def _take_format(self, request: Request, opened: Opened) -> None:
        self._engine.opened_anew(engine_setup(request, opened))
        super()._take_format(request, opened)
        self._rate = self.rig.sample_rate
