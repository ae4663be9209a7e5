"""Each loudspeaker's impulse response at the microphones, by least squares."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.design.toeplitz import ToeplitzSolver
from sfr_ros.core.errors import SfrError
from sfr_ros.core.fft import fast_length
from sfr_ros.core.levels import decibels
from sfr_ros.core.model.spectra import as_recording
from sfr_ros.core.settings import DesignSettings
from sfr_ros.core.stream.channels import clipped_channels, name_channels
from sfr_ros.core.stream.streaming import convolve

_LEAST_SECONDS = 0.5
#: The responses are this many seconds long at most.
_LONGEST_SECONDS = 0.256
#: Each weight of a microphone's responses needs this many samples.
_SAMPLES_A_WEIGHT = 6
_REFINEMENTS = 5
#: A ridge of this share of the drive's power keeps the frequencies that it lacks near zero.
_RIDGE = 1e-6
#: Drives whose correlation matrix has a smaller eigenvalue cannot be told apart.
_LEAST_INDEPENDENCE = 0.01
#: The last part of a response shows the fit's noise. What is within this many times that is noise.
_TAIL_PART = 8
_ABOVE_FLOOR = 1.5
#: A response is cut this many samples after all but this share of its energy: −50 dB.
_SPARE_LAGS = 32
_NEGLIGIBLE = 1e-5
#: A loudspeaker is silent below this many times what chance explains, or this share of all sound.
_ABOVE_CHANCE = 4
_INAUDIBLE = 1e-4
#: A fit that misses more than this share gets a caution: −10 dB.
_POOR_FIT = 0.1
#: So does distortion of more than this share: −30 dB.
_DISTORTION = 1e-3


class Measurement(NamedTuple):
    """(T, M, L) responses, the share of each microphone that they miss, and what seems wrong."""

    responses: np.ndarray
    misfit: np.ndarray
    cautions: list[str]


def fit_paths(drive: Any, recording: Any, sample_rate: Any) -> Measurement:
    """Fit the responses, and cut them where they sink into the noise."""
    rate = DesignSettings.sample_rate.parse(sample_rate)
    drive, heard = _checked(np.asarray(drive), np.asarray(recording), rate)
    clipped = clipped_channels(heard)
    heard = heard - heard.mean(axis=0)
    if not heard.any():
        raise SfrError("The recording is silent. Check the microphones.")
    _check_drive(drive)
    affordable = len(drive) / (_SAMPLES_A_WEIGHT * drive.shape[1])
    longest = int(min(_LONGEST_SECONDS * rate, limits.WINDOW, affordable))
    trial = _least_squares(drive, heard, longest)
    responses = _least_squares(drive, heard, _length(trial))
    skipped = len(responses)
    residual = (heard - convolve(responses, drive))[skipped:]
    misfit = residual.var(axis=0) / (heard[skipped:].var(axis=0) + 1e-300)
    cautions = list(_loudspeaker_cautions(responses, drive, heard, residual))
    if clipped:
        cautions.append(f"The microphones clip on {name_channels(clipped)}. Lower the input gain.")
    if np.median(misfit) > _POOR_FIT:
        cautions.append(
            f"The paths explain the sound only to {decibels(np.median(misfit)):.0f} dB. "
            "Switch other noise off, play louder or longer, and check the channels."
        )
    return Measurement(responses, misfit, cautions)


def _checked(drive: np.ndarray, heard: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    both_are_audio = all(each.ndim == 2 and each.size for each in (drive, heard))
    if not both_are_audio or len(drive) != len(heard):
        raise SfrError(
            "The drive must be (samples, loudspeakers) and the recording (samples, microphones), "
            f"of one length, not {drive.shape} and {heard.shape}."
        )
    limits.require_at_most(drive.shape[1], limits.LOUDSPEAKERS, "The number of loudspeakers", "")
    drive = as_recording(drive, drive.shape[1], rate, _LEAST_SECONDS)
    heard = as_recording(heard, heard.shape[1], rate, _LEAST_SECONDS)
    return drive, heard


def _loudspeaker_cautions(
    responses: np.ndarray, drive: np.ndarray, heard: np.ndarray, residual: np.ndarray
) -> Iterator[str]:
    # Fitting to noise alone explains about this much.
    by_chance = residual.var() * len(responses) / len(residual)
    audible = max(_ABOVE_CHANCE * by_chance, _INAUDIBLE * heard.var())
    for index in range(drive.shape[1]):
        own = responses[:, :, index : index + 1]
        signal = drive[:, index : index + 1]
        power = convolve(own, signal)[len(responses) :].var()
        if power < audible:
            yield f"Loudspeaker {index} is silent. Check its cable and its amplifier."
        elif _distortion(own, signal, residual) > _DISTORTION * power or clipped_channels(signal):
            yield f"Loudspeaker {index} is clipping. Play more quietly."


def _check_drive(drive: np.ndarray) -> None:
    if silent := np.flatnonzero(np.ptp(drive, axis=0) == 0).tolist():
        raise SfrError(
            f"The drive of loudspeaker {silent[0]} is silent. Play noise on each of them."
        )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(drive.T)))[0] < _LEAST_INDEPENDENCE:
        raise SfrError("Two loudspeakers play the same signal. Give each its own noise.")


def _least_squares(drive: np.ndarray, heard: np.ndarray, lags: int) -> np.ndarray:
    """Solve with the drive's Toeplitz covariance, and refine away the effect of its two ends."""
    length = fast_length(len(drive) + lags)
    count = drive.shape[1]
    spectrum = np.fft.rfft(drive, length, axis=0).conj()

    def correlation(signal: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return Σ u_l[n − lag] signal[n], shape (lags, L, channels)."""
        other = np.fft.rfft(signal, length, axis=0)
        return np.stack(
            [np.fft.irfft(one[:, None] * other, length, axis=0)[wanted] for one in spectrum.T], 1
        )

    ridge = _RIDGE * float(np.sum(drive**2)) / count
    solver = ToeplitzSolver(correlation(drive, np.arange(lags - 1, -lags, -1)), ridge)
    responses = np.zeros((lags, heard.shape[1], count))
    for _ in range(_REFINEMENTS):
        residual = heard - convolve(responses, drive)
        # What played before the recording began is unknown.
        residual[:lags] = 0
        right = correlation(residual, np.arange(lags)) - solver.noise * responses.swapaxes(1, 2)
        step = solver.solve(right.reshape(lags * count, -1))
        responses += step.reshape(lags, count, -1).swapaxes(1, 2)
    return responses


def _length(responses: np.ndarray) -> int:
    """Return the lags after which only the fit's noise is left, or −50 dB of the energy."""
    energy = np.sum(responses**2, axis=(1, 2))
    floor = np.median(energy[-len(energy) // _TAIL_PART :])
    left = np.cumsum((energy - _ABOVE_FLOOR * floor)[::-1])[::-1]
    last = int(np.flatnonzero(left > _NEGLIGIBLE * energy.sum()).max(initial=0))
    return min(last + _SPARE_LAGS, len(energy))


def _distortion(own: np.ndarray, signal: np.ndarray, residual: np.ndarray) -> float:
    """Return the power of the residual that the cube of the drive explains, through its path."""
    cube = signal**3 - signal * np.sum(signal**4) / np.sum(signal**2)
    sound = convolve(own, cube)[len(own) :]
    return float(np.sum(sound * residual) ** 2 / (np.sum(sound**2) + 1e-300) / residual.size)
