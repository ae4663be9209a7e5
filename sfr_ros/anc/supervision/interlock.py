"""Letting the drive through only while the loudspeakers are known to match their paths."""

import math
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.paths import probing
from sfr_ros.anc.paths.probe_recording import ProbeSender
from sfr_ros.anc.paths.probing import Probe, ProbeOutcome, ProbeVerdict
from sfr_ros.anc.runtime.warming import stretched
from sfr_ros.anc.supervision.control_messages import Command, PathCheckState, Status
from sfr_ros.anc.supervision.paths_check import Check
from sfr_ros.anc.supervision.policy import POLICY, Policy
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.loudspeakers import same_paths, strongest_lag
from sfr_ros.sources.source import Source
from sfr_ros.streaming.fractional_delay import delayed
from sfr_ros.streaming.recent_frames import RecentFrames
from sfr_ros.util.block import Block
from sfr_ros.util.children import return_freed_memory

#: The probe is sent this many seconds ahead, and three frames, so that it reaches the card in time.
_AHEAD_SECONDS = 0.15
_AHEAD_FRAMES = 3
_MOST_HELD = 512
_NOT_PASSED = (PathCheckState.FAILED, PathCheckState.UNHEARD)
_UNHEARD = (
    "The probe of the loudspeakers was lost in the noise. Raise control.limit or the amplifiers, "
    "and check the microphones."
)


@dataclass
class _Counts:
    """Samples of the stream, and how many of each event have been dealt with."""

    wanted_until: float = -math.inf
    fading_until: float = -math.inf
    next_check: float = -math.inf
    openings: int = 0
    doubts: int = 0
    #: Whether the latest wish to play came from the callback, which sends no blocks.
    in_callback: bool = False
    #: How loud the next check is, if the drive is silent for it.
    loudness: probing.Loudness = probing.ALONE


class _Due(NamedTuple):
    """A check that should begin, and the counts of the stream that it is for."""

    under_drive: bool
    counts: _Counts


class OutputInterlock:
    """Its time is the stream's. A caller with several threads gives it a ``lock``."""

    def __init__(
        self,
        source: Source,
        lock: AbstractContextManager[object] | None = None,
        policy: Policy = POLICY,
    ) -> None:
        self.state = PathCheckState.NO_PATHS
        self.cause = ""
        #: How many samples later than measured each loudspeaker is. The source makes up for that.
        self.delays = np.zeros(len(source.rig.loudspeakers))
        self._source = source
        self._lock = lock or nullcontext()
        self._policy = policy
        self._filter: Filter | None = None
        #: The latest ``Command``. Its limit is 0 and it wants nothing once it is stale.
        self.command = Command()
        # A publisher of ``drive`` needs no command. Its probes keep the last limit that was given.
        self._limit_with_no_command = 1.0
        self._is_commanded = False
        self._own_doubts = 0
        self._check: Check | None = None
        self._counts = _Counts(openings=source.openings)
        self._recent = RecentFrames(probing.LEVEL_SECONDS)
        # Drive that came while the interlock was shut, and may yet be played.
        self._held: deque[Block] = deque(maxlen=_MOST_HELD)

    @property
    def latest(self) -> Block | None:
        """The newest frame."""
        return self._recent.newest

    def status(self) -> Status:
        """Return its share of what ``control`` needs to know."""
        with self._lock:
            return Status(
                check=self.command.check,
                state=self.state.value,
                cause=self.cause,
                delays=self.delays.tolist(),
                late=self._source.report().get("late_drive", 0),
            )

    def use(self, fir: Filter) -> None:
        """Check against this filter's paths, if it has them."""
        speakers = fir.loudspeakers
        shape = len(self._source.rig.microphones), len(self.delays)
        fits = speakers is not None and speakers.to_microphones.shape[1:] == shape
        with self._lock:
            earlier = self.paths
            self._filter = fir if fits and self._source.can_play else None
            if self._filter is None:
                self._enter(PathCheckState.NO_PATHS)
            elif not self._agree(self.paths, earlier):
                self._enter(PathCheckState.UNCHECKED)

    @property
    def paths(self) -> np.ndarray | None:
        """The (T, M, L) paths that are checked, as they were measured."""
        fir = self._filter
        return fir.loudspeakers.to_microphones if fir and fir.loudspeakers else None

    @property
    def targets(self) -> np.ndarray | None:
        """Where the targets are for those paths."""
        return self._filter.targets if self._filter else None

    def suits(self, paths: np.ndarray, warming: float) -> bool:
        """Whether a controller's paths are the checked ones, in that air and with their delays."""
        own = self.paths
        if own is None:
            return False
        return self._agree(delayed(stretched(own, warming, strongest_lag(own)), self.delays), paths)

    def obey(self, command: Command) -> None:
        """Take a live command."""
        with self._lock:
            suspect = command.check != self.command.check
            self.command = command
            self._is_commanded = True
            self._limit_with_no_command = command.limit or self._limit_with_no_command
            if suspect or not command.limit:
                self._counts.wanted_until = -math.inf
                self._counts.fading_until = self._now + self._policy.fading_seconds * self._rate
            elif self._counts.in_callback and not command.wants_to_play:
                self._counts.wanted_until = -math.inf
            if suspect and self.state is PathCheckState.NO_PATHS:
                self._source.hush()
            elif suspect:
                self._enter(PathCheckState.UNCHECKED)

    def lapse(self) -> None:
        """Note that there is no live command."""
        with self._lock:
            self.command = Command(self.command.check, self.command.doubts)
            self._is_commanded = False
            if self._counts.in_callback:
                self._counts.wanted_until = -math.inf

    def want(self, until: int) -> None:
        """Note that a controller waits or plays in the callback, for as long as commanded."""
        with self._lock:
            if self.command.wants_to_play:
                self._counts.wanted_until = min(
                    self._now + self._policy.wanted_seconds * self._rate, until
                )
                self._counts.in_callback = True

    def doubt(self, shut: bool) -> None:
        """Have the delay checked under the drive, or else ``shut`` and check everything."""
        with self._lock:
            self._own_doubts += 1
            if shut and self.state is PathCheckState.PASSED:
                self._enter(PathCheckState.UNCHECKED)

    def doubt_after_xrun(self) -> None:
        """Shut and check everything, sooner than otherwise: the guard has tripped on an xrun."""
        with self._lock:
            if self.state is PathCheckState.PASSED:
                self._counts.loudness = probing.AFTER_XRUN
        self.doubt(shut=True)

    def play(self, drive: Block) -> None:
        """Play a block, or keep it back."""
        with self._lock:
            sounds = self._now > self._counts.fading_until and drive.audio.any()
            if sounds or self.command.wants_to_play:
                self._counts.wanted_until = drive.end + self._policy.wanted_seconds * self._rate
                self._counts.in_callback = False
            if not self.state.is_open:
                if sounds:
                    self._held.append(drive)
                return
            if (check := self._check) and not check.sender:
                audio = drive.audio + check.part(drive.first_sample, len(drive.audio))
                most = max(self._probe_limit, float(np.abs(drive.audio).max()))
                drive = drive._replace(audio=audio.clip(-most, most))
            self._source.play(drive)

    def hear(self, frame: Block) -> None:
        """Take a frame, and keep the probe playing."""
        with self._lock:
            reopened = self._source.openings != self._counts.openings
            earlier = self.latest
            if reopened or (earlier and not _continues(earlier, frame)):
                self._start_anew()
            self._recent.add(frame)
            if self._check and frame.end > self._check.start:
                self._check.frames.append(frame)
            self._send_probe()

    def review(self) -> None:
        """Start, judge or end a check. Making and judging a probe are slow, and hold no lock."""
        with self._lock:
            due = self._due_check()
        if due:
            self._begin(due)
        with self._lock:
            check = self._check
            frames = list(check.frames) if check else []
        if check is None or not frames:
            return
        count = frames[-1].end - check.start
        if count < check.probe.next_judged(check.judged):
            return
        over = count >= len(check.probe.audio)
        check.judged = count
        check.probe.left_out = self.command.left_out
        verdict = check.judge(frames)
        return_freed_memory()
        with self._lock:
            if check is self._check and (over or verdict.outcome is not ProbeOutcome.UNSURE):
                self._conclude(check, verdict)

    @property
    def _rate(self) -> float:
        return self._source.rig.sample_rate

    @property
    def _now(self) -> int:
        newest = self.latest
        return newest.end if newest else 0

    @property
    def _probe_limit(self) -> float:
        return self.command.limit if self._is_commanded else self._limit_with_no_command

    @property
    def _advance(self) -> int:
        return math.ceil(self.delays.max(initial=0))

    @property
    def _doubts(self) -> int:
        return self._source.breaks + self.command.doubts + self._own_doubts

    def _agree(self, paths: np.ndarray | None, others: np.ndarray | None) -> bool:
        fir = self._filter
        if fir is None or paths is None or others is None:
            return False
        return same_paths(paths, others, fir.band, fir.sample_rate)

    def _ahead(self) -> int:
        frames = _AHEAD_FRAMES * self._source.rig.block_size
        return round(_AHEAD_SECONDS * self._rate) + frames + self._advance

    def _enter(self, state: PathCheckState, cause: str = "") -> None:
        if self.state is not PathCheckState.NO_PATHS or state is not PathCheckState.NO_PATHS:
            self._source.hush()
        self.state = state
        self.cause = cause
        self._check = None

    def _start_anew(self) -> None:
        """The stream was opened again, or is of another kind, so its round trip is unknown."""
        self._counts = _Counts(openings=self._source.openings)
        self._recent.clear()
        self._held.clear()
        self._take_up(-self.delays)
        if self.state is not PathCheckState.NO_PATHS:
            self._enter(PathCheckState.UNCHECKED)

    def _take_up(self, delays: np.ndarray) -> None:
        self.delays = self.delays + delays
        self._source.advance(self.delays / self._rate)

    def _due_check(self) -> _Due | None:
        """Drop a check that is no longer wanted, or return the one that should begin."""
        wanted = self._now < self._counts.wanted_until and self._probe_limit > 0
        rested = self._now >= self._counts.next_check
        in_doubt = self._doubts != self._counts.doubts
        if not wanted:
            if self.state is PathCheckState.CHECKING:
                self._enter(PathCheckState.UNCHECKED)
            elif self._check and self._check.sender:
                self._source.hush()
            self._check = None
            return None
        if self.state is PathCheckState.UNCHECKED or (self.state in _NOT_PASSED and rested):
            return _Due(under_drive=False, counts=self._counts)
        if self.state is PathCheckState.PASSED and rested and in_doubt and not self._check:
            return _Due(under_drive=True, counts=self._counts)
        return None

    def _begin(self, due: _Due) -> None:
        probe = self._make_probe(due.under_drive)
        with self._lock:
            # The capture thread may have met a new stream meanwhile.
            if probe is None or due.counts is not self._counts:
                return
            rides = due.under_drive and not self._counts.in_callback
            start = self._now + self._ahead()
            sender = None if rides else ProbeSender(self._source, probe.audio, start)
            self._check = Check(probe, start, due.under_drive, sender)
            self._counts.doubts = self._doubts
            if not due.under_drive:
                self.state = PathCheckState.CHECKING
                self._counts.loudness = probing.ALONE
            self._send_probe()

    def _make_probe(self, under_drive: bool) -> Probe | None:
        fir = self._filter
        recent = self._recent.last(probing.LEVEL_SECONDS)
        if fir is None or fir.loudspeakers is None or recent is None:
            return None
        heard = recent.split()[0]
        if heard.shape[1] != len(fir.microphones) or fir.sample_rate != self._rate:
            return None
        noise = probing.noise_power(heard, self._rate, fir.band)
        loudness = probing.UNDER_DRIVE if under_drive else self._counts.loudness
        return Probe(fir.loudspeakers, self._rate, fir.band, noise, loudness, self._probe_limit)

    def _send_probe(self) -> None:
        if self._check and self._check.sender:
            self._check.sender.send(self._now, self._ahead(), self._probe_limit)

    def _conclude(self, check: Check, verdict: ProbeVerdict) -> None:
        passed = verdict.outcome in (ProbeOutcome.SAME, ProbeOutcome.DELAYED)
        rest = self._policy.check_rest_seconds if passed else self._policy.retry_seconds
        self._counts.next_check = self._now + rest * self._rate
        if check.under_drive:
            self._check = None
            if verdict.outcome is ProbeOutcome.DELAYED:
                self._enter(PathCheckState.UNCHECKED)
        elif verdict.outcome is ProbeOutcome.FAULT:
            self._enter(PathCheckState.FAILED, verdict.fault)
        elif verdict.delays is None:
            self._enter(PathCheckState.UNHEARD, _UNHEARD)
        else:
            self._enter(PathCheckState.PASSED)
            self._take_up(verdict.delays)
            for drive in self._held:
                if drive.first_sample > self._now + self._ahead():
                    self._source.play(drive)
            self._held.clear()


def _continues(earlier: Block, frame: Block) -> bool:
    same_kind = earlier.audio.shape[1] == frame.audio.shape[1]
    return (
        same_kind and earlier.sample_rate == frame.sample_rate and earlier.end <= frame.first_sample
    )
