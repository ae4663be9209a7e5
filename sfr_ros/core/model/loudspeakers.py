"""Loudspeakers: their measured paths to the microphones, and from those the paths to the targets.

At each frequency a loudspeaker's field is taken as a point source near its surveyed place, plus a
weaker diffuse part for the room. Kriging under that model carries the measurement to the targets.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.errors import SfrError
from sfr_ros.core.fft import fast_length
from sfr_ros.core.model.acoustics import error_frequencies
from sfr_ros.core.model.propagation import Propagation
from sfr_ros.core.model.spectra import adjoint

#: Shares of the direct sound's power at the microphones: the room's, and what fits no model.
_DIFFUSE, _NOISE = 0.05, 0.01
#: How far off a surveyed position may be, in metres: the source is taken to be at all these shifts.
_SHIFTS = 0.015 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


class Paths(NamedTuple):
    """Impulse responses (T, M, L) in pascals at full scale, and any body that was there then."""

    responses: np.ndarray
    propagation: Propagation | None = None
    sample_rate: float | None = None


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
        return int(np.argmax(np.sum(self.to_microphones**2, axis=(1, 2))))

    def for_targets(self, rows: slice) -> "Loudspeakers":
        """Return what holds for some of the targets."""
        return Loudspeakers(
            self.positions, self.to_microphones, self.to_targets[:, rows], self.to_output[:, rows]
        )


def as_paths(value: Any, microphones: int, loudspeakers: int, sample_rate: float) -> Paths:
    """Check measured paths against the rig that is to use them."""
    paths = value if isinstance(value, Paths) else Paths(np.asarray(value))
    responses = paths.responses
    if responses.shape[1:] != (microphones, loudspeakers) or responses.dtype.kind not in "fiu":
        raise SfrError(
            f"paths must be real numbers of shape (lags, {microphones} microphones, {loudspeakers} "
            f"loudspeakers), not {responses.shape}. Measure them again with this rig."
        )
    limits.require_at_most(len(responses), limits.WINDOW, "The length of the paths", "Cut them.")
    if not responses.any() or not np.abs(responses).max() < limits.PRESSURE:
        raise SfrError("The paths are silent or not finite. Measure them again.")
    if paths.sample_rate not in (None, sample_rate):
        raise SfrError(
            f"The paths are for {paths.sample_rate:g} Hz. Measure them at {sample_rate:g} Hz."
        )
    return paths._replace(responses=responses.astype(float))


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
        return np.pad(responses, ((-early, 0), (0, 0), (0, 0)))[: limits.WINDOW], 0.0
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
