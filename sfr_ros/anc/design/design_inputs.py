"""What a noise controller cannot be designed from."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.estimator.filter import Filter
from sfr_ros.estimator.model.loudspeakers import as_responses, leading_silence
from sfr_ros.quality.channels.findings import SILENT
from sfr_ros.quality.channels.waveform import find_failures
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.spectra import adjoint, as_recording

_LEAST_SECONDS = 1.0
_LEAST_WINDOWS = 16
#: Of a longer recording, the end is used.
_MOST_SECONDS = 60
#: Paths with this share of their energy at lag 0 hold no card's delay.
_INSTANT = 0.01
#: A window is chosen so that the callback takes no more multiplications a second than this.
_CALLBACK_PRODUCTS = 8e8
#: Where the paths alone take that many, a window this short adds little.
_ALWAYS_AFFORDABLE = 64
#: The loudspeakers play if their paths leave under this share of the sound, from this many Hz up.
_ALL_THEIRS = 0.01
_TELLING_HZ = 400.0
_SPARE_MICROPHONES = 3


class Inputs(NamedTuple):
    """The (N, K) sensors, the (T, K, L) paths to them, and which of them take part."""

    sensors: np.ndarray
    feedback: np.ndarray
    used: list[int]


def check_inputs(
    fir: Filter,
    recording: Any,
    upstream: Any,
    upstream_paths: Any,
    window: int,
    left_out: Collection[int],
) -> Inputs:
    """Check the shapes and the sizes."""
    if not isinstance(fir, Filter) or fir.loudspeakers is None:
        raise SfrError(
            "A controller needs a filter with loudspeakers. Measure them with 'sfr paths', and "
            "design or train the filter with their positions and paths."
        )
    rate = fir.sample_rate
    least = max(_LEAST_SECONDS, _LEAST_WINDOWS * window / rate)
    audio = as_recording(recording, len(fir.microphones), rate, least)
    others = _upstream(upstream, len(audio))
    to_microphones = fir.loudspeakers.to_microphones
    shape = others.shape[1], to_microphones.shape[2]
    to_upstream = np.zeros((1, *shape))
    if upstream_paths is not None:
        if not others.size:
            raise SfrError("upstream_paths needs the upstream sensors' recording too.")
        to_upstream = as_responses(upstream_paths, "upstream_paths", "sensors", shape, rate)
    feedback = np.hstack(padded_alike(to_microphones, to_upstream, least=2))
    _check_sizes(window, feedback.shape[1], shape[1], len(fir.targets))
    if np.sum(to_microphones[0] ** 2) > _INSTANT * np.sum(to_microphones**2):
        raise SfrError(
            "The paths begin with no delay, so they lack the card's. Measure them through it."
        )

    sensors = np.hstack([audio, others])[-round(_MOST_SECONDS * rate) :]
    failures = find_failures(sensors[:, : audio.shape[1]])
    if failures.silent:
        raise SfrError(SILENT)
    unused = {*failures.dead, *failures.noisy, *left_out}
    if unused >= set(range(audio.shape[1])):
        raise SfrError("No microphone of the array works. Mend them.")
    if fir.acoustics.measured and any(sensor < audio.shape[1] for sensor in left_out):
        raise SfrError("A trained filter needs all its microphones. Mend it, or train without it.")
    return Inputs(sensors, feedback, [k for k in range(sensors.shape[1]) if k not in unused])


def _upstream(upstream: Any, count: int) -> np.ndarray:
    audio = np.zeros((count, 0)) if upstream is None else np.asarray(upstream)
    if audio.ndim != 2 or len(audio) != count or audio.dtype.kind not in "fiu":
        raise SfrError(
            f"upstream must be real numbers of shape ({count} samples, sensors), recorded with the "
            f"microphones, not {audio.dtype} of shape {audio.shape}."
        )
    for index, signal in enumerate(audio.T):
        if not np.abs(signal).max() < limits.PRESSURE:
            raise SfrError(
                f"Upstream sensor {index} holds NaN or absurd values. Mend it and record again."
            )
    return audio.astype(float)


def _check_sizes(window: int, sensors: int, loudspeakers: int, targets: int) -> None:
    pairs = sensors * loudspeakers
    fix = "Use fewer, or a shorter window."
    limits.require_at_most(pairs, limits.CONTROL_PAIRS, "sensors x loudspeakers", "Use fewer.")
    limits.require_at_most(
        window * pairs, limits.CONTROL_TAPS, "window x sensors x loudspeakers", fix
    )
    limits.require_at_most(
        targets, limits.CONTROL_TARGETS, "For a controller, the number of targets", "Use fewer."
    )


def longest_window(samples: int, feedback: np.ndarray, sample_rate: float) -> int:
    """Return the longest window, a power of 2, for this much audio and these (T, K, L) paths."""
    lags, sensors, loudspeakers = feedback.shape
    pairs = sensors * loudspeakers
    affordable = _CALLBACK_PRODUCTS / sample_rate / pairs - (lags - leading_silence(feedback))
    most = min(samples / _LEAST_WINDOWS, limits.CONTROL_TAPS / pairs, limits.WINDOW)
    return 2 ** int(np.log2(max(min(most, max(affordable, _ALWAYS_AFFORDABLE)), 1)))


def check_loudspeakers_silent(plant: Plant, among: np.ndarray, working: list[int]) -> None:
    """Refuse a recording whose sound comes by the loudspeakers' own paths."""
    telling = plant.inside & (plant.frequencies >= _TELLING_HZ)
    paths = plant.to_sensors[telling][:, working]
    if len(working) < paths.shape[2] + _SPARE_MICROPHONES or not telling.any():
        return
    cross = among[telling][:, working][:, :, working]
    basis = np.linalg.svd(paths, full_matrices=False)[0]
    theirs = np.einsum("fll->", adjoint(basis) @ cross @ basis).real
    if theirs > (1 - _ALL_THEIRS) * np.einsum("fmm->", cross).real:
        raise SfrError(
            "The loudspeakers play in this recording. Record the noise with them silent."
        )
