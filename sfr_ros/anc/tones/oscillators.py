"""Synthesising the drive: one gliding sine a tone and loudspeaker."""

import numpy as np

from sfr_ros.anc.tones.tracking import Tone


class _Oscillator:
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
        # An oscillator that is to stop falls in a straight line, so that it does reach zero.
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


class Oscillators:
    """The tones that are being played."""

    def __init__(self, loudspeakers: int) -> None:
        self._loudspeakers = loudspeakers
        self._oscillators: dict[Tone, _Oscillator] = {}

    @property
    def turns(self) -> list[float]:
        """The frequencies that are not stopping, in radians a sample. Any thread may ask."""
        return [
            oscillator.turn for oscillator in list(self._oscillators.values()) if oscillator.gain
        ]

    @property
    def sounding(self) -> bool:
        """Whether the next sample would be other than silence."""
        return any(oscillator.now.any() for oscillator in self._oscillators.values())

    @property
    def tones(self) -> set[Tone]:
        """The tones whose oscillators are not stopping."""
        return {tone for tone, oscillator in self._oscillators.items() if oscillator.gain}

    @property
    def fading_in(self) -> bool:
        """Whether some oscillator has yet to reach its full level."""
        return any(0 < oscillator.gain < 1 for oscillator in self._oscillators.values())

    def want(self, drives: dict[Tone, np.ndarray], step: float) -> None:
        """Aim at these (L,) amplitudes, a ``step`` further into their fades. Stop the others."""
        for tone in self._oscillators.keys() - drives.keys():
            self._oscillators[tone].stop()
        for tone, drive in drives.items():
            oscillator = self._oscillators.setdefault(tone, _Oscillator(self._loudspeakers))
            oscillator.turn = tone.turn
            oscillator.gain = min(oscillator.gain + step, 1)
            oscillator.wanted = oscillator.gain * drive

    def hold_within(self, limit: float) -> bool:
        """Scale them so that together they cannot pass ``limit``. Return whether it bit."""
        peak = np.max(sum(np.abs(oscillator.wanted) for oscillator in self._oscillators.values()))
        if peak <= limit:
            return False
        for oscillator in self._oscillators.values():
            oscillator.wanted *= limit / peak
        return True

    def stop(self) -> None:
        """Have every oscillator fade out."""
        for oscillator in self._oscillators.values():
            oscillator.stop()

    def cut(self) -> None:
        """Forget every oscillator at once, with no fade."""
        self._oscillators = {}

    def play(self, count: int, glide: float) -> np.ndarray:
        """Return the next (count, L) samples. An oscillator reaches its aim in ``glide``."""
        audio = np.zeros((count, self._loudspeakers))
        for tone, oscillator in list(self._oscillators.items()):
            audio += oscillator.play(count, glide)
            if not oscillator.gain and not oscillator.now.any():
                del self._oscillators[tone]
        return audio
