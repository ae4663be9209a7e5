"""Synthesising the drive: one gliding sine a tone and loudspeaker."""

import numpy as np

from sfr_ros.core.control.tones.tracking import Tone


class _Voice:
    """The drive of one tone, as (L,) complex amplitudes at the next sample to be played."""

    def __init__(self, loudspeakers: int) -> None:
        self.now = np.zeros(loudspeakers, complex)
        self.wanted = np.zeros(loudspeakers, complex)
        self.turn = 0.0
        #: How far it has faded in, from 0 to 1. At 0 it is stopping.
        self.gain = 0.0
        #: Samples until ``now`` should have reached ``wanted``.
        self.left = 0.0

    def stop(self) -> None:
        self.wanted[:] = 0
        self.gain = 0

    def play(self, count: int, glide: float) -> np.ndarray:
        """Return the next samples, which move toward what is wanted within ``glide`` samples."""
        # A voice that is to stop falls in a straight line, so that it does reach zero.
        self.left = glide if self.gain else min(self.left, glide)
        steps = np.arange(count + 1)
        turned = np.exp(1j * self.turn * steps)
        progress = np.minimum(steps / max(self.left, 1), 1)[:, None]
        wave = (self.now + progress * (self.wanted - self.now)) * turned[:, None]
        self.now = wave[-1]
        self.wanted = self.wanted * turned[-1]
        if not self.gain:
            self.left -= count
        return wave[:-1].real


class Voices:
    """The tones that are being played."""

    def __init__(self, loudspeakers: int) -> None:
        self._loudspeakers = loudspeakers
        self._voices: dict[Tone, _Voice] = {}

    @property
    def turns(self) -> list[float]:
        """The frequencies that are not stopping, in radians a sample. Any thread may ask."""
        return [voice.turn for voice in list(self._voices.values()) if voice.gain]

    @property
    def sounding(self) -> bool:
        """Whether the next sample would be other than silence."""
        return any(voice.now.any() for voice in self._voices.values())

    @property
    def tones(self) -> set[Tone]:
        """The tones whose voices are not stopping."""
        return {tone for tone, voice in self._voices.items() if voice.gain}

    @property
    def fading_in(self) -> bool:
        """Whether some voice has yet to reach its full level."""
        return any(0 < voice.gain < 1 for voice in self._voices.values())

    def want(self, drives: dict[Tone, np.ndarray], step: float) -> None:
        """Aim at these (L,) amplitudes, a ``step`` further into their fades. Stop the others."""
        for tone in self._voices.keys() - drives.keys():
            self._voices[tone].stop()
        for tone, drive in drives.items():
            voice = self._voices.setdefault(tone, _Voice(self._loudspeakers))
            voice.turn = tone.turn
            voice.gain = min(voice.gain + step, 1)
            voice.wanted = voice.gain * drive

    def hold_within(self, limit: float) -> bool:
        """Scale the voices so that together they cannot pass ``limit``. Return whether it bit."""
        peak = np.max(sum(np.abs(voice.wanted) for voice in self._voices.values()))
        if peak <= limit:
            return False
        for voice in self._voices.values():
            voice.wanted *= limit / peak
        return True

    def stop(self) -> None:
        """Have every voice fade out."""
        for voice in self._voices.values():
            voice.stop()

    def cut(self) -> None:
        """Forget every voice at once, with no fade."""
        self._voices = {}

    def play(self, count: int, glide: float) -> np.ndarray:
        """Return the next (count, L) samples. Each voice takes ``glide`` samples to its aim."""
        audio = np.zeros((count, self._loudspeakers))
        for tone, voice in list(self._voices.items()):
            audio += voice.play(count, glide)
            if not voice.gain and not voice.now.any():
                del self._voices[tone]
        return audio
