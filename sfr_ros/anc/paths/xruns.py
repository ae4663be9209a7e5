"""Finding the part of a take in which the round trip stayed the same, for all its xruns."""

import numpy as np

from sfr_ros.anc.paths.timing import find_arrival
from sfr_ros.util import limits
from sfr_ros.util.fft import fast_length

#: The delay is measured in pieces of this many seconds.
_PIECE_SECONDS = 0.2
#: Their responses are compared within this many seconds of the arrival.
_REACH_SECONDS = 0.02
#: Delays are found to this part of a sample, and are the same within this many samples.
_FINER = 16
_SAME_SAMPLES = 0.13


def with_usual_delay(drive: np.ndarray, heard: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return which samples have the most usual delay, given a white (N, L) ``drive``."""
    furthest = min(round(limits.ROUND_TRIP_SECONDS * sample_rate), len(drive) // 2)
    heard = np.nan_to_num(heard - np.nanmean(heard, axis=0))
    lag = find_arrival(drive, heard, range(furthest), sample_rate).lag
    size, reach = round(_PIECE_SECONDS * sample_rate), round(_REACH_SECONDS * sample_rate)
    played = np.pad(drive, ((lag + reach, reach), (0, 0)))
    starts = range(0, len(heard) - size + 1, size)
    responses = np.array(
        [_response(played[at : at + size + 2 * reach], heard[at : at + size]) for at in starts]
    )
    clearest = responses[np.abs(responses).max(axis=(1, 2, 3)).argmax()]
    delays = _delays(responses, clearest)
    are_alike = np.abs(delays[:, None] - delays) <= _SAME_SAMPLES
    is_usual = np.r_[True, are_alike[are_alike.sum(axis=1).argmax()], True]
    # A piece beside one with another delay may hold some of that.
    is_kept = is_usual[:-2] & is_usual[1:-1] & is_usual[2:]
    return np.pad(np.repeat(is_kept, size), (0, len(heard) % size))


def _response(played: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """Return the (lags, M, L) cross-correlation, where ``played`` starts sooner and ends later."""
    length = fast_length(len(played))
    drives, sounds = (np.fft.rfft(each, length, axis=0) for each in (played, heard))
    correlation = np.fft.irfft(sounds.conj()[:, :, None] * drives[:, None], length, axis=0)
    return correlation[: len(played) - len(heard) + 1]


def _delays(responses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the samples by which each response is shifted from the reference."""
    length = 2 * len(reference)
    own = np.fft.rfft(reference, length, axis=0).conj()
    cross = np.einsum("pfml,fml->pf", np.fft.rfft(responses, length, axis=1), own)
    match = np.fft.fftshift(np.fft.irfft(cross, _FINER * length), axes=1)
    return match.argmax(axis=1) / _FINER
