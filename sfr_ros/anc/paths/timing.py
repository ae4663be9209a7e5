"""When a drive is heard: the round trip, and whether it stays the same."""

from typing import NamedTuple

import numpy as np

from sfr_ros.util.fft import fast_length

#: The drive is whitened down to this share of its mean power.
_WHITENED_TO = 0.01
#: Energy is gathered over this many seconds, so that nearby loudspeakers add up.
_GATHERED_SECONDS = 0.01
#: An arrival has this many times the energy that is usual among the lags.
_PROMINENT = 6.0
#: A repeated stimulus arrives many times. The first with this share of the strongest counts.
_AS_STRONG = 0.8
_MOST_MICROPHONES = 4
#: Drift is judged between up to this many stretches, each of at most this many seconds.
_MOST_STRETCHES = 17
_LEAST_STRETCHES = 6
_STRETCH_SECONDS = 1.0
#: Each stretch's response is taken this many seconds either side of the arrival.
_AROUND_SECONDS = 0.02
#: Two stretches can be compared if their responses have this correlation.
_ALIKE = 0.7
#: A drift counts from this many parts in a million, and this many times its standard error.
_LEAST_PPM = 2.0
_SURE = 6.0


class Arrival(NamedTuple):
    """The lag at which the drives are strongest, and whether that stands out from chance."""

    lag: int
    is_clear: bool


def find_arrival(drive: np.ndarray, heard: np.ndarray, lags: range, sample_rate: float) -> Arrival:
    """Search these ``lags``, which may be negative, for the (N, L) drive in the (N, M) sound."""
    length = fast_length(max(len(heard) - lags.start, len(drive) + lags.stop))
    energy = np.zeros(len(lags))
    for spectrum in _whitened(drive, length).T:
        for channel in _some(heard).T:
            response = np.fft.irfft(spectrum * np.fft.rfft(channel, length), length)
            energy += response[np.arange(lags.start, lags.stop)] ** 2
    width = max(round(_GATHERED_SECONDS * sample_rate), 1)
    gathered = np.convolve(energy, np.ones(width), "same")
    strong = gathered >= _AS_STRONG * gathered.max()
    causal = strong & (np.arange(lags.start, lags.stop) >= -width)
    first = int(np.argmax(causal if causal.any() else strong))
    near = slice(max(first - width, 0), first + 2 * width)
    peak = near.start + int(np.argmax(energy[near]))
    return Arrival(lags[peak], bool(gathered.max() > _PROMINENT * np.median(gathered)))


def drift_ppm(drive: np.ndarray, heard: np.ndarray, lag: int, sample_rate: float) -> float:
    """Return how fast the round trip of ``lag`` grows, or 0 if it does not show.

    Stretches of one sweep share no frequency, so only noise and sequences show it.
    """
    drive = drive[: len(drive) - lag]
    heard = _some(heard)[lag:]
    size = min(len(drive) // _LEAST_STRETCHES, round(_STRETCH_SECONDS * sample_rate))
    around = min(round(_AROUND_SECONDS * sample_rate), size // 2)
    if not around:
        return 0.0
    starts = [n for n in range(0, len(drive) - size + 1, size) if drive[n : n + size].any()]
    starts = starts[:_MOST_STRETCHES]
    responses = [_around_zero(drive[n : n + size], heard[n : n + size], around) for n in starts]
    rates = [
        shift / (later - earlier)
        for earlier, later, one, other in zip(
            starts, starts[1:], responses, responses[1:], strict=False
        )
        if (shift := _shift(one, other)) is not None
    ]
    if len(rates) < _LEAST_STRETCHES // 2:
        return 0.0
    ppm = 1e6 * np.array(rates)
    typical = float(np.median(ppm))
    # Neighbours share a stretch, so their errors cancel and the spread overstates the mean's.
    error = ppm.std(ddof=1) / np.sqrt(len(ppm))
    return typical if abs(typical) > max(_LEAST_PPM, _SURE * error) else 0.0


def _some(heard: np.ndarray) -> np.ndarray:
    return heard[:, :: -(-heard.shape[1] // _MOST_MICROPHONES)]


def _whitened(drive: np.ndarray, length: int) -> np.ndarray:
    """Return each drive's regularised inverse spectrum."""
    spectra = np.fft.rfft(drive, length, axis=0)
    power = np.abs(spectra) ** 2
    return spectra.conj() / (power + _WHITENED_TO * power.mean() + 1e-300)


def _around_zero(drive: np.ndarray, heard: np.ndarray, around: int) -> np.ndarray:
    """Return the cross-correlations of a stretch near lag 0, one a column."""
    length = fast_length(len(drive) + around)
    played = np.fft.rfft(drive, length, axis=0).conj()
    cross = played[:, :, None] * np.fft.rfft(heard, length, axis=0)[:, None]
    near = np.fft.irfft(cross, length, axis=0)[np.arange(-around, around)]
    return near.reshape(2 * around, -1) * np.hanning(2 * around)[:, None]


def _shift(one: np.ndarray, other: np.ndarray) -> float | None:
    """Return how many samples later ``other`` is, if the two are alike."""
    finer = 32
    length = 2 * len(one)
    cross = np.sum(
        np.fft.rfft(one, length, axis=0).conj() * np.fft.rfft(other, length, axis=0), axis=1
    )
    correlation = np.fft.fftshift(finer * np.fft.irfft(cross, finer * length))
    peak = int(np.argmax(correlation[1:-1])) + 1
    if not correlation[peak] > _ALIKE * np.linalg.norm(one) * np.linalg.norm(other):
        return None
    left, middle, right = correlation[peak - 1 : peak + 2]
    return (
        float(peak + (left - right) / (2 * (left - 2 * middle + right)) - len(correlation) // 2)
        / finer
    )
