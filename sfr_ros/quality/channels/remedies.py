"""Causes of disagreement, each with the change to the spectra that would undo it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sfr_ros.estimator.model.array import Array
from sfr_ros.estimator.model.field_fit import FieldFit
from sfr_ros.quality.channels.disagreement import Disagreement, FieldBound, usual_level
from sfr_ros.quality.channels.findings import Fault, Finding
from sfr_ros.quality.channels.gains import fit_gains
from sfr_ros.quality.channels.order import best_order, reordered
from sfr_ros.util.fft import in_band
from sfr_ros.util.geometry import distances

#: The delays that are tried, in seconds.
_MAX_DELAY = 0.03
_DELAY_STEP = 1e-5
#: Sound may take this many times the straight way between two microphones, round a body.
_MAX_DETOUR = 1.6
#: A residual counts in the search for a delay as if sound could leave at least this much in it.
_MIN_BOUND = 0.01
#: To be left out, a channel must have this many times the usual share that no other explains.
_MIN_OWN_RATIO = 4.0
#: That share is taken to be at least this, which keeps a short recording's matrices regular.
_MIN_OWN_SHARE = 1e-4
#: A dead channel lacks the sound over this share of its spectrum, weighted by amplitude.
_MIN_SOUND_LACKED = 0.6


@dataclass(frozen=True, eq=False)
class Evidence:
    """The (F, K, K) cross-spectra of some ``channels`` of an array, at evenly spaced bins."""

    array: Array
    frequencies: np.ndarray
    channels: np.ndarray
    cross: np.ndarray
    bound: FieldBound

    @cached_property
    def disagreement(self) -> Disagreement:
        """How far the channels disagree."""
        return self.bound.disagreement(self.cross)

    def scaled(self, factors: np.ndarray) -> "Evidence":
        """Return the evidence with each channel multiplied by (K,) or (F, K) factors."""
        return replace(self, cross=self.cross * factors[..., None] * factors[..., None, :].conj())

    def without(self, rows: np.ndarray) -> "Evidence":
        """Return the evidence of all but these rows."""
        kept = np.delete(np.arange(len(self.channels)), rows)
        array = self.array.only(kept.tolist())
        bound = FieldBound(array, self.frequencies)
        cross = reordered(self.cross, kept)
        return Evidence(array, self.frequencies, self.channels[kept], cross, bound)

    def named(self, rows: np.ndarray) -> tuple[int, ...]:
        """Return the microphones of these rows."""
        return tuple(self.channels[rows].tolist())

    def suspects(self) -> list[np.ndarray]:
        """Return masks of rows that may stand against the rest, none of more than half."""
        by_channel = self.disagreement.excess.sum(axis=0)
        weights = self.disagreement.excess.sum(axis=1)
        residuals = self.bound.residuals
        among = residuals @ self.cross.real @ residuals.swapaxes(1, 2)
        sizes = np.einsum("fmm->f", among) + 1e-300
        # The strongest pattern of the residuals has one sign on either side of a divide.
        pattern = np.linalg.eigh(np.tensordot(weights / sizes, among, 1))[1][:, -1]
        masks = [
            by_channel == by_channel.max(),
            by_channel > by_channel.max() / 3,
            pattern * pattern[0] < 0,
        ]
        masks = [mask if 2 * mask.sum() <= len(mask) else ~mask for mask in masks]
        return list({mask.tobytes(): mask for mask in masks if mask.any()}.values())


Remedy = tuple[Finding, Evidence]


def remedies(evidence: Evidence, microphones: int) -> Iterator[Remedy]:
    """Yield each cause that may hold with the evidence as it would be without it, plainest first.

    ``microphones`` is the size of the whole array, of which some may have been left out.
    """
    inside = in_band(evidence.frequencies, evidence.array.band)
    if inside.any():
        fit = FieldFit(evidence.array.diffuse(evidence.frequencies[inside]))
        signs = fit.polarity(evidence.cross[inside].real)
        if signs.min() < 0:
            yield Finding(Fault.INVERTED, evidence.named(signs < 0)), evidence.scaled(signs)
    yield from reorderings(evidence, microphones)
    yield from _delays(evidence)
    if inside.any() and (gains := fit_gains(evidence.cross[inside].real, fit)) is not None:
        finding = Finding(Fault.GAINS, gains=tuple(np.abs(gains).tolist()))
        yield finding, evidence.scaled(np.abs(gains))
    yield from _omissions(evidence)


def reorderings(evidence: Evidence, microphones: int, if_clear: bool = False) -> Iterator[Remedy]:
    """Yield the order that fits best, if it is another, and ``if_clear`` only beyond doubt."""
    rows, is_clear = best_order(evidence.cross, evidence.frequencies, evidence.array)
    moved = rows != np.arange(len(rows))
    if moved.any() and (is_clear or not if_clear):
        order = np.arange(microphones)
        order[evidence.channels] = evidence.channels[rows]
        finding = Finding(Fault.ORDER, evidence.named(moved), order=tuple(order.tolist()))
        yield finding, replace(evidence, cross=reordered(evidence.cross, rows))


def _omissions(evidence: Evidence) -> Iterator[Remedy]:
    """Try without the channel that the others explain least, where the channels disagree."""
    cross = evidence.bound.pooled(evidence.cross)
    power = np.einsum("bmm->bm", cross).real
    usual = usual_level(power)[:, None]
    floor = _MIN_OWN_SHARE * power.mean(axis=1, keepdims=True) + 1e-100
    precision = np.linalg.inv(cross + floor[:, :, None] * np.eye(len(evidence.channels)))
    own = 1 / np.einsum("bmm->bm", precision).real / (np.minimum(power, usual) + floor)
    weights = evidence.bound.pooled(evidence.disagreement.excess).sum(axis=1)
    own = weights @ own
    row = own.argmax()[None]
    if len(own) < 3 or own[row] <= _MIN_OWN_RATIO * np.median(own):
        return
    by_bin = np.einsum("fmm->fm", evidence.cross).real
    is_quieter = by_bin[:, row[0]] < usual_level(by_bin) / 2
    if np.average(is_quieter, weights=evidence.disagreement.excess.sum(axis=1) + 1e-300) < 1 / 2:
        yield Finding(Fault.NOISY, evidence.named(row)), evidence.without(row)
    # One that lacks only a few lines may be the one that is spared a hum.
    elif np.average(is_quieter, weights=np.sqrt(usual_level(by_bin)) + 1e-300) > _MIN_SOUND_LACKED:
        yield Finding(Fault.DEAD, evidence.named(row)), evidence.without(row)


def _delays(evidence: Evidence) -> Iterator[Remedy]:
    """For each suspect group, try the delay at which the residuals are weakest."""
    bound = evidence.bound
    weighted = bound.residuals / (bound.bound + _MIN_BOUND)[:, :, None]
    terms = (bound.residuals.swapaxes(1, 2) @ weighted) * evidence.cross
    for group in [*_beyond_reach_of_sound(evidence), *evidence.suspects()]:
        delays, residual = _by_delay(terms[:, group][:, :, ~group].sum(axis=(1, 2)), evidence)
        delay = float(delays[residual.argmin()])
        late = group if delay > 0 else ~group
        advance = np.exp(2j * np.pi * np.outer(evidence.frequencies, late) * abs(delay))
        yield Finding(Fault.LATE, evidence.named(late), delay=abs(delay)), evidence.scaled(advance)


def _beyond_reach_of_sound(evidence: Evidence) -> Iterator[np.ndarray]:
    """Yield the channels that hear their neighbours' sound later than sound could make them."""
    apart = distances(evidence.array.microphones, evidence.array.microphones)
    flight = _MAX_DETOUR * apart / evidence.array.propagation.speed_of_sound
    lateness = np.zeros(len(apart))
    reached = np.arange(len(apart)) == 0
    while not reached.all():
        # The minimum spanning tree, by Prim's algorithm.
        edges = np.where(reached[:, None] & ~reached, apart, np.inf)
        known, new = np.unravel_index(edges.argmin(), edges.shape)
        delays, correlation = _by_delay(evidence.cross[:, new, known], evidence)
        delay = delays[correlation.argmax()]
        lateness[new] = lateness[known] + delay * (abs(delay) > flight[known, new] + _DELAY_STEP)
        reached[new] = True
    if lateness.any():
        yield lateness > (lateness.min() + lateness.max()) / 2


def _by_delay(spectrum: np.ndarray, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Return delays τ, and Re Σ spectrum · exp(2πjfτ) at each."""
    spacing = evidence.frequencies[1] - evidence.frequencies[0]
    length = 2 ** int(np.ceil(np.log2(1 / spacing / _DELAY_STEP)))
    delays = np.fft.fftfreq(length, spacing)
    sums = np.fft.ifft(spectrum, length) * np.exp(2j * np.pi * evidence.frequencies[0] * delays)
    tried = np.abs(delays) <= _MAX_DELAY
    return delays[tried], sums[tried].real
