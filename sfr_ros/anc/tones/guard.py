"""Muting when the raw microphones do not do what the model predicted.

Less the loudspeakers' modelled sound, a steady tone runs on as it was, whatever the drive does.
Where it does not, either the noise or a loudspeaker has changed, and the guard pauses. Each
fade-in is then a trial: a loudspeaker that is wrong makes the same surprise every time, and a noise
that changes does not. None of this needs a pattern across the microphones, so one is enough.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.paths.loudspeaker_faults import describe
from sfr_ros.anc.runtime.latch import Latch, Mode
from sfr_ros.anc.tones.tracking import FIT_SECONDS, Tone, power_of

#: Each fit is predicted from the one this many seconds before it.
COMPARED_SECONDS = 0.14
#: Meanwhile a fade-in changes the drive by a third, which is this share of its power.
_TRIAL_SHARE = 1 / 8
#: A surprise is a miss of this many times the usual. The quick alarm needs the second.
_SURPRISING = 12.0
_SUDDEN = 8.0
#: A fault can be watched for if it gives this many times what sets off an alarm.
_CLEARANCE = 2.0
#: An alarm goes off at this share of the least that a harmful fault gives.
_ALARM_SHARE = 0.2
#: The usual miss is a mean over this many seconds, and at least this share of a tone: −40 dB.
_USUAL_SECONDS = 0.25
_LEAST_USUAL = 1e-4
#: Under a drive, a miss counts for this many times the usual at most, so that no fault is usual.
_MOST_LEARNED = 2.0
#: A drive that has stopped is gone from the fits after this many seconds.
_SETTLING_SECONDS = 0.28
#: A surprise with this share of the loudspeakers' power is no danger, but may be a changed delay.
_DOUBTFUL_SHARE = 0.02
#: This many trials in a row must fail alike, with at least this correlation, to latch.
_STRIKES = 3
_ALIKE = 0.7
#: A gain on each loudspeaker explains a surprise if it leaves less than this share of it.
_EXPLAINED_BELOW = 0.2


class Heard(NamedTuple):
    """One tone: the (M,) noise alone, the (M, L) paths, and the (L,) drive that was played."""

    tone: Tone
    noise: np.ndarray
    paths: np.ndarray
    drive: np.ndarray


class Activity(NamedTuple):
    """The tones that are being played, and whether a fade-in has yet to be heard to its end."""

    tones: set[Tone]
    on_trial: bool


class Alarms(NamedTuple):
    """The least that a harmful fault gives: as a surprise, and as power for the quick alarm."""

    surprise: float = np.inf
    sudden: float = np.inf


class Background(NamedTuple):
    """What K tones at M microphones do by themselves.

    A machine that wavers changes all the microphones alike, so a miss along a tone's pattern
    and one across it each have their own measure.

    Attributes:
        patterns: (K, M), of length 1.
        usual: (K, 2), the power of the usual miss along and across the pattern.
        between_tones: the power at all the microphones that is in no tone.
    """

    patterns: np.ndarray
    usual: np.ndarray
    between_tones: float

    def surprise(self, miss: np.ndarray) -> np.ndarray:
        """Return how many times the usual a (..., K, M) miss is."""
        return np.mean(_along_and_across(miss, self.patterns) / self.usual, axis=(-2, -1))

    def alarms(self, harmful: np.ndarray, urgent: np.ndarray) -> Alarms | None:
        """Return the alarms for faults that sound like this, or None if one would go unseen."""
        surprise = self.surprise(harmful).min(initial=np.inf)
        sudden = np.sum(np.abs(urgent) ** 2, axis=(1, 2)).min(initial=np.inf)
        if _TRIAL_SHARE * surprise < _CLEARANCE * _SURPRISING:
            return None
        if sudden < _CLEARANCE * _SUDDEN * self.between_tones:
            return None
        return Alarms(float(surprise), float(sudden))


class _Fit(NamedTuple):
    time: int
    turn: float
    heard: Heard


class _Miss(NamedTuple):
    """How far a tone is from its prediction, (M,), and how far its drive has moved, (L,)."""

    heard: Heard
    noise: np.ndarray
    drive: np.ndarray


class _Watched:
    """The recent fits of one tone, and its usual miss."""

    def __init__(self) -> None:
        self.fits: deque[_Fit] = deque()
        self.usual: np.ndarray | None = None

    def compare(self, heard: Heard, time: int, reach: float) -> _Miss:
        self.fits.append(_Fit(time, heard.tone.turn, heard))
        while len(self.fits) > 1 and time - self.fits[1].time >= reach:
            self.fits.popleft()
        earlier = self.fits[0]
        advance = np.exp(1j * earlier.turn * (time - earlier.time))
        noise = heard.noise - advance * earlier.heard.noise
        return _Miss(heard, noise, heard.drive - advance * earlier.heard.drive)

    def learn(self, miss: _Miss, seconds: float, playing: bool) -> None:
        parts = _along_and_across(miss.noise, _pattern(miss.heard))
        if playing:
            parts = np.minimum(parts, _MOST_LEARNED * self.background())
        usual = parts if self.usual is None else self.usual
        self.usual = usual + min(seconds / _USUAL_SECONDS, 1) * (parts - usual)

    def background(self) -> np.ndarray:
        heard = self.fits[-1].heard
        least = _LEAST_USUAL * power_of(heard.noise) + 1e-300
        return least + (np.full(2, power_of(heard.noise)) if self.usual is None else self.usual)


class Guard:
    """Judges each fit and each block, and works the ``latch``."""

    def __init__(self, latch: Latch, sample_rate: float) -> None:
        self.alarms = Alarms()
        #: How many surprises were too small to be a danger, and large enough to cost quiet.
        self.doubts = 0
        #: How long a change of the drive takes to reach the microphones.
        self.loop_seconds = 0.0
        self._latch = latch
        self._reach = COMPARED_SECONDS * sample_rate
        self._watched: dict[Tone, _Watched] = {}
        self._between_tones = 0.0
        # The surprise of the trial that is failing now, and those of earlier ones.
        self._failing: list[_Miss] = []
        self._failed_trials: list[list[_Miss]] = []

    def background(self, tones: Sequence[Tone]) -> Background:
        """Return what these tones, of the latest fit, do by themselves."""
        watched = [self._watched[tone] for tone in tones]
        patterns = np.array([_pattern(each.fits[-1].heard) for each in watched])
        usual = np.array([each.background() for each in watched])
        return Background(patterns, usual, self._between_tones)

    def interrupt(self) -> None:
        """Forget the phases, after a break in the signal."""
        for watched in self._watched.values():
            watched.fits.clear()

    def hear_block(self, between_tones: float, seconds: float) -> None:
        """Judge the power of the last few milliseconds that the tones do not explain."""
        alarm = max(_SUDDEN * self._between_tones, _ALARM_SHARE * self.alarms.sudden)
        if between_tones > alarm:
            self._latch.pause(self.loop_seconds)
        elif not self._settling():
            step = min(seconds / _USUAL_SECONDS, 1)
            self._between_tones += step * (between_tones - self._between_tones)

    def hear_fit(
        self, tones: Sequence[Heard], time: int, seconds: float, activity: Activity
    ) -> None:
        """Judge the fit of every tone, which ends at sample ``time``."""
        self._watched = {each.tone: self._watched.get(each.tone) or _Watched() for each in tones}
        misses = [self._watched[each.tone].compare(each, time, self._reach) for each in tones]
        played = [miss for miss in misses if miss.heard.tone in activity.tones]
        if played and self._latch.mode is Mode.WATCHING:
            self._judge(played, activity.on_trial)
        elif self._failing:
            self._follow_failure(misses)
        for miss in misses:
            playing = miss.heard.tone in activity.tones
            if not self._settling() and not (playing and activity.on_trial):
                self._watched[miss.heard.tone].learn(miss, seconds, playing)

    def _settling(self) -> bool:
        return self._latch.mode is Mode.PAUSED and self._latch.seconds < _SETTLING_SECONDS

    def _judge(self, misses: list[_Miss], on_trial: bool) -> None:
        background = self.background([miss.heard.tone for miss in misses])
        missed = np.array([miss.noise for miss in misses])
        surprise = float(background.surprise(missed))
        alarm = _ALARM_SHARE * self.alarms.surprise * (_TRIAL_SHARE if on_trial else 1)
        if surprise > max(alarm, _SURPRISING):
            self._latch.pause(self.loop_seconds)
            self._failing = misses if on_trial else []
        elif not on_trial:
            if np.isfinite(self.alarms.surprise):
                self._failed_trials = []
            played = sum(power_of(miss.heard.paths @ miss.heard.drive) for miss in misses)
            if surprise > _SURPRISING and power_of(missed) > _DOUBTFUL_SHARE * played:
                self.doubts += 1

    def _follow_failure(self, misses: list[_Miss]) -> None:
        """The alarm comes before a surprise shows in full, so keep the largest of the next fits."""
        tones = {miss.heard.tone for miss in self._failing}
        now = [miss for miss in misses if miss.heard.tone in tones]
        if self._latch.seconds <= FIT_SECONDS:
            self._failing = max(self._failing, now, key=_power_missed)
        else:
            self._fail_trial(self._failing)
            self._failing = []

    def _fail_trial(self, misses: list[_Miss]) -> None:
        alike = [trial for trial in self._failed_trials if _likeness(trial, misses) >= _ALIKE]
        self._failed_trials = [*alike, misses]
        if len(self._failed_trials) >= _STRIKES:
            suspect = _suspect([miss for trial in self._failed_trials for miss in trial])
            self._latch.hold(
                f"The microphones do not follow the drive as the paths say. {suspect}."
            )
            self._failed_trials = []


def _pattern(heard: Heard) -> np.ndarray:
    return heard.noise / (np.sqrt(power_of(heard.noise)) + 1e-150)


def _along_and_across(miss: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    along = np.abs(np.sum(patterns.conj() * miss, axis=-1)) ** 2
    across = np.maximum(np.sum(np.abs(miss) ** 2, axis=-1) - along, 0)
    return np.stack([along, across], axis=-1)


def _power_missed(misses: list[_Miss]) -> float:
    return sum(power_of(miss.noise) for miss in misses)


def _likeness(earlier: list[_Miss], later: list[_Miss]) -> float:
    """Return the correlation of two surprises, each taken against its own tones' phases."""
    before = {miss.heard.tone: miss for miss in earlier}
    pairs = [(before[miss.heard.tone], miss) for miss in later if miss.heard.tone in before]
    shared = 0.0
    for old, new in pairs:
        advance = np.exp(1j * np.angle(np.vdot(old.heard.noise, new.heard.noise)))
        shared += np.vdot(advance * old.noise, new.noise).real
    old_power = sum(power_of(old.noise) for old, _ in pairs)
    new_power = sum(power_of(new.noise) for _, new in pairs)
    return shared / (np.sqrt(old_power * new_power) + 1e-300)


def _suspect(misses: list[_Miss]) -> str:
    """Fit a gain to each loudspeaker, and name the one that explains the surprise, if any does."""
    missed = np.concatenate([miss.noise for miss in misses])
    sounds = np.vstack([miss.heard.paths * miss.drive for miss in misses])
    equations = np.vstack([sounds.real, sounds.imag])
    excess = np.linalg.lstsq(equations, np.r_[missed.real, missed.imag], rcond=None)[0]
    explained = power_of(missed - sounds @ excess) < _EXPLAINED_BELOW * power_of(missed)
    if not explained or len(equations) <= _STRIKES * len(excess):
        return "A loudspeaker may be late, swapped or inverted"
    worst = int(np.argmax(np.abs(excess) * np.linalg.norm(sounds, axis=0)))
    return f"Loudspeaker {worst} seems {describe(1 + excess[worst])}"
