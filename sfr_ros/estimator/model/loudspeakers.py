"""Loudspeakers: their measured paths to the microphones, and from those the paths to the targets.

At each frequency a loudspeaker's field is taken as a point source near its surveyed place, plus a
weaker diffuse part for the room. Kriging under that model carries the measurement to the targets.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.model.acoustics import error_frequencies
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import fast_length, in_band
from sfr_ros.util.spectra import adjoint

#: Shares of the direct sound's power at the microphones: the room's, and what fits no model.
_DIFFUSE, _NOISE = 0.05, 0.01
#: How far off a surveyed position may be, in metres: the source is taken to be at all these shifts.
_SHIFTS = 0.015 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
#: Paths that were measured at a target hold while it stays within this many metres.
_SAME_PLACE = 0.002
#: A longer response may start with lags that hold this share of its energy, and count as silence.
_SILENT_SHARE = 1e-4
_KEPT_BEFORE_ONSET = 64
#: Paths that differ by this share of their power are other ones. A moving head changes them less.
_OTHER_PATHS = 0.1
HIGHEST_CODEC_RATE = 768_000
SIMULATED = "The paths are simulated, so they hold for no real loudspeaker."
_NO_ROUND_TRIP = (
    "The paths lack the card's round trip, so the forecast does not hold, and this controller will "
    "not cancel on that card. Measure them with the drive as it is sent, not by a loopback cable."
)


class Origin(NamedTuple):
    """How paths were measured, where that matters to a controller that runs with no probe.

    Attributes:
        codec_rate: in Hz, of a take at a multiple of the rig's rate, or 0. Such paths lack the
            resamplers, so a controller is designed with those added.
        lacks_round_trip: whether they lack the card's round trip.
        is_simulated: whether they are a simulation's, and so of no real rig.
    """

    codec_rate: float = 0.0
    lacks_round_trip: bool = False
    is_simulated: bool = False

    @property
    def caution(self) -> str:
        """A sentence for whoever designs or exports a controller, if one is due."""
        return " ".join([_NO_ROUND_TRIP] * self.lacks_round_trip + [SIMULATED] * self.is_simulated)

    def header(self) -> dict[str, Any]:
        """Return what a file's header needs of it, which is mostly nothing."""
        return {name: value for name, value in self._asdict().items() if value}

    @classmethod
    def of(cls, header: dict[str, Any]) -> "Origin":
        """Take it from a file's header. Raise ``ValueError`` if it is absurd."""
        flags = (bool(header.get(name)) for name in ("lacks_round_trip", "is_simulated"))
        origin = cls(float(header.get("codec_rate", 0)), *flags)
        if not 0 <= origin.codec_rate <= HIGHEST_CODEC_RATE:
            raise ValueError("its codec's rate is absurd")
        return origin


class Paths(NamedTuple):
    """Measured impulse responses, in pascals at full scale.

    Attributes:
        responses: (T, M, L), to the microphones.
        propagation: open air or the body, during the measurement. None is the rig's own.
        sample_rate: in Hz.
        to_targets: (T, P, L), if temporary microphones stood at the ``targets``.
        targets: (P, 3). None is the rig's own.
        to_upstream: (T, R, L), if the rig has upstream sensors.
        origin: of the measurement.
    """

    responses: np.ndarray
    propagation: Propagation | None = None
    sample_rate: float | None = None
    to_targets: np.ndarray | None = None
    targets: np.ndarray | None = None
    to_upstream: np.ndarray | None = None
    origin: Origin = Origin()

    def measured_at(self, targets: np.ndarray, now: Propagation, incident: bool) -> bool:
        """Whether ``to_targets`` holds for these targets and this body."""
        if self.to_targets is None or incident or type(self.propagation or now) is not type(now):
            return False
        then = targets if self.targets is None else self.targets
        return then.shape == targets.shape and np.abs(then - targets).max() <= _SAME_PLACE


@dataclass(frozen=True, eq=False)
class Loudspeakers:
    """What a filter knows of them. Each path is (lags, points, L).

    Attributes:
        positions: (L, 3) in metres.
        to_microphones: G_m.
        to_targets: G_e.
        to_output: G_e shifted by the horizon, so that the output is O (y − G_m u) + this · u.
    """

    positions: np.ndarray
    to_microphones: np.ndarray
    to_targets: np.ndarray
    to_output: np.ndarray

    @property
    def round_trip(self) -> int:
        """The samples that the drive takes to reach the microphones."""
        return strongest_lag(self.to_microphones)

    def for_targets(self, rows: slice) -> "Loudspeakers":
        """Return what holds for some of the targets."""
        return Loudspeakers(
            self.positions, self.to_microphones, self.to_targets[:, rows], self.to_output[:, rows]
        )


def longest_path(sample_rate: float) -> int:
    """Return the most lags of a path, its leading silence included."""
    return limits.WINDOW + round(limits.ROUND_TRIP_SECONDS * sample_rate)


def strongest_lag(responses: np.ndarray) -> int:
    """Return the lag at which (lags, points, L) responses have the most energy."""
    return int(np.argmax(np.sum(responses**2, axis=(1, 2))))


def leading_silence(responses: np.ndarray) -> int:
    """Return how many of the first lags are zero in every response, or 0 if all are."""
    return int(np.argmax(responses.any(axis=(1, 2)))) if len(responses) else 0


def same_paths(
    one: np.ndarray, other: np.ndarray, band: tuple[float, float], sample_rate: float
) -> bool:
    """Whether two sets of (lags, points, L) responses agree in the band, for each loudspeaker."""
    if one.shape[1:] != other.shape[1:]:
        return False
    length = fast_length(max(len(one), len(other), limits.WINDOW // 4))
    hertz = np.fft.rfftfreq(length, 1 / sample_rate)
    inside = in_band(hertz, band)
    first, second = (np.fft.rfft(each, length, axis=0)[inside] for each in (one, other))
    difference = np.sum(np.abs(first - second) ** 2, axis=(0, 1))
    return bool(np.all(difference <= _OTHER_PATHS * np.sum(np.abs(first) ** 2, axis=(0, 1))))


def as_paths(value: Any, microphones: int, loudspeakers: int, sample_rate: float) -> Paths:
    """Check measured paths against the rig that is to use them."""
    paths = value if isinstance(value, Paths) else Paths(np.asarray(value))
    if paths.sample_rate not in (None, sample_rate):
        raise SfrError(
            f"The paths are for {paths.sample_rate:g} Hz. Measure them at {sample_rate:g} Hz."
        )
    shape = microphones, loudspeakers
    responses = as_responses(paths.responses, "paths", "microphones", shape, sample_rate)
    if not responses.any():
        raise SfrError("The paths are silent or not finite. Measure them again.")
    return paths._replace(responses=responses)


def as_responses(
    value: Any, name: str, points: str, shape: tuple[int, int], sample_rate: float
) -> np.ndarray:
    """Check (lags, points, loudspeakers) responses, which may start with a long silence."""
    responses = np.asarray(value)
    if responses.shape[1:] != shape or responses.dtype.kind not in "fiu" or not len(responses):
        raise SfrError(
            f"{name} must be real numbers of shape (lags, {shape[0]} {points}, {shape[1]} "
            f"loudspeakers), not {responses.shape}. Measure them again with this rig."
        )
    limits.require_at_most(
        len(responses), longest_path(sample_rate), f"The length of the {name}", "Cut them."
    )
    if not np.abs(responses).max() < limits.PRESSURE:
        raise SfrError(f"The {name} are silent or not finite. Measure them again.")
    responses = responses.astype(float)
    if len(responses) - leading_silence(responses) > limits.WINDOW:
        energy = np.cumsum(np.sum(responses**2, axis=(1, 2)))
        onset = int(np.searchsorted(energy, _SILENT_SHARE * energy[-1]))
        responses[: max(onset - _KEPT_BEFORE_ONSET, 0)] = 0
    what = f"The length of the {name} after their leading silence"
    limits.require_at_most(
        len(responses) - leading_silence(responses), limits.WINDOW, what, "Cut them."
    )
    return responses


def carry_paths(
    paths: Paths,
    positions: np.ndarray,
    microphones: np.ndarray,
    targets: np.ndarray,
    now: Propagation,
    incident: bool,
    sample_rate: float,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the paths to the microphones and the targets with the body where it is ``now``.

    They are not quite causal, so they start early, by the number of samples that comes third.
    """
    frequencies = error_frequencies(sample_rate)
    then = paths.propagation or now
    count = len(microphones)
    sources = (positions[:, None] + _SHIFTS).reshape(-1, 3)
    heard = _direct(then, microphones, sources, frequencies)
    moved = heard if now == then else _direct(now, microphones, sources, frequencies)
    wanted = _direct(now.open_air if incident else now, targets, sources, frequencies)
    level = np.mean(np.abs(heard) ** 2, axis=(2, 3), keepdims=True) * len(_SHIFTS)
    room = _DIFFUSE * then.diffuse(microphones, microphones, frequencies) + _NOISE * np.eye(count)
    to_room = _DIFFUSE * now.diffuse(targets, microphones, frequencies, incident)
    cross = np.concatenate(
        [(moved - heard) @ adjoint(heard), wanted @ adjoint(heard) + level * to_room], axis=2
    )
    weights = cross @ np.linalg.inv(heard @ adjoint(heard) + level * room)

    # The weights are smooth in frequency, so they make short filters, centred on lag 0.
    early = len(frequencies) - 1
    taps = np.roll(np.fft.irfft(weights, axis=1), early, axis=1)
    taps *= np.minimum(2 * np.hanning(2 * early + 1)[:-1], 1)[:, None, None]
    lags = len(paths.responses)
    length = fast_length(lags + 2 * early)
    measured = np.fft.rfft(paths.responses, length, axis=0).transpose(2, 0, 1)[..., None]
    spectra = (np.fft.rfft(taps, length, axis=1) @ measured)[..., 0]
    carried = np.fft.irfft(spectra, length, axis=1).transpose(1, 2, 0)[: early + lags + early // 2]
    carried[early : early + lags, :count] += paths.responses
    return carried[:, :count], carried[:, count:], early


def _direct(
    propagation: Propagation, points: np.ndarray, sources: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the sound of each loudspeaker's shifted sources, shape (L, F, points, shifts)."""
    found = propagation.spectra(points, sources, frequencies, complex)
    return found.reshape(*found.shape[:2], -1, len(_SHIFTS)).transpose(2, 0, 1, 3)


def make_causal(responses: np.ndarray, early: int, top: float) -> tuple[np.ndarray, float]:
    """Drop the first ``early`` lags, and mend the next ones to do their work up to ``top``.

    ``top`` is in cycles a sample. Also returns the share of the power below it that is missed.
    """
    if early <= 0:
        return np.pad(responses[: limits.WINDOW], ((-early, 0), (0, 0), (0, 0))), 0.0
    responses = np.pad(responses, ((0, max(early + 1 - len(responses), 0)), (0, 0), (0, 0)))
    kept = responses[early:][: limits.WINDOW].copy()
    lags = np.arange(early + min(len(kept), round(4 / top), 256))
    # The inner product of two impulses, counting the band fully and the rest a little.
    within = 2 * top * np.sinc(2 * top * (lags[:, None] - lags))
    weight = within + 1e-3 * np.eye(len(lags))
    dropped = responses[:early].reshape(early, -1)
    mend = np.linalg.solve(weight[early:, early:], weight[early:, :early] @ dropped)
    kept[: len(mend)] += mend.reshape(-1, *kept.shape[1:])
    miss = np.vstack([dropped, -mend])
    spectrum = np.fft.rfft(responses, axis=0)[: int(top * len(responses)) + 1]
    return kept, float(
        np.sum(miss * (within @ miss)) * len(responses) / (2 * np.sum(np.abs(spectrum) ** 2))
    )
