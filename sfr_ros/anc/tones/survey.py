"""What the noise is made of, and so why the controller leaves it alone."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from sfr_ros.anc.tones.tracking import EDGE_HZ, FIT_SECONDS
from sfr_ros.util.fft import in_band
from sfr_ros.util.levels import decibels
from sfr_ros.util.spectra import analyse

#: Frames of this many seconds tell tones 2 Hz apart. Less audio than the second is not judged.
_FRAME_SECONDS = 2.5
_LEAST_SECONDS = 3.0
#: Below this many Hz is no sound, but wind, shaking or an offset.
_LOWEST_HZ = 20.0
#: A bin is in a tone if it has this many times the median of the bins within this many Hz.
_PROMINENCE = 10.0
_FLOOR_HZ = 20.0
#: A steady line lies within this many bins of its peak.
_LINE_BINS = 2
#: The controller's fit cannot tell apart tones within this many Hz.
_RESOLVED_HZ = 2 / FIT_SECONDS
#: A neighbour disturbs a tone if it has this share of its power.
_DISTURBING = 0.03
#: Up to this many lines, holding this share of a cluster, are tones. More are one that wavers.
_MOST_LINES = 4
_IN_LINES = 0.9
#: With less than this share of the power in tones, cancelling them would give under 1 dB.
_FEW_TONES = 0.2
#: The steady tones are the main part of the noise from this share of all its tones.
_MOSTLY_STEADY = 0.7
#: Tones outside the band are the reason if they have this many times the power within it.
_OUTSIDE_DOMINATES = 1.0


class Kind(Enum):
    """What a cluster of tonal bins is."""

    STEADY = "steady"
    CROWDED = "crowded"
    WAVERING = "wavering"


class _Cluster(NamedTuple):
    """The frequencies of its lines, strongest first, and its power."""

    kind: Kind
    lines: list[float]
    power: float


class Survey(NamedTuple):
    """The share of the band's power that is in tones and in steady ones, and why not more."""

    tone_share: float
    steady_share: float
    obstacle: str

    @property
    def most_db(self) -> float:
        """The most that cancelling every tone could give."""
        return float(-decibels(max(1 - self.tone_share, 1e-6)))

    @property
    def obstacle_is_main(self) -> bool:
        """Whether the obstacle, and not what becomes of the steady tones, decides the quiet."""
        return bool(self.obstacle) and self.steady_share < _MOSTLY_STEADY * max(
            self.tone_share, _FEW_TONES
        )

    def summary(self) -> str:
        """Return the figures as a sentence."""
        return (
            f"{100 * self.tone_share:.0f}% of the power in the band is in tones, "
            f"so cancelling them could give {self.most_db:.1f} dB at most."
        )


def survey(
    heard: np.ndarray, sample_rate: float, band: tuple[float, float], steady: Sequence[float]
) -> Survey | None:
    """Judge the (samples, M) noise, of which the controller finds these tones ``steady``."""
    if len(heard) < _LEAST_SECONDS * sample_rate:
        return None
    spectra = analyse(heard, sample_rate, (_LOWEST_HZ, sample_rate / 2), _FRAME_SECONDS)
    hertz = spectra.frequencies
    power = np.mean(np.abs(spectra.frames) ** 2, axis=(1, 2))
    tonal = _above_floor(power, round(_FLOOR_HZ / (hertz[1] - hertz[0])))
    inside = in_band(hertz, (band[0] - EDGE_HZ, band[1] + EDGE_HZ))
    total = power[inside].sum() + 1e-300
    clusters = _clusters(tonal * inside, hertz, steady)
    share = float(tonal[inside].sum() / total)
    steady_share = sum(each.power for each in clusters if each.kind is Kind.STEADY) / total
    if tonal[~inside].sum() > _OUTSIDE_DOMINATES * total:
        loudest = hertz[np.argmax(tonal * ~inside)]
        obstacle = f"The loudest tone, at {loudest:.0f} Hz, is outside the band. Widen band."
    elif share < _FEW_TONES:
        obstacle = "The noise is broadband, and only steady tones are cancelled."
    else:
        obstacle = _obstacle(clusters)
    return Survey(share, float(steady_share), obstacle)


def _above_floor(power: np.ndarray, width: int) -> np.ndarray:
    """Return each bin's power that is in a tone."""
    medians = np.pad(median_filter(power, width + 1), width // 2, "edge")
    # The higher side counts, so that the edge of a band of noise is no tone.
    floor = np.maximum(medians[: len(power)], medians[-len(power) :])
    peaks = power > _PROMINENCE * floor
    in_tones = np.convolve(peaks, np.ones(2 * _LINE_BINS + 1), "same") > 0
    return np.maximum(power - floor, 0) * in_tones


def _clusters(tonal: np.ndarray, hertz: np.ndarray, steady: Sequence[float]) -> list[_Cluster]:
    """Group the tonal bins as the controller's fit would, strongest first."""
    tonal = tonal.copy()
    clusters = []
    while tonal.any():
        near = np.abs(hertz - hertz[tonal.argmax()]) < _RESOLVED_HZ
        clusters.append(_classify(tonal[near], hertz[near], steady))
        tonal[near] = 0
    return clusters


def _classify(tonal: np.ndarray, hertz: np.ndarray, steady: Sequence[float]) -> _Cluster:
    total = float(tonal.sum())
    left = tonal.copy()
    lines: list[float] = []
    while left.sum() > _DISTURBING * total and len(lines) < _MOST_LINES:
        peak = int(left.argmax())
        lines.append(float(hertz[peak]))
        left[max(peak - _LINE_BINS, 0) : peak + _LINE_BINS + 1] = 0
    if len(lines) > 1 and left.sum() < (1 - _IN_LINES) * total and _apart(tonal, hertz, lines[:2]):
        return _Cluster(Kind.CROWDED, lines, total)
    followed = any(hertz[0] <= tone <= hertz[-1] for tone in steady)
    return _Cluster(Kind.STEADY if followed else Kind.WAVERING, lines, total)


def _apart(tonal: np.ndarray, hertz: np.ndarray, pair: list[float]) -> bool:
    """Whether the spectrum falls well between two lines, as it does not within a gliding tone."""
    between = tonal[(hertz >= min(pair)) & (hertz <= max(pair))]
    return bool(between.min() < min(between[0], between[-1]) / _PROMINENCE)


def _obstacle(clusters: list[_Cluster]) -> str:
    """Name the kind of tone that holds the most power and is not followed."""
    left = [each for each in clusters if each.kind is not Kind.STEADY]
    if not left:
        return ""
    kind = max(Kind, key=lambda kind: sum(each.power for each in left if each.kind is kind))
    worst = next(each for each in left if each.kind is kind)
    if kind is Kind.CROWDED:
        low, high = sorted(worst.lines[:2])
        return (
            f"Tones at {low:.0f} and {high:.0f} Hz are too close together: "
            f"they must be {_RESOLVED_HZ:.0f} Hz apart."
        )
    return f"The tone near {worst.lines[0]:.0f} Hz wavers too much to be predicted."
