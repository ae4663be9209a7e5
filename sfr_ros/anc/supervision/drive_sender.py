"""The engine in ``control``, for a driver that has none: frames come in, and ``drive`` goes out."""

import numpy as np

from sfr_ros.anc.design.noise_model import DesignedController
from sfr_ros.anc.design.secondary_paths import SecondaryPaths
from sfr_ros.anc.runtime.engine import Engine
from sfr_ros.anc.runtime.engine_types import FOR_EVER, Program, Setup, Wiring
from sfr_ros.anc.runtime.rules import MUTE_SECONDS, Mode
from sfr_ros.anc.supervision.control_messages import Command, Status
from sfr_ros.estimator.convolution.stream import dense_stream
from sfr_ros.estimator.model.loudspeakers import same_paths
from sfr_ros.util import limits
from sfr_ros.util.block import Block


class DriveSender:
    """Each sample of the drive is played ``lead`` later, which the design counts as round trip.

    The engine takes all that it has sent to be played. Where a frame shows another drive, as after
    a late block, the difference is taken out of the sensors, so that it is not taken for noise.
    """

    def __init__(self, paths: SecondaryPaths) -> None:
        self.paths = paths
        self.lead = round(paths.delays[0])
        #: How often the guard has muted the drive.
        self.trips = 0
        fir, (_, sensors, speakers) = paths.filter, paths.to_sensors.shape
        self._setup = Setup(sensors, speakers, sensors, speakers, fir.sample_rate, 1, fir.band[1])
        self._command = Command()
        self._plan: DesignedController | None = None
        self._limit = 0.0
        self._limited = 0
        self._is_latched = False
        self._last: Block | None = None
        self._start()

    def serves(self, paths: SecondaryPaths) -> bool:
        """Whether these paths have its lead and its sensors, so that only the targets differ."""
        own, fir = self.paths, paths.filter
        if (own.delays, own.filter.sample_rate) != (paths.delays, fir.sample_rate):
            return False
        return own.filter is fir or (
            own.to_sensors.shape[1:] == paths.to_sensors.shape[1:]
            and same_paths(own.to_sensors, paths.to_sensors, fir.band, fir.sample_rate)
        )

    def obey(self, command: Command, plan: DesignedController | None) -> None:
        """Play the plan if the command names a controller, and if it is for this lead."""
        earlier, self._command = self._command, command
        if command.check != earlier.check:
            self._is_latched = False
            self._engine.restart()
        if command.warming != earlier.warming:
            self._engine.warm(command.warming)
        is_for_here = plan is not None and (plan is self._offered or self.serves(plan.paths))
        self._plan = plan if command.controller and is_for_here else None
        self._tell_engine()

    def process(self, frame: Block) -> Block:
        """Return the drive for a frame. It must be no longer than the lead.

        After a gap, the controller fades in anew.
        """
        if self._last and frame.first_sample != self._last.end:
            self._start()
        self._last = frame
        heard, played = frame.split()
        unplanned = np.nan_to_num(played).clip(-1, 1) - self._sent[: len(played)]
        sensors = np.hstack([heard, frame.upstream_audio]) - self._unplanned.process(unplanned)
        return self._run(sensors, frame.first_sample)

    def fade_out(self) -> Block | None:
        """Return one more block that takes the drive to zero, if it sounds."""
        if self._last is None or not self._engine.status().sounding:
            return None
        self._engine.permit(0, self._command.limit)
        count = 2 * round(MUTE_SECONDS * self._setup.sample_rate) + 1
        sensors = np.hstack([self._last.split()[0], self._last.upstream_audio])
        return self._run(np.repeat(sensors[-1:], count, axis=0), self._last.end)

    def describe(self, status: Status) -> Status:
        """Return the driver's status with what ``mic_array`` would say of its own engine."""
        engine = self._engine.status()
        limited, self._limited = engine.limited_samples > self._limited, engine.limited_samples
        return status._replace(
            sounding=bool(engine.sounding),
            paused=self._plan is not None and not engine.sounding,
            limited=limited,
        )

    @property
    def lean_dip_percent(self) -> int:
        """How much of the drive the lean watch takes off now."""
        return self._engine.status().lean_dip_percent

    @property
    def verdict(self) -> Status:
        """Whether the guard has given up, and under which check."""
        return Status(check=self._command.check, latched=self._is_latched)

    def _start(self) -> None:
        self._engine = Engine(self._setup)
        self._engine.warm(self._command.warming)
        self._offered: DesignedController | None = None
        self._engine_trips = self._limited = 0
        self._unplanned = dense_stream(self.paths.to_sensors)
        self._sent = np.zeros((self.lead, self._setup.loudspeakers), np.float32)
        self._tell_engine()

    def _tell_engine(self) -> None:
        plan = self._plan
        if plan and plan is not self._offered:
            program = Program(plan.loop, Wiring.in_order(self._setup.sensors), air=plan.warming)
            self._offered = plan if self._engine.offer(program) else self._offered
        if plan and not self._is_latched:
            self._limit = self._command.limit
            self._engine.permit(FOR_EVER, self._limit)
        elif self._offered:
            # The limit stays, so that the drive fades out.
            self._engine.permit(0, self._limit)

    def _run(self, sensors: np.ndarray, first: int) -> Block:
        assert self._last is not None
        if self._engine.holds_revision:
            self._engine.move(None)
        drive = self._engine.run(sensors.clip(-limits.PRESSURE, limits.PRESSURE))
        self._sent = np.vstack([self._sent, drive])[len(drive) :]
        status = self._engine.status()
        self.trips += status.trips - self._engine_trips
        self._engine_trips = status.trips
        self._is_latched |= status.mode is Mode.LATCHED
        first += self.lead
        frame, positions = self._last, self.paths.loudspeakers.positions
        return Block(
            drive, frame.sample_rate, first, frame.time_of(first), frame.frame_id, positions
        )
