"""Running a broadband controller, a sample at a time. native/controller.c is the same in C.

The sensors less the loudspeakers' modelled sound are the noise z, and the wanted drive is C z. If a
loudspeaker does not play what the model says, z holds the difference. ``residual_filter`` picks
that out from the machine's noise, and the guard mutes when it goes with the drive.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core.control.broadband.rules import Rules
from sfr_ros.core.control.latch import Mode
from sfr_ros.core.errors import SfrError
from sfr_ros.core.model.loudspeakers import leading_silence
from sfr_ros.core.stream.streaming import as_weights


class ControllerFilters(NamedTuple):
    """What runs, for K sensors and L loudspeakers. Each filter is (lags, outputs, inputs).

    Attributes:
        control: C, (W, L, K).
        feedback: (T, K, L), from each drive to each sensor. Its lag 0 is not used.
        residual_filter: (lags, L, K), from z to what each loudspeaker plays wrongly.
        reference: (lags, L, L), what that gives if a loudspeaker plays its drive twice.
        microphones: how many of the sensors are the array's.
        limit: the drive never passes this, in full scale.
        howl_ratio: a drive with this many times the power of z at the array feeds on itself.
    """

    control: np.ndarray
    feedback: np.ndarray
    residual_filter: np.ndarray
    reference: np.ndarray
    microphones: int
    limit: float
    howl_ratio: float

    @property
    def is_consistent(self) -> bool:
        """Whether the filters agree on how many sensors and loudspeakers there are."""
        _, drives, sensors = self.control.shape
        shapes = [taps.shape[1:] for taps in (self.feedback, self.residual_filter, self.reference)]
        return shapes == [(sensors, drives), (drives, sensors), (drives, drives)]


class Fir:
    """A filter as one row an output, less its leading silence."""

    def __init__(self, taps: np.ndarray) -> None:
        self.delay = leading_silence(taps)
        self.lags = len(taps) - self.delay
        self.rows = np.ascontiguousarray(as_weights(taps[self.delay :])[1], np.float32)
        self._span = slice(self.delay * taps.shape[2], len(taps) * taps.shape[2])
        self._former: Fir | None = None
        # The former filter's share in each of the outputs that are left, the next one last.
        self._former_shares: list[float] = []

    @property
    def is_taking_over(self) -> bool:
        """Whether a former filter still has a share."""
        return bool(self._former_shares)

    def take_over(self, former: "Fir", samples: int) -> None:
        """Fade from another filter over the next outputs."""
        former._former = None
        self._former = former
        self._former_shares = (np.arange(1, samples + 1) / samples).tolist()

    def output(self, window: np.ndarray) -> np.ndarray:
        """Return each output, given the input's frames with the newest first."""
        own = self.rows.dot(window[self._span])
        if self._former is None or not self._former_shares:
            return own
        return own + self._former_shares.pop() * (self._former.output(window) - own)


def running_filters(loop: ControllerFilters) -> dict[str, Fir]:
    """Return the loop's filters as they run, in the order of ``sfr_design`` in the C."""
    return {
        "feedback": Fir(loop.feedback[1:]),
        "control": Fir(loop.control),
        "residual_filter": Fir(loop.residual_filter),
        "reference": Fir(loop.reference),
    }


class Past:
    """Holds its frames twice, newest first, so that ``window`` is never split."""

    def __init__(self, frames: int, channels: int) -> None:
        self._size = frames * channels
        self._channels = channels
        self._values = np.zeros(2 * self._size, np.float32)
        self._halves = self._values.reshape(2, -1)
        self._at = 0
        self.window = self._values

    def push(self, frame: np.ndarray) -> np.ndarray:
        """Put a frame in, and return the window that starts with it."""
        self._at = (self._at or self._size) - self._channels
        self.amend(frame)
        self.window = self._values[self._at :]
        return self.window

    def amend(self, frame: np.ndarray) -> None:
        """Replace the newest frame."""
        self._halves[:, self._at : self._at + self._channels] = frame


@dataclass
class _Means:
    """Running means of the products of what one loudspeaker should play and plays wrongly."""

    shared: float = 0.0
    played: float = 0.0
    wanted: float = 0.0
    wrong: float = 0.0


class _Guard:
    """Works the mode. A pause that follows another within the calm time counts as a strike."""

    def __init__(self, loop: ControllerFilters, rules: Rules) -> None:
        self.mode = Mode.PAUSED
        self._rules = rules
        self.howl_ratio = loop.howl_ratio
        self._means = [_Means() for _ in range(loop.control.shape[1])]
        self._drive_power = 0.0
        self._noise_power = 0.0
        self._in_mode = 0
        self._pause = 0
        self.strikes = 0
        self._wrong_at_trip = 0.0

    def hear(
        self, wrongs: list[float], fulls: list[float], gain: float, powers: tuple[float, float]
    ) -> None:
        """Take the residual and its reference, and the drive's and the noise's power."""
        step = self._rules.averaging
        for own, wrong, full in zip(self._means, wrongs, fulls, strict=True):
            own.shared += step * (wrong * gain * full - own.shared)
            own.played += step * ((gain * full) ** 2 - own.played)
            own.wanted += step * (full**2 - own.wanted)
            own.wrong += step * (wrong**2 - own.wrong)
        self._drive_power += step * (powers[0] - self._drive_power)
        self._noise_power += step * (powers[1] - self._noise_power)

    def judge(self, corrupt: bool) -> None:
        rules = self._rules
        self._in_mode += 1
        if self.mode is Mode.WATCHING and (corrupt or self._is_faulty()):
            if corrupt:
                self.strikes = 0
            self._trip()
        elif self.mode is Mode.PAUSED:
            # What is still heard with the loudspeakers silent was not their fault.
            if (
                self._in_mode > rules.settling
                and self._wrong() > rules.calm_share * self._wrong_at_trip
            ):
                self.strikes = 0
            if self._in_mode >= (self._pause or rules.warm_up):
                self._enter(Mode.WATCHING)

    def hold(self) -> None:
        """Pause, through no fault."""
        if self.mode is Mode.WATCHING:
            self._enter(Mode.PAUSED)

    def restart(self) -> None:
        self.strikes = 0
        self._pause = 0
        self._enter(Mode.PAUSED)

    def _wrong(self) -> float:
        return sum(own.wrong for own in self._means)

    def _is_faulty(self) -> bool:
        rules = self._rules
        weak_floor = rules.weak_floor * sum([own.played for own in self._means])
        for own in self._means:
            least = rules.trial_floor * own.wanted + weak_floor
            wrong_gain = abs(own.shared) > rules.wrong_gain * (own.played + least)
            if wrong_gain and own.shared**2 > rules.explained * own.wrong * own.played:
                return True
        return self._drive_power > self.howl_ratio * self._noise_power

    def _trip(self) -> None:
        rules = self._rules
        soon = self._pause and self._in_mode < rules.calm
        self._pause = min(2 * self._pause if soon else rules.pause, rules.longest_pause)
        self.strikes = self.strikes + 1 if soon else 1
        self._wrong_at_trip = self._wrong()
        self._enter(Mode.LATCHED if self.strikes >= rules.strikes else Mode.PAUSED)

    def _enter(self, mode: Mode) -> None:
        self.mode = mode
        self._in_mode = 0


class ControllerStream:
    """The whole controller: it takes the loudspeakers' sound out, fades in, limits and guards."""

    def __init__(self, loop: ControllerFilters, rules: Rules) -> None:
        _, loudspeakers, sensors = loop.control.shape
        self._loop = loop
        self._rules = rules
        self._guard = _Guard(loop, rules)
        self._feedback, self._control, self._residual_filter, self._reference = running_filters(
            loop
        ).values()
        self._noise = Past(max(len(loop.control), len(loop.residual_filter)), sensors)
        self._played = Past(len(loop.feedback), loudspeakers)
        self._wanted = Past(len(loop.reference), loudspeakers)
        # The drive's gain is fade · (1 − cut).
        self._fade = 0.0
        self._cut = 0.0

    @property
    def mode(self) -> Mode:
        """Whether the guard allows the drive."""
        return self._guard.mode

    def process(self, block: Any, upstream: Any = None) -> np.ndarray:
        """Return the (N, L) drive for (N, M) microphones and (N, R) upstream sensors, as heard.

        Each sample of the drive is taken to be played. Row n depends on the rows up to n.
        """
        heard = self._joined(np.asarray(block), upstream)
        sound = np.abs(heard) < self._rules.largest_input
        corrupt = np.logical_not(sound.all(axis=1)).tolist()
        heard = np.where(sound, heard, 0).astype(np.float32)
        drive = np.empty((len(heard), self._loop.control.shape[1]), np.float32)
        for n, frame in enumerate(heard):
            noise = frame - self._feedback.output(self._played.window)
            drive[n] = self._step(noise * sound[n] if corrupt[n] else noise, corrupt[n])
        return drive

    def _joined(self, block: np.ndarray, upstream: Any) -> np.ndarray:
        count = self._loop.microphones
        others = self._loop.control.shape[2] - count
        if block.ndim != 2 or block.shape[1] != count or block.dtype.kind not in "fiu":
            raise SfrError(
                f"A block must be real numbers of shape (samples, {count} microphones), "
                f"not {block.dtype} of shape {block.shape}."
            )
        upstream = np.zeros((len(block), 0)) if upstream is None else np.asarray(upstream)
        if upstream.shape != (len(block), others) or upstream.dtype.kind not in "fiu":
            raise SfrError(
                f"This controller has {others} upstream sensors, so upstream must be real numbers "
                f"of shape {(len(block), others)}, not {upstream.shape}."
            )
        return np.hstack([block, upstream])

    def _step(self, frame: np.ndarray, corrupt: bool) -> np.ndarray:
        noise = self._noise.push(frame)
        wanted = self._control.output(noise)
        fulls = self._reference.output(self._wanted.push(wanted))
        peak = max(map(abs, wanted.tolist()))
        gain = self._gain(peak)
        drive = wanted * np.float32(gain)
        if self._cut:
            # The gain has been rounded.
            drive = drive.clip(-self._loop.limit, self._loop.limit)
        array = frame[: self._loop.microphones]
        powers = float(drive.dot(drive)), float(array.dot(array))
        self._guard.hear(self._residual_filter.output(noise).tolist(), fulls.tolist(), gain, powers)
        self._guard.judge(corrupt)
        self._played.push(drive)
        return drive

    def _gain(self, peak: float) -> float:
        """Move the fade and the limiter on, given the largest wanted drive."""
        rules = self._rules
        if self._guard.mode is Mode.WATCHING:
            self._fade = min(self._fade + rules.fade_in_step, 1.0)
        else:
            self._fade = max(self._fade - rules.mute_step, 0.0)
        self._cut = max(self._cut - rules.recovery_step, 0.0)
        if peak * self._fade * (1 - self._cut) > self._loop.limit:
            self._cut = 1 - self._loop.limit / (peak * self._fade)
        return self._fade * (1 - self._cut)
