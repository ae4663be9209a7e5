"""Upstream sensors that are of no use: silent, unrelated to the noise, or later than the array."""

from typing import NamedTuple

import numpy as np

from sfr_ros.util.spectra import Spectra, analyse

_FRAME_SECONDS = 0.128
#: A coherence counts if it is this many standard deviations above what chance gives.
_SURE = 5.0
#: A sensor is late if its whitened correlation peaks this many times higher than at any lead.
_CLEAR = 1.5


class _Pairs(NamedTuple):
    """The (F, K, K) coherency, each sensor's (F, K) power, and the coherence that chance gives."""

    coherency: np.ndarray
    power: np.ndarray
    by_chance: float

    def are_related(self, sensor: int, others: list[int]) -> bool:
        """Whether they are, over all the bins or over the loud ones, as a tachometer is."""
        excess = np.mean(np.abs(self.coherency[:, others, sensor]) ** 2, axis=1) - self.by_chance
        for weights in (np.ones(len(excess)), self.power[:, others].sum(axis=1)):
            weights = weights / weights.sum()
            # Neighbouring bins share their chance.
            if weights @ excess > _SURE * self.by_chance * np.sqrt(2 * weights @ weights):
                return True
        return False


def describe_clipping(sensor: int) -> str:
    """Return a sentence on an upstream sensor that clips."""
    return f"Upstream sensor {sensor} clips. Lower its input's gain, and measure the paths again."


def useless_upstream(
    sensors: np.ndarray, used: list[int], count: int, sample_rate: float, band: tuple[float, float]
) -> dict[int, str]:
    """Return a sentence on each used upstream sensor that cannot help, by its column.

    The first ``count`` columns are the microphones. A weak sensor is kept. So is one that only
    hears what disturbs another.
    """
    array, upstream = [k for k in used if k < count], [k for k in used if k >= count]
    if not upstream:
        return {}
    spectra = analyse(sensors, sample_rate, band, _FRAME_SECONDS)
    pairs = _pairs(spectra)
    related = [sensor for sensor in upstream if pairs.are_related(sensor, array)]
    faults = {}
    for sensor in upstream:
        if not np.ptp(sensors[:, sensor]):
            faults[sensor] = "is silent", "Check it, and upstream_channels."
        elif sensor not in related:
            if not any(pairs.are_related(sensor, [other]) for other in related):
                fix = "Put it at the machine, and check upstream_channels."
                faults[sensor] = "is unrelated to what the microphones hear", fix
        elif late := _seconds_late(spectra, pairs.coherency[:, array, sensor]):
            fault = f"hears the noise {1e3 * late:.1f} ms after the microphones, too late to help"
            faults[sensor] = fault, "Move it nearer to the machine, on the same card."
    return {
        sensor: f"Upstream sensor {sensor - count} {fault}, and is left out. {fix}"
        for sensor, (fault, fix) in faults.items()
    }


def _pairs(spectra: Spectra) -> _Pairs:
    cross = spectra.cross()
    power = np.einsum("fkk->fk", cross).real + 1e-150
    # Frames overlap, so about half of them count.
    by_chance = 2 / spectra.frames.shape[2]
    return _Pairs(cross / np.sqrt(power[:, :, None] * power[:, None]), power, by_chance)


def _seconds_late(spectra: Spectra, coherency: np.ndarray) -> float:
    """Return 0 unless the sensor is clearly late, which a periodic one never is."""
    lags = np.arange(-spectra.bins // 2, spectra.bins // 2) / spectra.sample_rate
    waves = np.exp(2j * np.pi * np.outer(lags, spectra.frequencies))
    correlation = np.mean((waves @ coherency).real ** 2, axis=1)
    is_late = correlation.max() > _CLEAR * correlation[lags >= 0].max()
    return -float(lags[correlation.argmax()]) if is_late else 0.0
