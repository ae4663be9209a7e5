"""The error that a filter makes on the sound that it hears, with no reference microphone.

Each bin of the microphones' spectra is fitted by a field plus noise. Given the microphones, that
model has a best estimate G·y of the pressure at a target, and a variance that no filter can
remove. The error of the output û is that variance plus the measured power of û − G·y.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sfr_ros.core.fft import rfft
from sfr_ros.core.geometry import distances
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.acoustics import FieldShape, error_frequencies
from sfr_ros.core.model.field_fit import FieldFit
from sfr_ros.core.model.spectra import adjoint
from sfr_ros.core.stream.channels import find_failures

if TYPE_CHECKING:
    from sfr_ros.core.stream.filter import Filter

_NOISE_RATIOS = np.logspace(-5, 2, 22)
#: The most values of frequencies x targets x microphones. Further targets follow their nearest.
_MOST_VALUES = 2**22
#: Less audio than this many seconds gives no forecast that can be trusted.
LEAST_SECONDS = 0.2
#: An expected error this many times the variance is worth a warning: 6 dB.
_FAR_WORSE = 4.0
_CAUSES = {
    "above": "sound above the band. Learn the scene, or set adapt.",
    "below": "sound below the band. Learn the scene, or shield the microphones from rumble.",
    "noise": "noise: the sound is weaker against it than snr_db says.",
    "gains": "channels that disagree. Calibrate the gains, and check the geometry.",
    "other": "sound unlike the model's. Learn the scene anew.",
}


class Sums(NamedTuple):
    """Spectra summed over frames: y·yᴴ (F, M, M), û·yᴴ (F, P, M) and |û|² (F, P)."""

    among_microphones: np.ndarray
    to_microphones: np.ndarray
    output: np.ndarray

    def plus(self, other: "Sums | None") -> "Sums":
        """Return the sums over both stretches."""
        return self if other is None else Sums(*map(np.add, self, other))


@dataclass(frozen=True, eq=False)
class Forecast:
    """An expected error.

    Attributes:
        by_target: (P,), error power over pressure power.
        frequencies: (F,) in Hz.
        pressure: (F,), each bin's share of the pressure's power, as a mean over the targets.
        error: (F,), likewise, so that its sum is the mean error.
        cause: the main one, and what to do, as the end of a sentence.
        misfit: the share of the sound that fits no field.
        cross: (F, M, M), the cross-spectra of the working microphones.
    """

    by_target: np.ndarray
    frequencies: np.ndarray
    pressure: np.ndarray
    error: np.ndarray
    cause: str
    misfit: float
    cross: np.ndarray

    def by_octave(self) -> list[dict[str, float]]:
        """Return each octave's share of the sound and of the error, and its own error in dB."""
        steps = np.maximum(np.rint(np.log2(np.maximum(self.frequencies, 1) / 1000)), -5)
        return [
            {
                "centre_hz": float(1000 * 2**step),
                "sound_share": float(sound := self.pressure[steps == step].sum()),
                "error_share": float((error := self.error[steps == step].sum()) / self.error.sum()),
                "error_db": float(decibels(error / max(sound, 1e-300))),
            }
            for step in np.unique(steps)
        ]


class ErrorMeter:
    """Forecasts the error of one filter."""

    def __init__(self, fir: "Filter") -> None:
        self.filter = fir
        self.frequencies = error_frequencies(fir.sample_rate)
        self._length = length = 2 * (len(self.frequencies) - 1)
        #: The fewest samples from which ``sums`` gets a frame.
        self.least = length + abs(fir.horizon)
        self._window = np.hanning(length + 1)[:-1].astype(np.float32)
        most = max(_MOST_VALUES // (len(self.frequencies) * len(fir.microphones)), 64)
        self._chosen = np.arange(0, len(fir.targets), -(-len(fir.targets) // most))
        targets = fir.targets[self._chosen]
        parts = np.array_split(fir.targets, -(-len(fir.targets) // 1024))
        self._nearest = np.concatenate([distances(p, targets).argmin(axis=1) for p in parts])
        self._shapes = fir.acoustics.for_targets(self._chosen).shapes(
            fir.microphones, targets, self.frequencies
        )
        self._response = None
        # A filter that is short against a frame acts on each bin alone, so it need not be run.
        if 8 * (fir.window + abs(fir.horizon)) <= length:
            lags = np.arange(fir.window) + fir.horizon
            delays = np.exp(-2j * np.pi * np.outer(self.frequencies, lags) / fir.sample_rate)
            self._response = np.tensordot(delays, fir.taps[:, self._chosen], 1)
        self._fits: tuple[list[int], list[tuple[FieldFit, np.ndarray]]] = [], []

    def measure(self, audio: np.ndarray) -> Forecast | None:
        """Filter and judge a recording. Return None if it is silent."""
        silent, dead, noisy = find_failures(audio)
        if silent:
            return None
        return self.forecast(self._sums_of(audio), dead + noisy)

    def _sums_of(self, audio: np.ndarray) -> Sums:
        fir, total = self.filter, None
        if self._response is not None:
            parts = (
                self._frames(part, 2) for part in np.array_split(audio, -(-len(audio) // 2**16))
            )
            among = np.sum([y @ adjoint(y) for y in parts], axis=0, dtype=complex)
            both = self._response @ among
            return Sums(among, both, _dot(both, self._response))
        audio, stream = (audio - audio.mean(axis=0)).astype(np.float32), fir.stream().noise
        # Until the window is full, the output is not what it would be in a running stream.
        stream.process(audio[: fir.window - 1])
        audio, step = audio[fir.window - 1 :], max(2**22 // len(fir.targets), 8 * self.least)
        for part in np.array_split(audio, -(-len(audio) // step)):
            total = self.sums(part, stream.process(part)).plus(total)
        assert total is not None
        return total

    def sums(self, audio: np.ndarray, output: np.ndarray, overlap: int = 2) -> Sums:
        """Return the spectra of ``least`` or more samples, and of the output for them."""
        ahead, behind = max(self.filter.horizon, 0), max(-self.filter.horizon, 0)
        y = self._frames(audio[ahead : len(audio) - behind], overlap)
        u = self._frames(output[behind : len(output) - ahead, self._chosen], overlap)
        conjugate, parts = adjoint(y), u.view(u.real.dtype)
        power = np.einsum("fpt,fpt->fp", parts, parts).astype(float)
        return Sums((y @ conjugate).astype(complex), (u @ conjugate).astype(complex), power)

    def forecast(self, sums: Sums, failed: list[int]) -> Forecast:
        """Judge the sums. The ``failed`` channels count only through the output."""
        fir = self.filter
        working = [m for m in range(len(fir.microphones)) if m not in failed]
        working = working or list(range(len(fir.microphones)))
        if working != self._fits[0]:
            self._fits = working, [_prepare(shape, working) for shape in self._shapes]
        heard = sums.among_microphones[:, working][:, :, working]
        sums = Sums(heard, sums.to_microphones[:, :, working], sums.output)
        pairs = zip(self._shapes, self._fits[1], strict=True)
        tried = [_posterior(sums, shape, *fit) for shape, fit in pairs]
        best = np.argmin([each[0] for each in tried], axis=0), np.arange(len(heard))
        _, noise, level, error, pressure = (
            np.array(each)[best] for each in zip(*tried, strict=True)
        )
        # The microphones' own noise is about white. What else fits no field is real sound that
        # the model misses, and it misses as much at the targets.
        hiss = np.minimum(noise, 2 * np.sort(noise)[len(noise) // 5])
        misfit = noise - hiss
        error, pressure = error + misfit[:, None], pressure + misfit[:, None]
        total = pressure.sum(axis=0) + 1e-300
        found = (error.sum(axis=0) / total)[self._nearest]
        farther = fir.variance / np.maximum(fir.variance[self._chosen][self._nearest], 1e-12)
        spectrum = np.mean(error / total, axis=1)
        causes = np.select(
            [
                level + misfit < hiss,
                self.frequencies > fir.band[1],
                self.frequencies < fir.band[0],
                misfit > 0.2 * error.mean(axis=1),
                hiss > 0.2 * error.mean(axis=1),
            ],
            [list(_CAUSES).index(name) for name in ("noise", "above", "below", "gains", "noise")],
            len(_CAUSES) - 1,
        )
        return Forecast(
            by_target=found * np.maximum(farther, 1),
            frequencies=self.frequencies,
            pressure=np.mean(pressure / total, axis=1),
            error=spectrum,
            cause=list(_CAUSES.values())[np.bincount(causes, spectrum).argmax()],
            misfit=float(misfit.sum() / np.sum(level + noise)),
            cross=heard,
        )

    def _frames(self, audio: np.ndarray, overlap: int) -> np.ndarray:
        """Return the short-time spectra, shape (F, channels, frames)."""
        rows = np.array(audio.T, order="C")
        rows -= rows.mean(axis=1, keepdims=True)
        views = np.lib.stride_tricks.sliding_window_view(rows, self._length, axis=1)
        spectra = rfft(views[:, :: self._length // overlap] * self._window)
        return np.ascontiguousarray(spectra.transpose(2, 0, 1))


def warning(fir: "Filter", forecast: Forecast) -> str | None:
    """Return a sentence if the expected error is far worse than the filter's variance."""
    if forecast.by_target.mean() <= _FAR_WORSE * fir.variance.mean():
        return None
    return f"The error is far worse than the filter's variance, because of {forecast.cause}"


def _prepare(shape: FieldShape, working: list[int]) -> tuple[FieldFit, np.ndarray]:
    fit = FieldFit(shape.among_microphones[:, working][:, :, working], _NOISE_RATIOS)
    return fit, shape.to_microphones[:, :, working] @ fit.modes


def _posterior(
    sums: Sums, shape: FieldShape, fit: FieldFit, to_modes: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each bin's misfit, noise and level, and the (F, P) powers of error and pressure."""
    level, ratio, variances, misfit = fit.fit(sums.among_microphones)
    weights = to_modes / variances[:, None]
    unknown = level[:, None] * np.maximum(shape.at_targets - _dot(weights, to_modes), 0)
    best = weights @ adjoint(fit.modes)
    heard, both = sums.among_microphones, sums.to_microphones
    if not np.iscomplexobj(best):
        heard, both = np.ascontiguousarray(heard.real), both.real
    known = _dot(best @ heard, best)
    miss = np.maximum(sums.output - 2 * _dot(both, best) + known, 0)
    return misfit, level * ratio, level, miss + unknown, known + unknown


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Re Σ a·b* over the last axis, for two real or two complex arrays."""
    return np.einsum("fpm,fpm->fp", *(np.ascontiguousarray(x).view(float) for x in (a, b)))
