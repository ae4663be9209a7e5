"""The tone controller: from each block of pressure, one block of drive.

It takes what the loudspeakers add out of the pressure, fits the tones of the noise that is left,
and plays the drive that cancels them ``lead`` samples later. Only sample counts enter, so the same
input gives the same drive.
"""

import numpy as np

from sfr_ros.core.block import Block
from sfr_ros.core.control.tones.guard import Guard, Heard, Mode
from sfr_ros.core.control.tones.noise_record import NoiseRecord
from sfr_ros.core.control.tones.tracking import SEARCH_SECONDS, ToneTracker
from sfr_ros.core.control.tones.voices import Voices
from sfr_ros.core.model.loudspeakers import Loudspeakers
from sfr_ros.core.model.spectra import adjoint

#: The tones are fitted, and new ones are sought, this many seconds apart.
_FIT_EVERY_SECONDS = 0.016
_SEARCH_EVERY_SECONDS = 0.128
#: One fit counts for this many seconds at most, so that a pause does not skip the fade-in.
_LONGEST_STEP_SECONDS = 0.1
#: The drive takes this many seconds to reach a new amplitude, or silence.
_GLIDE_SECONDS = 0.016
#: The effort penalty, as a share of the paths' mean power. It allows for their error.
_PENALTY = 0.01


class Controller:
    """Cancels steady tones within ``band``. The drive never passes ``limit`` of full scale."""

    def __init__(
        self,
        speakers: Loudspeakers,
        sample_rate: float,
        band: tuple[float, float],
        lead: int,
        limit: float,
    ) -> None:
        self.speakers = speakers
        self.enabled = True
        self.limit = limit
        #: Whether the limit holds the drive back.
        self.limited = False
        self.guard = Guard()
        self._rate = sample_rate
        self._lead = lead
        self._record = NoiseRecord(speakers, round(SEARCH_SECONDS * sample_rate))
        self._tracker = ToneTracker(sample_rate, band, speakers.to_output.shape[1], lead)
        self._voices = Voices(len(speakers.positions))
        self._next: int | None = None
        # The samples at which the tones were last fitted, and last sought.
        self._fitted = 0
        self._searched = 0

    @property
    def frequencies(self) -> list[float]:
        """The tones being cancelled, in Hz."""
        return sorted(map(self._tracker.hertz, self._voices.turns))

    def use(self, speakers: Loudspeakers) -> None:
        """Take up new paths between as many points, as after the targets have moved."""
        self.speakers = speakers
        self._record.use(speakers)

    def process(self, pressure: Block, frame: Block | None) -> list[Block]:
        """Return the drive for a block of pressure, given the frame that it was made from.

        After a short gap, a block that fades out in the gap's place comes first.
        """
        first = pressure.first_sample
        count = len(pressure.audio)
        blocks = [] if first == self._next else self._resume_at(first)
        self._next = pressure.end
        if not self._record.add(pressure, frame):
            self._interrupt()
        elif pressure.end - self._fitted >= _FIT_EVERY_SECONDS * self._rate:
            self._fit(pressure.end, count)
        informed = self._record.unbroken >= self._tracker.span
        if not (informed and self.enabled and self.guard.mode is Mode.WATCHING):
            self._voices.stop()
        return [*blocks, self._play(first, count, _GLIDE_SECONDS * self._rate)]

    def stop(self, most: int = 2**31) -> list[Block]:
        """Return one more block, of up to ``most`` samples, that fades whatever sounds to zero."""
        if self._next is None or not self._voices.sounding:
            return []
        self._voices.stop()
        count = min(round(_GLIDE_SECONDS * self._rate), most)
        return [self._play(self._next, count, glide=count)]

    def _resume_at(self, first: int) -> list[Block]:
        """Begin again after a gap or a jump back. Return the fade, if it can still be played."""
        gap = 0 if self._next is None else first - self._next
        fade = self.stop(gap) if 0 < gap <= self._lead else []
        self._voices.cut()
        self._record.forget_drive()
        self._interrupt()
        if gap <= 0:
            # Another stream has begun, whose tones may be others.
            self._tracker.tones = []
            self._fitted = self._searched = first
        return fade

    def _interrupt(self) -> None:
        self._record.interrupt()
        self._tracker.interrupt()

    def _fit(self, time: int, count: int) -> None:
        """Fit the tones up to ``time``, and set the drive for the ``count`` samples before it."""
        seconds = min((time - self._fitted) / self._rate, _LONGEST_STEP_SECONDS)
        self._fitted = time
        rows = self._record.rows()
        search_is_due = time - self._searched >= _SEARCH_EVERY_SECONDS * self._rate
        if search_is_due and self._record.unbroken >= len(rows):
            self._searched = time
            self._tracker.search(rows, time)
        if self._record.unbroken >= self._tracker.span:
            self._tracker.update(rows, time)
            # From the middle of the fit to the first sample to be played.
            self._plan(seconds, ahead=self._tracker.span // 2 + self._lead - count)

    def _plan(self, seconds: float, ahead: int) -> None:
        """Show the steady tones to the guard, and aim the voices at cancelling them."""
        tones = [tone for tone in self._tracker.tones if tone.steady]
        responses = self._record.responses(np.array([tone.turn for tone in tones]))
        targets, microphones, drive = self._record.columns
        heard = []
        drives = {}
        for tone, paths in zip(tones, responses, strict=True):
            noise = tone.amplitude
            heard.append(Heard(tone, noise[microphones], paths[microphones], noise[drive]))
            advance = np.exp(1j * tone.turn * ahead)
            drives[tone] = advance * _cancelling_drive(paths[targets], noise[targets])
        self.guard.update(heard, seconds)
        self._voices.want(drives, seconds)
        self.limited = self._voices.hold_within(self.limit)

    def _play(self, first: int, count: int, glide: float) -> Block:
        audio = np.clip(self._voices.play(count, glide), -self.limit, self.limit)
        first += self._lead
        return Block(audio.astype(np.float32), self._rate, first, positions=self.speakers.positions)


def _cancelling_drive(to_targets: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return u = −(G_eᴴ G_e + β I)⁻¹ G_eᴴ d, for one tone's (P, L) paths and (P,) noise."""
    loudspeakers = to_targets.shape[1]
    gram = adjoint(to_targets) @ to_targets
    effort = _PENALTY * np.trace(gram).real / loudspeakers + 1e-30
    return -np.linalg.solve(gram + effort * np.eye(loudspeakers), adjoint(to_targets) @ noise)
