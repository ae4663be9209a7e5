"""The tone controller: from each block of pressure, one block of drive.

It takes what the loudspeakers add out of the pressure, fits the tones of the noise that is left,
and plays the drive that cancels them ``lead`` samples later. Only sample counts enter, so the same
input gives the same drive.
"""

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.block import Block
from sfr_ros.core.control.guard import Guard, Heard
from sfr_ros.core.control.tones import SEARCH_SECONDS, Tone, ToneTracker
from sfr_ros.core.model.loudspeakers import Loudspeakers
from sfr_ros.core.model.spectra import adjoint
from sfr_ros.core.stream.history import History
from sfr_ros.core.stream.streaming import dense_kernel, join, pieces

#: How often the tones are fitted and new ones sought, and how long the fades take, in seconds.
_HOP_SECONDS, _SEARCH_EVERY, _FADE_IN, _FADE_OUT = 0.016, 0.128, 0.4, 0.016
#: The effort penalty, as a share of the paths' mean power. It allows for their error.
_PENALTY = 0.01


class _Voice:
    """The drive of one tone, as (L,) complex amplitudes at the next sample to be played."""

    def __init__(self, count: int) -> None:
        self.now, self.wanted = np.zeros((2, count), complex)
        self.turn = self.gain = 0.0
        #: Samples until ``now`` should have reached ``wanted``.
        self.left = 0.0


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
        self.enabled, self.limit, self.limited, self.guard = True, limit, False, Guard()
        self._rate, self._lead, self._count = sample_rate, lead, len(speakers.positions)
        self._targets, microphones = speakers.to_output.shape[1], speakers.to_microphones.shape[1]
        self._tracker = ToneTracker(sample_rate, band, self._targets, lead)
        self._played = History(self._count, limits.WINDOW - 1, np.float32)
        # Each row is the noise alone at the targets and at the microphones, then the drive.
        self._signal = np.zeros(
            (round(SEARCH_SECONDS * sample_rate), self._targets + microphones + self._count)
        )
        self._pending: list[np.ndarray] = []
        self._voices: dict[Tone, _Voice] = {}
        self._next: int | None = None
        self._valid = self._fitted = self._searched = 0
        self.use(speakers)

    @property
    def frequencies(self) -> list[float]:
        """The tones being cancelled, in Hz."""
        turns = [voice.turn for voice in list(self._voices.values()) if voice.gain]
        return sorted(turn * self._rate / (2 * np.pi) for turn in turns)

    def use(self, speakers: Loudspeakers) -> None:
        """Take up new paths between as many points, as after the targets have moved."""
        self.speakers, parts = speakers, (speakers.to_output, speakers.to_microphones)
        lags = max(map(len, parts))
        self._paths = np.concatenate(
            [np.pad(p, ((0, lags - len(p)), (0, 0), (0, 0))) for p in parts], axis=1
        )
        self._kernel = dense_kernel(self._paths, np.float32)

    def process(self, pressure: Block, frame: Block | None) -> list[Block]:
        """Return the drive for a block of pressure, given the frame that it was made from.

        After a short gap, a block that fades out in the gap's place comes first.
        """
        blocks, first = [], pressure.first_sample
        if first != self._next:
            if self._next is not None and 0 < first - self._next <= self._lead:
                blocks = self.stop(first - self._next)
            self._voices, self._valid, self._pending = {}, 0, []
            self._played.clear()
            self._tracker.interrupt()
            if self._next is None or first < self._next:
                self._tracker.tones, self._fitted, self._searched = [], first, first
        self._next = pressure.end
        if self._listen(pressure, frame):
            if pressure.end - self._fitted >= _HOP_SECONDS * self._rate:
                self._plan(pressure.end, len(pressure.audio))
        else:
            self._valid, self._pending = 0, []
            self._tracker.interrupt()
        if self._valid < self._tracker.span or self.guard.reason or not self.enabled:
            self._silence()
        return [*blocks, self._play(first, len(pressure.audio), _FADE_OUT * self._rate)]

    def stop(self, most: int = 2**31) -> list[Block]:
        """Return one more block, of up to ``most`` samples, that fades whatever sounds to zero."""
        if self._next is None or not any(voice.now.any() for voice in self._voices.values()):
            return []
        self._silence()
        count = min(round(_FADE_OUT * self._rate), most)
        return [self._play(self._next, count, count)]

    def _listen(self, pressure: Block, frame: Block | None) -> bool:
        """Store the noise alone. Return whether the block can be trusted."""
        if frame is None or len(frame.audio) != len(pressure.audio):
            return False
        heard, drive = frame.split()
        rows = np.concatenate([pressure.audio, heard, drive], axis=1, dtype=float)
        if rows.shape[1] != self._signal.shape[1] or not np.abs(rows).max() < limits.PRESSURE:
            return False
        added = []
        for piece in pieces(drive.T):
            self._played.push(piece)
            added.append(self._kernel.apply(self._played))
        rows[:, : -self._count] -= join(added).T
        self._pending.append(rows)
        self._valid += len(rows)
        return pressure.variance is None or bool(pressure.variance.max() < 1)

    def _plan(self, time: int, count: int) -> None:
        """Fit the tones up to ``time``, and set the drive for the ``count`` samples before it."""
        tracker, seconds = self._tracker, min((time - self._fitted) / self._rate, 0.1)
        self._signal = np.vstack([self._signal, *self._pending])[-len(self._signal) :]
        self._pending, self._fitted = [], time
        if self._valid >= len(self._signal) and time - self._searched >= _SEARCH_EVERY * self._rate:
            self._searched = time
            tracker.search(self._signal, time)
        if self._valid < tracker.span:
            return
        tracker.update(self._signal, time)
        tones, targets = [tone for tone in tracker.tones if tone.steady], self._targets
        turns = np.array([tone.turn for tone in tones])
        paths = np.tensordot(
            np.exp(-1j * np.outer(turns, np.arange(len(self._paths)))), self._paths, 1
        )
        parts = [np.split(tone.amplitude, [targets, -self._count]) for tone in tones]
        self.guard.update(
            [
                Heard(t, part[1], path[targets:], part[2])
                for t, part, path in zip(tones, parts, paths, strict=True)
            ],
            seconds,
        )
        for tone in self._voices.keys() - set(tones):
            self._voices[tone].wanted[:] = self._voices[tone].gain = 0
        # From the middle of the fit to the first sample to be played.
        ahead = tracker.span // 2 + self._lead - count
        for tone, part, path in zip(tones, parts, paths[:, :targets], strict=True):
            voice = self._voices.setdefault(tone, _Voice(self._count))
            voice.turn, voice.gain = tone.turn, min(voice.gain + seconds / _FADE_IN, 1)
            gram = adjoint(path) @ path
            gram += (_PENALTY * np.trace(gram).real / self._count + 1e-30) * np.eye(self._count)
            drive = -np.linalg.solve(gram, adjoint(path) @ part[0])
            voice.wanted = voice.gain * np.exp(1j * tone.turn * ahead) * drive
        peak = np.max(sum(np.abs(voice.wanted) for voice in self._voices.values()))
        self.limited = bool(peak > self.limit)
        for voice in self._voices.values() if self.limited else ():
            voice.wanted *= self.limit / peak

    def _silence(self) -> None:
        for voice in self._voices.values():
            voice.wanted[:] = voice.gain = 0

    def _play(self, first: int, count: int, fade: float) -> Block:
        """Synthesise a block, in which each voice glides toward what is wanted."""
        audio, steps = np.zeros((count, self._count)), np.arange(count + 1)
        for tone, voice in list(self._voices.items()):
            turned = np.exp(1j * voice.turn * steps)
            # A voice that is to stop falls in a straight line, so that it does reach zero.
            voice.left = fade if voice.gain else min(voice.left, fade)
            glide = np.minimum(steps / max(voice.left, 1), 1)[:, None]
            wave = (voice.now + glide * (voice.wanted - voice.now)) * turned[:, None]
            audio += wave[:-1].real
            voice.now, voice.wanted, voice.left = (
                wave[-1],
                voice.wanted * turned[-1],
                voice.left - count * (not voice.gain),
            )
            if not voice.gain and not voice.now.any():
                del self._voices[tone]
        audio = np.clip(audio, -self.limit, self.limit).astype(np.float32)
        return Block(audio, self._rate, first + self._lead, positions=self.speakers.positions)
