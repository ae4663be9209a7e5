"""Checking each loudspeaker's delay, sign and gain with a quiet probe, while the noise is on.

Each loudspeaker plays its own noise. What the microphones hear is whitened, which takes a
machine's tones out of the count, and matched against what the measured paths would make of it.
"""

import math
from collections.abc import Collection
from enum import Enum
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.paths.loudspeaker_faults import describe
from sfr_ros.estimator.model.loudspeakers import Loudspeakers
from sfr_ros.quality.channels.waveform import find_failures
from sfr_ros.util.fft import fast_length, in_band
from sfr_ros.util.spectra import band_power

#: A probe that has shown nothing after this many seconds is given up.
LONGEST_SECONDS = 8.0
#: Its level follows this many seconds of the noise.
LEVEL_SECONDS = 0.25
#: It is first judged after this many seconds, and again each time that it has grown by this factor.
_FIRST_JUDGED_SECONDS = 0.5
_JUDGED_AT_GROWTH = 1.3
#: The round trip may have grown by this many seconds.
_FURTHEST_SECONDS = 1.0
#: Only after this many seconds is a loudspeaker that has not been heard called unplugged.
_UNPLUGGED_AFTER_SECONDS = 1.6
#: A narrow band cannot tell a delay from a sign, so the probe covers these frequencies at least.
_LEAST_BAND = (150.0, 1000.0)
#: It starts this gently, in seconds, and gets louder by this many dB a second.
_FADE_SECONDS = 0.03
_RISE_DB = 5.0
#: Its RMS is this at most, in full scale, and its peaks are this many times its RMS at most.
_LOUDEST = 0.03
_CREST = 4.0
#: The smallest step of a 16-bit card, in full scale.
_CARD_STEP = 3e-5
#: The noise's spectrum is a mean over this many Hz.
_SMOOTHING_HZ = 20.0
#: A gain counts once it is this many times its uncertainty. A delay is taken up from the second.
_HEARD = 8.0
_PRECISE = 18.0
#: A value differs from another if by this many times its uncertainty.
_SURE = 4.0
#: A gain is right between these: ±3.5 dB.
_RIGHT_GAINS = (0.67, 1.5)
#: It is a swap if another loudspeaker's path fits this many times better.
_SWAP_FITS_BETTER = 1.15
#: A delay that turns the top of the band by less than this many radians is left alone.
_NEGLIGIBLE_TURN = 0.12


class Loudness(NamedTuple):
    """A probe's first and last level at the nearest target, in dB against the noise.

    However quiet the room, its RMS is ``least`` or more, in full scale.
    """

    first: float
    last: float
    least: float


#: For a silent drive. Even 12 dB too loud it adds under 1 dB.
ALONE = Loudness(-20.0, -6.0, least=10 * _CARD_STEP)
#: After an xrun only the delay is in doubt, so it starts louder and ends sooner.
AFTER_XRUN = ALONE._replace(first=-14.0)
#: It must not undo the quiet, though a strong amplifier leaves the drive only a few dozen steps.
UNDER_DRIVE = Loudness(-30.0, -23.0, least=_CARD_STEP)


class ProbeOutcome(Enum):
    """What a probe has shown so far."""

    UNSURE = "unsure"
    SAME = "same"
    DELAYED = "delayed"
    FAULT = "fault"


class ProbeVerdict(NamedTuple):
    """``delays`` is how many samples later each loudspeaker is. ``fault`` is a sentence."""

    outcome: ProbeOutcome
    delays: np.ndarray | None = None
    fault: str = ""


class _Finding(NamedTuple):
    """One drive: whose path it fits best, with what gain and delay, and how sure those are."""

    path: int
    gain: float
    gain_spread: float
    delay: float
    delay_spread: float

    def is_clear(self, times: float) -> bool:
        return abs(self.gain) > times * self.gain_spread


def noise_power(heard: np.ndarray, sample_rate: float, band: tuple[float, float]) -> float:
    """Return the power that a probe is set against: within its band, so that rumble does not count.

    It is the median of the (N, M) microphones, so that a faulty one does not make the probe loud.
    """
    finite = np.nan_to_num(heard, posinf=0, neginf=0)
    return float(np.median(band_power(finite, sample_rate, _probed_band(band, sample_rate))))


def _probed_band(band: tuple[float, float], sample_rate: float) -> tuple[float, float]:
    top = max(band[1], min(_LEAST_BAND[1], 0.4 * sample_rate))
    return min(band[0], _LEAST_BAND[0]), top


class Probe:
    """The signal to play, ``audio``, and the judging of what comes back."""

    def __init__(
        self,
        speakers: Loudspeakers,
        sample_rate: float,
        band: tuple[float, float],
        noise_power: float,
        loudness: Loudness,
        limit: float,
    ) -> None:
        #: Microphones that have failed, and take no part. A dead one never does.
        self.left_out: Collection[int] = ()
        self._paths = speakers.to_microphones
        self._round_trip = speakers.round_trip
        self._rate = sample_rate
        self._band = _probed_band(band, sample_rate)
        count = round(LONGEST_SECONDS * sample_rate)
        seconds = np.arange(count) / sample_rate
        level_db = np.minimum(loudness.first + _RISE_DB * seconds, loudness.last)
        level = np.sqrt(noise_power * 10 ** (level_db / 10) / self._largest_gain(speakers))
        level = np.minimum(np.clip(level, loudness.least, _LOUDEST), limit / _CREST)
        level *= np.minimum(seconds / _FADE_SECONDS, 1)
        noise = self._noise(count, len(speakers.positions)).clip(-_CREST, _CREST)
        self.audio = (level[:, None] * noise).astype(np.float32)

    def next_judged(self, last_judged: int) -> int:
        """Return after how many samples to judge it next. ``last_judged`` is 0 at first."""
        due = max(_FIRST_JUDGED_SECONDS * self._rate, _JUDGED_AT_GROWTH * last_judged)
        return min(math.ceil(due), len(self.audio))

    def judge(self, heard: np.ndarray, played: np.ndarray, valid: np.ndarray) -> ProbeVerdict:
        """Judge the (N, M) microphones from the probe's start, while the (N, L) drive ``played``.

        Only the ``valid`` samples were recorded.
        """
        findings = self._find(heard, played, valid)
        waited = len(heard) >= _UNPLUGGED_AFTER_SECONDS * self._rate
        faults = [_fault(index, found, waited) for index, found in enumerate(findings)]
        if any(faults):
            return ProbeVerdict(ProbeOutcome.FAULT, fault=" ".join(filter(None, faults)))
        own = all(found.path == index for index, found in enumerate(findings))
        right = all(_RIGHT_GAINS[0] < found.gain < _RIGHT_GAINS[1] for found in findings)
        if not (own and right and all(found.is_clear(_PRECISE) for found in findings)):
            return ProbeVerdict(ProbeOutcome.UNSURE)
        delays = np.array([self._change(found) for found in findings])
        return ProbeVerdict(ProbeOutcome.DELAYED if delays.any() else ProbeOutcome.SAME, delays)

    def judge_delay(self, heard: np.ndarray, played: np.ndarray, valid: np.ndarray) -> ProbeVerdict:
        """Say only whether the delay is the same, which takes a weaker probe."""
        findings = [found for found in self._find(heard, played, valid) if found.is_clear(_HEARD)]
        if any(self._change(found) for found in findings):
            return ProbeVerdict(ProbeOutcome.DELAYED)
        all_heard = len(findings) == self.audio.shape[1]
        return ProbeVerdict(ProbeOutcome.SAME if all_heard else ProbeOutcome.UNSURE)

    def _change(self, found: _Finding) -> float:
        negligible = _NEGLIGIBLE_TURN * self._rate / (2 * np.pi * self._band[1])
        return (
            found.delay if abs(found.delay) > max(_SURE * found.delay_spread, negligible) else 0.0
        )

    def _inside(self, length: int) -> np.ndarray:
        hertz = np.fft.rfftfreq(length, 1 / self._rate)
        return in_band(hertz, self._band)

    def _noise(self, count: int, loudspeakers: int) -> np.ndarray:
        white = np.random.default_rng(0).standard_normal((count, loudspeakers))
        spectrum = np.fft.rfft(white, axis=0) * self._inside(count)[:, None]
        noise = np.fft.irfft(spectrum, count, axis=0)
        return noise / noise.std()

    def _largest_gain(self, speakers: Loudspeakers) -> float:
        """Return the power at the nearest target or microphone when each drive has power 1."""
        gains = []
        for paths in (speakers.to_targets, speakers.to_microphones):
            length = fast_length(len(paths) + round(self._rate / _SMOOTHING_HZ))
            spectra = np.fft.rfft(paths, length, axis=0)[self._inside(length)]
            gains.append(np.mean(np.abs(spectra) ** 2, axis=0).sum(axis=1).max())
        return float(max(gains)) + 1e-30

    def _working(self, heard: np.ndarray) -> list[int]:
        """Return the microphones to judge by. A failed one looks like a loudspeaker's fault."""
        every = list(range(heard.shape[1]))
        dead = find_failures(heard).dead if len(heard) else []
        return [m for m in every if m not in dead and m not in self.left_out] or every

    def _find(self, heard: np.ndarray, played: np.ndarray, valid: np.ndarray) -> list[_Finding]:
        count = len(heard)
        working = self._working(heard[valid])
        heard = heard[:, working]
        furthest = min(round(_FURTHEST_SECONDS * self._rate), count)
        # The round trip cannot have got shorter than nothing.
        earliest = min(self._round_trip + 1, count)
        lags = np.arange(-earliest, furthest)
        probe = self.audio[: count + earliest].copy()
        # A block that came too late was not played.
        probe[:count] *= played.any(axis=1, keepdims=True)
        length = fast_length(len(probe) + len(self._paths) + furthest)
        match = _Match(heard, _window(valid, self._rate), length, self._inside(length), self._rate)
        drives = match.spectrum(probe)
        paths = match.spectrum(self._paths[:, working])
        best = [match.best_path(drive, paths, own, lags) for own, drive in enumerate(drives.T)]
        sounds = [
            match.as_heard(paths[:, :, path] * drive[:, None], delay)
            for drive, (path, delay) in zip(drives.T, best, strict=True)
        ]
        return [
            _Finding(path, gain, spread, delay, spread / (abs(gain) * match.turn(sound) + 1e-300))
            for (path, delay), sound, gain, spread in zip(
                best, sounds, *match.gains(sounds), strict=True
            )
        ]


class _Match:
    """The microphones' windowed spectrum within the band, and each bin's weight."""

    def __init__(
        self, heard: np.ndarray, window: np.ndarray, length: int, inside: np.ndarray, rate: float
    ) -> None:
        self._window = window[:, None]
        self._length = length
        self._inside = inside
        self._turns = 2 * np.pi * np.flatnonzero(inside) / length
        self._heard = self.spectrum(self._window * (heard - heard.mean(axis=0)))
        power = np.mean(np.abs(self._heard) ** 2, axis=1)
        reach = round(_SMOOTHING_HZ / 2 * length / rate)
        smooth = np.convolve(np.pad(power, reach, "symmetric"), np.ones(2 * reach + 1), "valid")
        self._weights = 1 / (smooth + 1e-12 * power.max() + 1e-100)

    def spectrum(self, audio: np.ndarray) -> np.ndarray:
        return np.fft.rfft(audio, self._length, axis=0)[self._inside]

    def best_path(
        self, drive: np.ndarray, paths: np.ndarray, own: int, lags: np.ndarray
    ) -> tuple[int, float]:
        """Return which of the (F, M, L) paths fits this drive best, and at what delay."""
        matched = np.einsum("f,fml,fm->fl", self._weights * drive.conj(), paths.conj(), self._heard)
        energies = (self._weights * np.abs(drive) ** 2) @ np.sum(np.abs(paths) ** 2, axis=1)
        fits = self._signal(matched)[lags] ** 2 / (energies + 1e-300)
        by_chance = fits.max(axis=0) < _HEARD**2 * fits.mean(axis=0)
        fits[:, by_chance & (np.arange(paths.shape[2]) != own)] = 0
        fits[:, own] *= _SWAP_FITS_BETTER
        lag, path = np.unravel_index(fits.argmax(), fits.shape)
        return int(path), self._refined(matched[:, path], float(lags[lag]))

    def as_heard(self, sound: np.ndarray, delay: float) -> np.ndarray:
        """Return an (F, M) sound, delayed and seen through the window."""
        late = self._signal(sound * np.exp(-1j * self._turns * delay)[:, None])
        return self.spectrum(self._window * late[: len(self._window)])

    def gains(self, sounds: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return each sound's least-squares gain, and its standard deviation."""
        stacked = np.stack(sounds, axis=2)
        weighted = self._weights[:, None, None] * stacked.conj()
        gram = np.einsum("fml,fmj->lj", weighted, stacked).real
        gains = np.linalg.pinv(gram) @ np.einsum("fml,fm->l", weighted, self._heard).real
        chance = np.einsum("fml,fm->fl", weighted, self._heard - stacked @ gains)
        # Neighbouring bins of a padded, windowed spectrum hold the same noise.
        repeats = self._length * np.sum(self._window**4) / (np.sum(self._window**2) ** 2 + 1e-300)
        deviations = np.sqrt(repeats / 2 * np.sum(np.abs(chance) ** 2, axis=0))
        return gains, (deviations + 1e-150) / (np.diag(gram) + 1e-300)

    def turn(self, sound: np.ndarray) -> float:
        """Return the RMS frequency of a whitened sound, in radians a sample."""
        power = self._weights * np.sum(np.abs(sound) ** 2, axis=1)
        return float(np.sqrt(power @ self._turns**2 / (power.sum() + 1e-300)))

    def _signal(self, spectrum: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(self._inside), spectrum.shape[1]), complex)
        whole[self._inside] = spectrum
        return np.fft.irfft(whole, self._length, axis=0)

    def _refined(self, matched: np.ndarray, lag: float) -> float:
        """Move to the correlation's peak between the samples, by Newton's method."""
        for _ in range(2):
            turned = matched * np.exp(1j * self._turns * lag)
            slope = -self._turns @ turned.imag
            curvature = -(self._turns**2) @ turned.real
            lag -= float(np.clip(slope / (curvature or 1), -0.5, 0.5))
        return lag


def _window(valid: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return a window that falls smoothly to zero at both ends, and at each lost stretch."""
    edge = round(sample_rate / _SMOOTHING_HZ)
    index = np.arange(len(valid))
    last_lost = np.maximum.accumulate(np.where(valid, -1, index))
    next_lost = np.minimum.accumulate(np.where(valid, len(valid), index)[::-1])[::-1]
    distance = np.minimum(index - last_lost, next_lost - index)
    return np.sin(np.pi / 2 * np.minimum(distance / edge, 1)) ** 2


def _fault(index: int, found: _Finding, waited: bool) -> str:
    """Return a sentence if this loudspeaker is surely wrong."""
    margin = _SURE * found.gain_spread
    too_quiet = found.gain + margin < _RIGHT_GAINS[0]
    if not found.is_clear(_HEARD):
        unheard = waited and abs(found.gain) + margin < _RIGHT_GAINS[0]
        return f"Loudspeaker {index} is not heard, and seems unplugged." if unheard else ""
    if found.path != index:
        swapped = f"Drive {index} comes from loudspeaker {found.path}, so they seem swapped."
        return swapped if found.is_clear(_PRECISE) else ""
    # A gain that is precise and still out of range must not wait for ever.
    wrong = not _RIGHT_GAINS[0] < found.gain < _RIGHT_GAINS[1]
    surely = (
        too_quiet or found.gain - margin > _RIGHT_GAINS[1] or (waited and found.is_clear(_PRECISE))
    )
    # A weak echo of the true peak has the other sign, so that takes a clear probe.
    sign_is_known = found.gain > 0 or found.is_clear(_PRECISE)
    return (
        f"Loudspeaker {index} seems {describe(found.gain)}."
        if wrong and surely and sign_is_known
        else ""
    )
