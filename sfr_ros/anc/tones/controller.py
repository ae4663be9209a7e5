"""The tone controller: from each block of pressure, one block of drive.

It takes what the loudspeakers add out of the pressure, fits the tones of the noise that is left,
and plays the drive that cancels them ``lead`` samples later. Only sample counts enter, so the same
input gives the same drive.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sfr_ros.anc.runtime.latch import Latch, Mode
from sfr_ros.anc.tones.fade_schedule import FadeSchedule
from sfr_ros.anc.tones.guard import COMPARED_SECONDS, Activity, Alarms, Guard, Heard
from sfr_ros.anc.tones.noise_record import NoiseRecord
from sfr_ros.anc.tones.oscillators import Oscillators
from sfr_ros.anc.tones.planning import Planner, Situation, TonePlan
from sfr_ros.anc.tones.survey import Survey, survey
from sfr_ros.anc.tones.tracking import SEARCH_SECONDS, Tone, ToneTracker
from sfr_ros.anc.tones.uncertainty import Uncertainty
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.loudspeakers import Loudspeakers
from sfr_ros.util.block import Block

#: The tones are fitted, and new ones are sought, this many seconds apart.
_FIT_EVERY_SECONDS = 0.016
_SEARCH_EVERY_SECONDS = 0.128
#: One fit counts for this many seconds at most, so that a pause does not skip the fade-in.
_LONGEST_STEP_SECONDS = 0.1
#: The drive takes this many seconds to reach a new amplitude, or silence.
_GLIDE_SECONDS = 0.016
#: The quick alarm listens to this many seconds: over half a period of a low hum.
_SUDDEN_SECONDS = 0.008
#: This share of the estimate's power between the tones is counted on. The rest may be hiss.
_REAL_REST = 0.5


class ToneController:
    """Cancels steady tones within the filter's band. The drive never passes ``limit``."""

    def __init__(self, fir: Filter, lead: int, limit: float, latch: Latch | None = None) -> None:
        self.filter = fir
        self.lead = lead
        self.limit = limit
        #: Whether the drive may sound, as far as the user and ``mic_array`` are concerned.
        self.allowed = True
        #: Whether there is a drive worth playing, and whether the limit holds it back.
        self.wants_to_play = False
        self.limited = False
        self.latch = latch or Latch()
        self.guard = Guard(self.latch, fir.sample_rate)
        self.planner = Planner()
        self._rate = fir.sample_rate
        self._record = NoiseRecord(self._speakers, self._rate, round(SEARCH_SECONDS * self._rate))
        self._tracker = ToneTracker(self._rate, fir.band, len(fir.targets), lead)
        self._uncertainty = Uncertainty()
        self._oscillators = Oscillators(len(self._speakers.positions))
        self._next: int | None = None
        self._fading = FadeSchedule(self._rate)
        # The samples at which the tones were last fitted, and last sought.
        self._fitted = 0
        self._searched = 0

    @property
    def frequencies(self) -> list[float]:
        """The tones being cancelled, in Hz."""
        return sorted(map(self._tracker.hertz, self._oscillators.turns))

    def use(self, fir: Filter) -> None:
        """Take up a filter with as many points, as after the targets have moved."""
        self.filter = fir
        self._record.use(self._speakers)

    def change_lead(self, lead: int) -> list[Block]:
        """Send the drive this far ahead from now on. Return the fade of what sounds."""
        fade = self.stop()
        self._oscillators.cut()
        self.lead = lead
        self._tracker.look_ahead(lead)
        return fade

    def explain(self, survey: Survey | None) -> str:
        """Say why the drive is silent or leaves much of the noise, or else nothing."""
        if self.limit == 0:
            return "control.limit is 0."
        if self._record.unbroken < SEARCH_SECONDS * self._rate:
            return "Blocks of pressure are marked or missing. See the other nodes' diagnostics."
        if survey is None:
            return "" if self._oscillators.turns else "Listening for tones."
        restraint = (
            self.planner.restraint() if any(tone.steady for tone in self._tracker.tones) else None
        )
        if survey.obstacle_is_main or (restraint is None and not self._oscillators.turns):
            return survey.obstacle or "Listening for tones."
        return restraint.value if restraint else ""

    def surveyor(self) -> Callable[[], Survey | None]:
        """Return a slow function that says what the noise of the last few seconds is made of."""
        steady = [self._tracker.hertz(tone.turn) for tone in self._tracker.tones if tone.steady]
        return partial(survey, self._record.for_survey(), self._rate, self.filter.band, steady)

    def process(self, pressure: Block, frame: Block | None) -> list[Block]:
        """Return the drive for a block of pressure, given the frame that it was made from.

        After a short gap, a block that fades out in the gap's place comes first.
        """
        first = pressure.first_sample
        count = len(pressure.audio)
        blocks = [] if first == self._next else self._resume_at(first)
        self._next = pressure.end
        self.latch.advance(count / self._rate)
        self.guard.loop_seconds = (self.lead + self._record.round_trip) / self._rate
        if self._record.add(pressure, frame):
            self._listen(pressure.end, count)
        else:
            self._interrupt()
        if not self._may_sound():
            self._fading.distrust()
        if not self._may_sound() or self._record.unbroken < self._tracker.span:
            self._oscillators.stop()
        return [*blocks, self._play(first, count, _GLIDE_SECONDS * self._rate)]

    def stop(self, most: int = 2**31) -> list[Block]:
        """Return one more block, of up to ``most`` samples, that fades whatever sounds to zero."""
        if self._next is None or not self._oscillators.sounding:
            return []
        self._oscillators.stop()
        count = min(round(_GLIDE_SECONDS * self._rate), most)
        return [self._play(self._next, count, glide=count)]

    @property
    def _speakers(self) -> Loudspeakers:
        assert self.filter.loudspeakers is not None
        return self.filter.loudspeakers

    def _may_sound(self) -> bool:
        return self.allowed and self.latch.mode is Mode.WATCHING

    def _resume_at(self, first: int) -> list[Block]:
        """Begin again after a gap or a jump back. Return the fade, if it can still be played."""
        gap = 0 if self._next is None else first - self._next
        fade = self.stop(gap) if 0 < gap <= self.lead else []
        self._oscillators.cut()
        self._record.forget_drive()
        self._interrupt()
        if gap <= 0:
            # Another stream has begun, whose tones may be others.
            self._tracker.tones = []
            self._fitted = self._searched = first
            self._fading = FadeSchedule(self._rate)
            self.planner = Planner()
            self.guard = Guard(self.latch, self._rate)
            self.wants_to_play = False
        return fade

    def _interrupt(self) -> None:
        self._record.interrupt()
        self._tracker.interrupt()
        self.guard.interrupt()

    def _listen(self, time: int, count: int) -> None:
        """Take in the ``count`` samples before ``time``."""
        if any(tone.fits for tone in self._tracker.tones):
            recent = max(round(_SUDDEN_SECONDS * self._rate), count)
            between_tones = self._between_tones(time, recent)[self._record.columns.microphones]
            self.guard.hear_block(between_tones.sum(), count / self._rate)
        if time - self._fitted >= _FIT_EVERY_SECONDS * self._rate:
            self._fit(time, count)

    def _between_tones(self, time: int, count: int) -> np.ndarray:
        """Return each column's power that the tones leave, on the scale of an amplitude's."""
        rows = self._record.rows()[-count:]
        left = rows - self._tracker.predict(time - self._fitted, len(rows))
        return 2 * np.mean((left - self._record.offsets) ** 2, axis=0)

    def _fit(self, time: int, count: int) -> None:
        """Fit the tones up to ``time``, and set the drive for the ``count`` samples before it."""
        seconds = min((time - self._fitted) / self._rate, _LONGEST_STEP_SECONDS)
        self._fitted = time
        rows = self._record.rows()
        search_is_due = time - self._searched >= _SEARCH_EVERY_SECONDS * self._rate
        if search_is_due and self._record.unbroken >= len(rows):
            self._searched = time
            self._record.note_offsets()
            self._tracker.search(rows, time)
        if self._record.unbroken < self._tracker.span:
            return
        self._tracker.update(rows, time)
        tones = self._tracker.tones
        responses = self._record.responses(np.array([tone.turn for tone in tones]))
        self._show_guard(tones, responses, time, seconds)
        steady = [tone for tone in tones if tone.steady]
        paths = responses[[tone.steady for tone in tones]]
        plan = None
        if steady:
            situation = self._situation(steady, paths)
            plan = self.planner.plan(situation, seconds, sounding=bool(self._oscillators.tones))
            if plan is None:
                self._fading.distrust()
        self._aim(steady, plan, seconds, count)

    def _show_guard(
        self, tones: list[Tone], responses: np.ndarray, time: int, seconds: float
    ) -> None:
        _, microphones, drive = self._record.columns
        heard = [
            Heard(tone, tone.amplitude[microphones], paths[microphones], tone.amplitude[drive])
            for tone, paths in zip(tones, responses, strict=True)
        ]
        activity = Activity(self._oscillators.tones, self._fading.on_trial(time))
        self.guard.hear_fit(heard, time, seconds, activity)

    def _situation(self, tones: list[Tone], paths: np.ndarray) -> Situation:
        targets, microphones, _ = self._record.columns
        amplitudes = np.array([tone.amplitude for tone in tones])
        noise = amplitudes[:, targets]
        hertz = np.array([self._tracker.hertz(tone.turn) for tone in tones])
        rest = self._between_tones(self._fitted, self._tracker.span)[targets]
        return Situation(
            noise,
            error=self._uncertainty.error(self.filter, hertz, amplitudes[:, microphones], noise),
            rest=_REAL_REST * rest,
            to_targets=paths[:, targets],
            to_microphones=paths[:, microphones],
            background=self.guard.background(tones),
        )

    def _aim(self, tones: list[Tone], plan: TonePlan | None, seconds: float, count: int) -> None:
        """Aim the oscillators at the plan, from the ``count`` samples that end at the fit."""
        self.wants_to_play = plan is not None and self.limit > 0
        if plan is None or not self._may_sound():
            self._oscillators.stop()
            self.guard.alarms = Alarms()
            return
        # From the middle of the fit to the first sample to be played.
        ahead = self._tracker.span // 2 + self.lead - count
        drives = {
            tone: np.exp(1j * tone.turn * ahead) * drive
            for tone, drive in zip(tones, plan.drive, strict=True)
        }
        if not self._oscillators.tones:
            self._fading.begin(self._fitted)
        self._oscillators.want(drives, seconds / self._fading.seconds)
        self.limited = self._oscillators.hold_within(self.limit)
        self.guard.alarms = plan.alarms
        heard_after = self.lead + self._record.round_trip + self._tracker.span
        judged_after = heard_after + round(COMPARED_SECONDS * self._rate)
        self._fading.go_on(self._fitted, self._oscillators.fading_in, judged_after)

    def _play(self, first: int, count: int, glide: float) -> Block:
        audio = np.clip(self._oscillators.play(count, glide), -self.limit, self.limit)
        first += self.lead
        return Block(
            audio.astype(np.float32), self._rate, first, positions=self._speakers.positions
        )
