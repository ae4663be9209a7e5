"""Muting when the microphones hear what the loudspeakers' paths cannot explain.

Less the loudspeakers' sound, a tone keeps its pattern across the microphones, whatever its level
and phase do. If that pattern changes while the loudspeakers play, the guard mutes. If it then
comes back, and the change had the shape of their paths, the loudspeakers were the cause.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from sfr_ros.core.control.tones.tracking import FIT_SECONDS, power_of

#: The pattern may change by this share of what the loudspeakers visibly add to it.
_ALLOWED_OF_VISIBLE = 0.1
#: And by this share of all sound, since a loudspeaker in line with the noise adds little.
_ALLOWED_OF_ALL = 0.01
#: Loudspeakers with less than this share of the noise's power cannot be to blame: −30 dB.
_BLAMELESS = 1e-3
#: With less than this share, the pattern is the noise's own, and is taken at once: −40 dB.
_SILENT = 1e-4
#: Otherwise it follows slow changes, such as a head's, with this time constant in seconds.
_FOLLOW_SECONDS = 1.0
#: A change must last this many seconds to count.
_CONFIRM_SECONDS = 0.03
#: The first pause, in seconds. One that follows another within the calm time lasts twice as long.
_PAUSE_SECONDS = 0.3
_LONGEST_PAUSE_SECONDS = 10.0
_CALM_SECONDS = 3.0
#: The pattern has come back once less than this share of the change is left.
_RETURNED_BELOW = 0.3
#: The loudspeakers explain a change if their fit leaves less than this share of it.
_EXPLAINED_BELOW = 0.4
#: A loudspeaker's gain against its measured path is 1 when healthy.
_INVERTED_BELOW = -0.5
_UNPLUGGED_BELOW = 0.3


class Mode(Enum):
    """Only ``WATCHING`` allows the drive. ``LATCHED`` lasts until the guard is reset."""

    WATCHING = "watching"
    PAUSED = "paused"
    LATCHED = "latched"


class Heard(NamedTuple):
    """One tone: the (M,) noise alone, the (M, L) paths, and the (L,) drive that was played."""

    key: object
    noise: np.ndarray
    paths: np.ndarray
    drive: np.ndarray


class _Compared(NamedTuple):
    """A tone beside the (M,) pattern that it used to have."""

    tone: Heard
    pattern: np.ndarray

    def apart(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the part of ``amplitudes`` that is no multiple of the pattern."""
        multiple = np.vdot(self.pattern, amplitudes) / (power_of(self.pattern) + 1e-300)
        return amplitudes - self.pattern * multiple

    @property
    def change(self) -> np.ndarray:
        return self.apart(self.tone.noise)

    @property
    def played(self) -> np.ndarray:
        return self.tone.paths @ self.tone.drive


@dataclass
class _Pause:
    """The latest pause: how long it is, the change that caused it, and who seems to blame."""

    seconds: float = _PAUSE_SECONDS
    left: float = 0.0
    change: float = 0.0
    suspicion: str | None = None


class Guard:
    """Judges the steady tones after each fit."""

    def __init__(self) -> None:
        self.mode = Mode.WATCHING
        self._pause = _Pause()
        self._patterns: dict[object, np.ndarray] = {}
        # How long it has watched since the last pause, and how long the pattern has been off.
        self._watched_seconds = 0.0
        self._changed_seconds = 0.0

    def reset(self) -> None:
        """Allow the drive again, and forget all that went before."""
        self._pause = _Pause()
        self._watch()

    @property
    def reason(self) -> str | None:
        """Why the drive must be silent, if it must."""
        if self.mode is Mode.PAUSED:
            return "The sound at the microphones changed more than the paths can explain."
        if self.mode is Mode.LATCHED:
            return (
                f"The microphones got louder than the paths can explain. {self._pause.suspicion}. "
                "Mend it or measure the paths again, then set control.enabled to true."
            )
        return None

    def update(self, tones: Sequence[Heard], seconds: float) -> None:
        """Judge the steady tones, ``seconds`` after the last time."""
        compared = [_Compared(tone, self._patterns.get(tone.key, tone.noise)) for tone in tones]
        change = sum(power_of(each.change) for each in compared)
        if self.mode is Mode.WATCHING:
            self._update_watching(compared, change, seconds)
        elif self.mode is Mode.PAUSED:
            self._update_paused(compared, change, seconds)

    def _update_watching(self, compared: list[_Compared], change: float, seconds: float) -> None:
        played = sum(power_of(each.played) for each in compared)
        visible = sum(power_of(each.apart(each.played)) for each in compared)
        noise = sum(power_of(each.tone.noise) for each in compared)
        allowed = _ALLOWED_OF_VISIBLE * visible + _ALLOWED_OF_ALL * (played + noise)
        self._watched_seconds += seconds
        if change <= allowed or played <= _BLAMELESS * noise:
            self._changed_seconds = 0.0
            self._patterns = {each.tone.key: _followed(each, seconds) for each in compared}
            return
        self._changed_seconds += seconds
        if self._changed_seconds >= _CONFIRM_SECONDS:
            self._begin_pause(compared, change)

    def _update_paused(self, compared: list[_Compared], change: float, seconds: float) -> None:
        pause = self._pause
        pause.left -= seconds
        # A sudden change takes a whole fit to show in full.
        if change > pause.change and pause.seconds - pause.left < FIT_SECONDS:
            pause.change = change
            pause.suspicion = _suspect(compared)
        if pause.left > 0:
            return
        if change < _RETURNED_BELOW * pause.change and pause.suspicion:
            self.mode = Mode.LATCHED
        else:
            self._watch()

    def _watch(self) -> None:
        self.mode = Mode.WATCHING
        self._patterns = {}
        self._watched_seconds = 0.0
        self._changed_seconds = 0.0

    def _begin_pause(self, compared: list[_Compared], change: float) -> None:
        if self._watched_seconds > _CALM_SECONDS:
            seconds = _PAUSE_SECONDS
        else:
            seconds = min(2 * self._pause.seconds, _LONGEST_PAUSE_SECONDS)
        self._pause = _Pause(seconds, seconds, change, _suspect(compared))
        self.mode = Mode.PAUSED


def _followed(each: _Compared, seconds: float) -> np.ndarray:
    """Return the tone's pattern, moved a step toward the noise of the moment."""
    if power_of(each.played) < _SILENT * power_of(each.tone.noise):
        return each.tone.noise
    step = min(seconds / _FOLLOW_SECONDS, 1)
    return each.tone.noise - (1 - step) * each.change


def _suspect(compared: list[_Compared]) -> str | None:
    """Fit a gain to each loudspeaker, and name the one that explains the change, if any does."""
    changes = np.concatenate([each.change for each in compared])
    sounds = np.vstack([_visible_sounds(each) for each in compared])
    excess = np.linalg.lstsq(
        np.vstack([sounds.real, sounds.imag]), np.r_[changes.real, changes.imag], rcond=None
    )[0]
    if power_of(changes - sounds @ excess) >= _EXPLAINED_BELOW * power_of(changes):
        return None
    worst = int(np.argmax(np.abs(excess) * np.linalg.norm(sounds, axis=0)))
    return f"Loudspeaker {worst} seems {_describe(1 + excess[worst])}"


def _visible_sounds(each: _Compared) -> np.ndarray:
    """Return what each loudspeaker adds to the pattern, shape (M, L)."""
    sounds = each.tone.paths * each.tone.drive
    return np.column_stack([each.apart(sound) for sound in sounds.T])


def _describe(gain: float) -> str:
    if gain < _INVERTED_BELOW:
        return "inverted"
    if gain < _UNPLUGGED_BELOW:
        return "unplugged"
    return "changed"
