"""Python's handle on the compiled engine."""

import ctypes
import threading
import weakref

import numpy as np

from sfr_ros.anc.runtime.controller_filters import (
    ControllerFilters,
    Fir,
    LeanWatch,
    running_filters,
)
from sfr_ros.anc.runtime.engine_types import (
    CROSSFADE_SECONDS,
    Captured,
    EngineStatus,
    Program,
    Setup,
)
from sfr_ros.anc.runtime.library import (
    CDesign,
    CFir,
    CLeanWatch,
    CProgram,
    CRules,
    CSample,
    CSetup,
    library,
)
from sfr_ros.anc.runtime.lowpass import design_lowpass
from sfr_ros.anc.runtime.rules import rules_at
from sfr_ros.estimator.model.loudspeakers import longest_path
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError

#: Audio may wait this many seconds to be collected.
_RING_SECONDS = 4.0
#: Above every ordinary thread, and below the kernel's interrupt threads.
_PRIORITY = 5
#: A further pose is held back, so that a new controller always finds room among those that wait.
_MOST_POSES_IN_USE = 7
_UNFIT = "The controller does not fit the stream, or is not finite."


class Engine:
    """One thread, or the card, runs it. One other collects and queues, and any may do the rest."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.lowpass = design_lowpass(setup.factor, setup.sample_rate, setup.top)
        self._library = library()
        rate = setup.sample_rate
        wanted = CSetup(
            inputs=setup.inputs,
            outputs=setup.outputs,
            sensors=setup.sensors,
            loudspeakers=setup.loudspeakers,
            factor=setup.factor,
            longest_window=limits.WINDOW,
            longest_path=longest_path(rate),
            ring_samples=max(round(_RING_SECONDS * rate), 2 * limits.BLOCK),
            crossfade=max(round(CROSSFADE_SECONDS * rate), 1),
            card_rate=setup.factor * rate,
            section_count=len(self.lowpass.sections),
            sections=self.lowpass.sections.ctypes.data,
        )
        #: The ``sfr_engine``, which is the callback's last argument.
        self.address = self._library.sfr_open(wanted)
        if not self.address:
            raise MemoryError
        weakref.finalize(self, self._library.sfr_close, self.address).atexit = False
        self._offering = threading.Lock()
        # The newest controller as it was offered, and as it is in the present air.
        self._offered: Program | None = None
        self._program: Program | None = None
        self._kelvin = 0.0
        self._targets: np.ndarray | None = None
        self._is_revision_held = False
        self._serial = self._revision = 0
        # The arrays that the audio thread may still read, by their program's revision.
        self._in_use: dict[int, list[np.ndarray]] = {}

    @property
    def callback_address(self) -> int | None:
        """Where the function is that PortAudio must call."""
        return ctypes.cast(self._library.sfr_callback, ctypes.c_void_p).value

    @property
    def holds_revision(self) -> bool:
        """Whether the latest pose or warming has found no room yet."""
        return self._is_revision_held

    def run(self, frames: np.ndarray) -> np.ndarray:
        """Do what the callback does with (N, inputs) frames, and return the (N, outputs)."""
        given = np.ascontiguousarray(frames, np.float32).reshape(-1, self.setup.inputs)
        played = np.empty((len(given), self.setup.outputs), np.float32)
        self._library.sfr_run(self.address, given.ctypes.data, played.ctypes.data, len(given), 0)
        return played

    def offer(self, program: Program) -> bool:
        """Have it fade over to a controller. Return false if too many wait already."""
        with self._offering:
            present = program.in_air(self._kelvin)
            is_taken = self._send(present, self._serial + 1)
            if is_taken:
                self._offered, self._program = program, present
                self._serial += 1
            return is_taken

    def move(self, targets: np.ndarray | None) -> None:
        """Have it and any later controller follow the (P, 3) targets, or play untracked."""
        with self._offering:
            self._targets = targets
            if self._is_revision_held or (self._program and self._program.tracking):
                self._send_revision()

    def warm(self, kelvin: float) -> None:
        """Have it and any later controller fade over to air that has warmed by this much."""
        with self._offering:
            self._kelvin = kelvin
            if self._offered:
                self._program = self._offered.in_air(kelvin)
                self._send_revision()

    def present_filters(self) -> ControllerFilters:
        """Return those of the newest controller, at the latest pose and in the present air."""
        assert self._program is not None
        return self._program.at(self._targets)

    def permit(self, until: int, limit: float) -> None:
        """Let the controller play up to this position, within this limit."""
        self._library.sfr_permit(self.address, until, limit)

    def restart(self) -> None:
        """Clear the guard's latch."""
        self._library.sfr_restart(self.address)

    def ask_for_real_time(self) -> None:
        """Let the running callback interrupt all ordinary threads, if this user may."""
        self._library.sfr_ask_for_real_time(self.address, _PRIORITY)

    def queue(self, position: int, drive: np.ndarray) -> None:
        """Have (N, L) added to the drives from this position on, which must rise with each call."""
        values = np.ascontiguousarray(drive, np.float32).reshape(-1, self.setup.loudspeakers)
        self._library.sfr_queue(self.address, position, values.ctypes.data, len(values))

    def collect(self, count: int) -> Captured | None:
        """Return the next ``count`` samples once there are that many, or fewer before a gap."""
        if self._is_revision_held:
            with self._offering:
                self._send_revision()
        audio = np.empty((count, self.setup.inputs + self.setup.loudspeakers), np.float32)
        last = CSample()
        count = self._library.sfr_collect(self.address, audio.ctypes.data, count, last)
        if not count:
            return None
        age = (count - 1) / self.setup.sample_rate + self.lowpass.delay
        start = last.time - round(1e9 * age)
        return Captured(audio[:count], last.position - (count - 1), start, bool(last.flagged))

    def status(self) -> EngineStatus:
        """Return what the audio thread has shown of itself."""
        values = (ctypes.c_int64 * len(EngineStatus._fields))()
        self._library.sfr_read_status(self.address, values)
        return EngineStatus(*values)

    def _send_revision(self) -> None:
        """One that finds no room is tried again by ``collect``, since it may be the last."""
        program = self._program
        assert program is not None
        has_room = self._revision - self.status().oldest_revision < _MOST_POSES_IN_USE
        self._is_revision_held = not (has_room and self._send(program, self._serial))

    def _send(self, program: Program, serial: int) -> bool:
        oldest = self.status().oldest_revision
        self._in_use = {key: kept for key, kept in self._in_use.items() if key >= oldest}
        offered, arrays = _as_c(program, self._targets, self.setup.sample_rate)
        offered.serial, offered.revision = serial, self._revision + 1
        answer = self._library.sfr_offer(self.address, offered)
        if answer < 0:
            raise SfrError(_UNFIT)
        if answer:
            self._revision += 1
            self._in_use[self._revision] = arrays
        return bool(answer)


def _as_c(
    program: Program, targets: np.ndarray | None, sample_rate: float
) -> tuple[CProgram, list[np.ndarray]]:
    """Return the program at a pose as a structure, and the arrays that it points to."""
    loop, wiring = program.at(targets), program.wiring
    _, loudspeakers, sensors = loop.control.shape
    if not (loop.is_consistent and len(wiring.channels) == len(wiring.scales) == sensors):
        raise SfrError(_UNFIT)
    filters = running_filters(loop)
    fixed = program.tracking.fixed_lags(filters) if program.tracking else {}
    channels = np.array(wiring.channels, ctypes.c_long)
    scales = np.array(wiring.scales, np.float32)
    design = CDesign(
        sensors=sensors,
        loudspeakers=loudspeakers,
        limit=loop.limit,
        gain=loop.gain,
        watched=loop.bound.secondary.shape[1],
        witnesses=loop.bound.witnesses,
        harm=tuple(loop.bound.harm),
        needs=tuple(loop.bound.needs),
        learned=tuple(loop.bound.learned),
        rules=CRules(*rules_at(sample_rate, loop.patience)),
        **{name: _fir(fir, fixed.get(name, 0)) for name, fir in filters.items()},
    )
    arrays = [channels, scales, *(fir.rows for fir in filters.values())]
    if loop.leaning:
        design.leaning, more = _lean_watch(loop.leaning)
        arrays += more
    return CProgram(design, channels.ctypes.data, scales.ctypes.data), arrays


def _lean_watch(watch: LeanWatch) -> tuple[CLeanWatch, list[np.ndarray]]:
    """Return the same for the lean watch. Its table has only the places that are watched."""
    filters, allowed = watch.running_filters().values(), watch.allowed.astype(np.float32)
    firs = map(_fir, filters)
    structure = CLeanWatch(watch.places, tuple(range(watch.places)), *firs, allowed.ctypes.data)
    return structure, [allowed, *(fir.rows for fir in filters)]


def _fir(fir: Fir, fixed_lags: int = 0) -> CFir:
    return CFir(fir.delay, fir.lags, fir.rows.ctypes.data, fixed_lags=fixed_lags)
