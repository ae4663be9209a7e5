"""A finished filter."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sfr_ros.estimator.convolution.driven import DrivenStream
from sfr_ros.estimator.convolution.kernels import Kernel
from sfr_ros.estimator.convolution.stream import Stream, padded_alike
from sfr_ros.estimator.model.acoustics import Acoustics
from sfr_ros.estimator.model.loudspeakers import Loudspeakers, leading_silence
from sfr_ros.quality.channels.check import check_channels
from sfr_ros.quality.channels.findings import SILENT, Finding
from sfr_ros.quality.error.expected_error import LEAST_SECONDS, ErrorMeter, array_of
from sfr_ros.quality.error.forecast import Forecast
from sfr_ros.util.archive import pack
from sfr_ros.util.atomic import PathLike, replacing
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import in_band
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import as_recording

#: What calling BLAS once more costs on a short block, in multiplications a sample.
_SECOND_PRODUCT = 10_000
#: The thin factors leave out whatever is this much weaker than a target's weights: −94 dB.
_RANK_TOLERANCE = 2e-5
#: The most values of a spectrum that are held at a time.
_MOST_VALUES = 2**22
#: Version 2 adds loudspeakers, and 3 paths that are longer than a window. In 4 the loudspeakers
#: are optional, so every filter is written in it.
FILE_VERSION = 4
FILE_SETTINGS = ("sample_rate", "window", "band", "horizon")
FILE_PATHS = ("to_microphones", "to_targets", "to_output")
_FILE_ARRAYS = ("microphones", "targets", "samples", "weights", "variance")

Stages = tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Filter:
    """A causal FIR filter from M microphones to P targets. ``design`` and ``load`` make one.

    Attributes:
        microphones: (M, 3) in metres.
        targets: (P, 3) in metres.
        sample_rate: in Hz.
        window: W, in samples.
        band: lowest and highest frequency, in Hz.
        horizon: output n estimates the pressure at sample n + horizon.
        samples: (K, 2), the selected (lag, microphone) pairs.
        weights: (P, K), the weight of each of them.
        variance: (P,), the posterior variance as a fraction of the prior variance.
        acoustics: internal, for ``expected_error``.
        loudspeakers: internal, for the drive signals and ``secondary_paths``.
    """

    microphones: np.ndarray
    targets: np.ndarray
    sample_rate: float
    window: int
    band: tuple[float, float]
    horizon: int
    samples: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    acoustics: Acoustics = Acoustics()
    loudspeakers: Loudspeakers | None = None
    #: The value of ``_stages``, where a file or a larger filter has it already.
    _known_stages: InitVar[Stages | None] = None

    def __post_init__(self, _known_stages: Stages | None) -> None:
        if _known_stages:
            object.__setattr__(self, "_stages", _known_stages)
        for array in (self.microphones, self.targets, self.samples, self.weights, self.variance):
            array.setflags(write=False)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {describe(self)}>"

    @cached_property
    def taps(self) -> np.ndarray:
        """(W, P, M): u[n, p] = Σ taps[w, p, m] y[n − w, m]. Zero where not selected."""
        taps = np.zeros((self.window, len(self.targets), len(self.microphones)))
        taps[self.samples[:, 0], :, self.samples[:, 1]] = self.weights.T
        taps.setflags(write=False)
        return taps

    @property
    def secondary_paths(self) -> np.ndarray:
        """(T, P, L): the impulse response from each drive signal to each target."""
        if self.loudspeakers is None:
            return np.zeros((0, len(self.targets), 0))
        return self.loudspeakers.to_targets.astype(float)

    def stream(self) -> DrivenStream:
        """Return a new stream, which starts from silence."""
        return DrivenStream(noise_stream(self), self.loudspeakers)

    def expected_error(self, recording: Any) -> np.ndarray:
        """Return the (P,) error power over pressure power, at all frequencies, on sound like this.

        ``recording`` is (samples, M), calibrated and at ``sample_rate``. A second is enough for
        steady sound. No reference microphone is needed. Any loudspeakers must be silent in it.
        """
        audio = as_recording(recording, len(self.microphones), self.sample_rate, LEAST_SECONDS)
        return forecast(self, audio, check_channels(audio, array_of(self))).by_target

    def save(self, path: PathLike) -> None:
        """Write the filter to ``path``. An earlier file there is replaced whole or not at all."""
        with replacing(path) as scratch:
            scratch.write_bytes(encode_filter(self))

    @cached_property
    def _stages(self) -> Stages:
        return factorise(self.weights, _SECOND_PRODUCT)


def forecast(fir: Filter, recording: Any, findings: Sequence[Finding] = ()) -> Forecast:
    """Return the expected error on a recording, given what the check of its channels found."""
    meter = ErrorMeter(fir)
    audio = as_recording(recording, len(fir.microphones), fir.sample_rate, meter.least_seconds)
    return _unless_silent(meter.measure_by_second(audio, findings))


def steady_forecast(fir: Filter, recording: Any) -> Forecast:
    """Return the same for a steady sound, whose spectra are the surer for being pooled."""
    meter = ErrorMeter(fir)
    audio = as_recording(recording, len(fir.microphones), fir.sample_rate, meter.least_seconds)
    return _unless_silent(meter.measure(audio))


def _unless_silent(measured: Forecast | None) -> Forecast:
    if measured is None:
        raise SfrError(SILENT)
    return measured


def factorise(weights: np.ndarray, overhead: int) -> Stages:
    """Return two thin float32 factors if they save over ``overhead`` products, or else one."""
    # Imported here because a process that only applies filters has no need of LAPACK.
    from sfr_ros.util.linalg import column_basis

    # Targets of equal norm, so that a quiet one is as exact as a loud one.
    norm = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30)
    unit = weights / norm
    basis = column_basis(unit, _RANK_TOLERANCE)
    thin = [basis.T @ unit, norm * basis]
    saved = unit.size - sum(matrix.size for matrix in thin)
    cheaper = thin if saved > overhead else [weights]
    return tuple(np.ascontiguousarray(matrix, np.float32) for matrix in cheaper)


def stages(fir: Filter) -> Stages:
    """Return one or two float32 matrices that, applied in turn, equal the weights to −90 dB.

    Nearby targets hear nearly the same sound, so the weights have low rank, and two thin
    products do the work of one wide one. They are worked out once and stored with the filter.
    """
    return fir._stages


def encode_filter(fir: Filter, lineage: dict[str, Any] | None = None) -> bytes:
    """Return the bytes of a filter file. ``lineage`` is what ``selection`` says of its origin."""
    header = {name: getattr(fir, name) for name in FILE_SETTINGS}
    arrays = {name: getattr(fir, name) for name in _FILE_ARRAYS}
    arrays.update({f"stage{i}": matrix for i, matrix in enumerate(stages(fir))})
    more_header, more_arrays = fir.acoustics.stored()
    header |= more_header
    arrays |= more_arrays
    if speakers := fir.loudspeakers:
        paths = {f"loudspeakers_{name}": getattr(speakers, name) for name in FILE_PATHS}
        header["silences"] = {name: leading_silence(each) for name, each in paths.items()}
        paths = {name: each[header["silences"][name] :] for name, each in paths.items()}
        arrays |= {"loudspeakers_positions": speakers.positions, **paths}
    return pack("filter", FILE_VERSION, {**header, "lineage": lineage}, arrays)


def loudspeaker_count(fir: Filter) -> int:
    """Return how many drive signals the filter takes."""
    return len(fir.loudspeakers.positions) if fir.loudspeakers else 0


def noise_stream(fir: Filter) -> Stream:
    """Return a stream for input that holds no loudspeaker's sound."""
    exact = Kernel(fir.samples, [fir.weights])
    return Stream(len(fir.microphones), fir.window, exact, lambda: fast_kernel(fir))


def drive_taps(fir: Filter) -> np.ndarray:
    """Return the (lags, P, L) taps G_e − O·G_m, with which the drives are just more inputs."""
    if (speakers := fir.loudspeakers) is None:
        return np.zeros((1, len(fir.targets), 0))
    filtered_lags = fir.window + len(speakers.to_microphones) - 1
    heard, wanted = padded_alike(speakers.to_microphones, speakers.to_output, least=filtered_lags)
    each_heard = heard.astype(float).transpose(2, 0, 1)
    estimated = np.stack([noise_stream(fir).process(one) for one in each_heard], axis=2)
    taps = wanted - estimated
    # The transforms leave rounding errors in the silence before the sound.
    taps[: min(leading_silence(heard), leading_silence(wanted))] = 0
    return taps


def for_raw_input(fir: Filter, pascals_per_unit: np.ndarray) -> Filter:
    """Return the filter for microphones that have yet to be multiplied by these (M,) factors."""
    speakers = fir.loudspeakers
    if speakers:
        raw = (
            speakers.to_microphones / np.where(pascals_per_unit, pascals_per_unit, np.inf)[:, None]
        )
        speakers = replace(speakers, to_microphones=raw)
    weights = fir.weights * pascals_per_unit[fir.samples[:, 1]]
    return replace(fir, weights=weights, loudspeakers=speakers)


def fast_kernel(fir: Filter) -> Kernel:
    """Return the float32 form of the filter."""
    return Kernel(fir.samples, stages(fir))


def slice_range(total: int, index: int, count: int) -> range:
    """Return part ``index`` of ``count`` consecutive parts of so many targets."""
    return range(index * total // count, (index + 1) * total // count)


def slice_targets(fir: Filter, index: int, count: int) -> Filter:
    """Return the filter for part ``index`` of ``count`` consecutive parts of the targets."""
    served = slice_range(len(fir.targets), index, count)
    rows = slice(served.start, served.stop)
    *shared, last = stages(fir)
    return replace(
        fir,
        targets=fir.targets[rows],
        weights=fir.weights[rows],
        variance=fir.variance[rows],
        acoustics=fir.acoustics.for_targets(rows),
        loudspeakers=fir.loudspeakers and fir.loudspeakers.for_targets(rows),
        _known_stages=(*shared, last[rows]),
    )


def largest_gain_outside_band(fir: Filter) -> tuple[float, float] | None:
    """Return the largest power gain outside the band, and its frequency in Hz.

    It is for sound that is unrelated between the microphones, at the worst target.
    """
    length = max(512, 4 * fir.window)
    frequencies = np.fft.rfftfreq(length, 1 / fir.sample_rate)
    gain = np.zeros(len(frequencies))
    parts = math.ceil(fir.taps[0].size * length / _MOST_VALUES)
    for taps in np.array_split(fir.taps, parts, axis=1):
        power = np.sum(np.abs(np.fft.rfft(taps, length, axis=0)) ** 2, axis=2)
        gain = np.maximum(gain, power.max(axis=1, initial=0))
    gain[in_band(frequencies, fir.band)] = 0
    if not gain.any():
        return None
    return float(gain.max()), float(frequencies[gain.argmax()])


def digest(fir: Filter) -> str:
    """Return a short name for the filter's content."""
    content = hashlib.sha256()
    for array in (fir.targets, fir.samples, fir.variance):
        content.update(array.tobytes())
    return content.hexdigest()[:8]


def describe_model_error(fir: Filter) -> str:
    """Return the filter's variance in words that cannot be taken for a measurement."""
    error = decibels(fir.variance.mean())
    return f"The model's error, on the sound that it assumes, is {error:.1f} dB."


def describe(fir: Filter) -> str:
    """Return one line that says which filter this is."""
    return (
        f"{digest(fir)}: {len(fir.microphones)} microphones, {len(fir.targets)} targets, "
        f"{len(fir.samples)} of {fir.window * len(fir.microphones)} samples at "
        f"{fir.sample_rate:g} Hz"
    )
