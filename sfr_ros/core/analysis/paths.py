"""Each loudspeaker's impulse response at the microphones, by least squares."""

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

_LONGEST_SECONDS = 0.256
_REFINEMENTS = 5
#: A fit worse than this, or distortion above this, gets a caution: −10 dB and −30 dB.
_POOR_FIT, _DISTORTION = 0.1, 1e-3


class Measurement(NamedTuple):
    """(T, M, L) responses, the share of each microphone that they miss, and what seems wrong."""

    responses: np.ndarray
    misfit: np.ndarray
    cautions: list[str]


def fit_paths(drive: Any, recording: Any, sample_rate: Any) -> Measurement:
    """Fit the responses, and cut them where they sink into the noise."""
    rate = DesignSettings.sample_rate.parse(sample_rate)
    drive, heard = np.asarray(drive), np.asarray(recording)
    if (
        drive.ndim != 2
        or heard.ndim != 2
        or len(drive) != len(heard)
        or not drive.size * heard.size
    ):
        raise SfrError(
            "The drive must be (samples, loudspeakers) and the recording (samples, microphones), "
            f"of one length, not {drive.shape} and {heard.shape}."
        )
    limits.require_at_most(drive.shape[1], limits.LOUDSPEAKERS, "The number of loudspeakers", "")
    drive, heard = (as_recording(each, each.shape[1], rate, 0.5) for each in (drive, heard))
    clipped = clipped_channels(heard)
    heard = heard - heard.mean(axis=0)
    if not heard.any():
        raise SfrError("The recording is silent. Check the microphones.")
    _check_drive(drive)
    lags = int(min(_LONGEST_SECONDS * rate, limits.WINDOW, len(drive) / (6 * drive.shape[1])))
    trial = _least_squares(drive, heard, lags)
    responses = _least_squares(drive, heard, _length(trial))
    skipped = len(responses)
    residual = (heard - convolve(responses, drive))[skipped:]
    misfit = residual.var(axis=0) / (heard[skipped:].var(axis=0) + 1e-300)
    cautions = []
    for index in range(drive.shape[1]):
        own, signal = responses[:, :, index : index + 1], drive[:, index : index + 1]
        sound = convolve(own, signal)[skipped:]
        # Fitting to noise alone explains about this much by chance.
        if sound.var() < max(4 * residual.var() * skipped / len(residual), 1e-4 * heard.var()):
            cautions.append(f"Loudspeaker {index} is silent. Check its cable and its amplifier.")
        elif _distortion(own, signal, residual) > _DISTORTION * sound.var() or clipped_channels(
            signal
        ):
            cautions.append(f"Loudspeaker {index} is clipping. Play more quietly.")
    if clipped:
        cautions.append(f"The microphones clip on {name_channels(clipped)}. Lower the input gain.")
    if np.median(misfit) > _POOR_FIT:
        cautions.append(
            f"The paths explain the sound only to {decibels(np.median(misfit)):.0f} dB. "
            "Switch other noise off, play louder or longer, and check the channels."
        )
    return Measurement(responses, misfit, cautions)


def _check_drive(drive: np.ndarray) -> None:
    for index in np.flatnonzero(np.ptp(drive, axis=0) == 0)[:1]:
        raise SfrError(f"The drive of loudspeaker {index} is silent. Play noise on each of them.")
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(drive.T)))[0] < 0.01:
        raise SfrError("Two loudspeakers play the same signal. Give each its own noise.")


def _least_squares(drive: np.ndarray, heard: np.ndarray, lags: int) -> np.ndarray:
    """Solve with the drive's Toeplitz covariance, and refine away the effect of its two ends."""
    length, count = fast_length(len(drive) + lags), drive.shape[1]
    spectrum = np.fft.rfft(drive, length, axis=0).conj()

    def correlation(signal: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return Σ u_l[n − lag] signal[n], shape (lags, L, channels)."""
        other = np.fft.rfft(signal, length, axis=0)
        return np.stack(
            [np.fft.irfft(one[:, None] * other, length, axis=0)[wanted] for one in spectrum.T], 1
        )

    # A little ridge keeps the frequencies that the drive lacks near zero.
    ridge = 1e-6 * float(np.sum(drive**2)) / count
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
    floor = np.median(energy[-len(energy) // 8 :])
    left = np.cumsum((energy - 1.5 * floor)[::-1])[::-1]
    return min(int(np.flatnonzero(left > 1e-5 * energy.sum()).max(initial=0)) + 32, len(energy))


def _distortion(own: np.ndarray, signal: np.ndarray, residual: np.ndarray) -> float:
    """Return the power of the residual that the cube of the drive explains, through its path."""
    cube = signal**3 - signal * np.sum(signal**4) / np.sum(signal**2)
    sound = convolve(own, cube)[len(own) :]
    return float(np.sum(sound * residual) ** 2 / (np.sum(sound**2) + 1e-300) / residual.size)
