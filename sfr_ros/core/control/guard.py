"""Muting when the microphones hear what the loudspeakers' paths cannot explain.

Less the loudspeakers' sound, a tone keeps its pattern across the microphones, whatever its level
and phase do. If that pattern changes while the loudspeakers play, the guard mutes. If it then
comes back, and the change had the shape of their paths, the loudspeakers were the cause.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.core.control.tones import FIT_SECONDS

#: It mutes at a change of the first share of what the loudspeakers add to the pattern, plus the
#: second of all sound. A loudspeaker in line with the noise adds little, even when it is loud.
_OF_VISIBLE, _OF_ALL = 0.1, 0.01
_CONFIRM_SECONDS, _PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.03, 0.3, 10.0
#: The pattern follows slow changes, such as a head's, with this time constant in seconds.
_FOLLOW_SECONDS = 1.0


class Heard(NamedTuple):
    """One tone: the (M,) noise alone, the (M, L) paths, and the (L,) drive that was played."""

    key: object
    noise: np.ndarray
    paths: np.ndarray
    drive: np.ndarray


class Guard:
    """``reason`` says why the drive must be silent, or is None. A fault lasts until ``reset``."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Allow the drive again."""
        self.reason: str | None = None
        self.fault = False
        self._patterns: dict[object, np.ndarray] = {}
        self._over = self._calm = self._waiting = self._change = 0.0
        self._pause = _PAUSE_SECONDS
        self._suspicion: str | None = None

    def update(self, tones: Sequence[Heard], seconds: float) -> None:
        """Judge the steady tones, ``seconds`` after the last time."""
        if self.fault:
            return
        patterns = [self._patterns.get(tone.key, tone.noise) for tone in tones]
        change = sum(_power(_apart(t.noise, p)) for t, p in zip(tones, patterns, strict=True))
        if self.reason:
            self._waiting -= seconds
            # A sudden change takes a whole fit to show in full.
            if change > self._change and self._pause - self._waiting < FIT_SECONDS:
                self._suspect(tones, patterns, change)
            if self._waiting <= 0:
                self._decide(returned=change < 0.3 * self._change)
            return
        played = [_power(tone.paths @ tone.drive) for tone in tones]
        noise = sum(_power(tone.noise) for tone in tones)
        visible = sum(
            _power(_apart(t.paths @ t.drive, p)) for t, p in zip(tones, patterns, strict=True)
        )
        bound = _OF_VISIBLE * visible + _OF_ALL * (sum(played) + noise)
        self._over = self._over + seconds if change > bound and sum(played) > 1e-3 * noise else 0
        self._calm += seconds
        if self._over >= _CONFIRM_SECONDS:
            self._mute()
            self._suspect(tones, patterns, change)
        elif not self._over:
            self._patterns = {}
            for tone, pattern, power in zip(tones, patterns, played, strict=True):
                rate = 1 if power < 1e-4 * _power(tone.noise) else min(seconds / _FOLLOW_SECONDS, 1)
                self._patterns[tone.key] = tone.noise - (1 - rate) * _apart(tone.noise, pattern)

    def _mute(self) -> None:
        self.reason = "The sound at the microphones changed more than the paths can explain."
        # Each mute that soon follows another lasts twice as long.
        self._pause = (
            _PAUSE_SECONDS if self._calm > 3 else min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        )
        self._waiting, self._over = self._pause, 0

    def _suspect(self, tones: Sequence[Heard], patterns: list[np.ndarray], change: float) -> None:
        """Fit a factor to each loudspeaker: 0 if it is right, −1 if unplugged, −2 if inverted."""
        self._change, pairs = change, list(zip(tones, patterns, strict=True))
        sounds = np.vstack(
            [np.column_stack([_apart(s, p) for s in (t.paths * t.drive).T]) for t, p in pairs]
        )
        changes = np.concatenate([_apart(tone.noise, pattern) for tone, pattern in pairs])
        factors = np.linalg.lstsq(
            np.vstack([sounds.real, sounds.imag]), np.r_[changes.real, changes.imag], rcond=None
        )[0]
        worst = int(np.argmax(np.abs(factors) * np.linalg.norm(sounds, axis=0)))
        state = (
            "inverted"
            if factors[worst] < -1.5
            else "unplugged"
            if factors[worst] < -0.7
            else "changed"
        )
        fits = _power(changes - sounds @ factors) < 0.4 * change
        self._suspicion = f"Loudspeaker {worst} seems {state}" if fits else None

    def _decide(self, returned: bool) -> None:
        if returned and self._suspicion:
            self.fault = True
            self.reason = (
                f"The microphones got louder than the paths can explain. {self._suspicion}. "
                "Mend it or measure the paths again, then set control.enabled to true."
            )
        else:
            self.reason, self._patterns, self._calm = None, {}, 0


def _power(amplitudes: np.ndarray) -> float:
    return float(np.vdot(amplitudes, amplitudes).real)


def _apart(amplitudes: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Return the part of ``amplitudes`` that is no multiple of ``pattern``."""
    return amplitudes - pattern * (np.vdot(pattern, amplitudes) / (_power(pattern) + 1e-300))
