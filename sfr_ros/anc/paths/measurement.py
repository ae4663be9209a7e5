"""Each loudspeaker's impulse response at the microphones, by least squares."""

from typing import Any, NamedTuple

import numpy as np

from sfr_ros.anc.paths.linearity import Standby, find_standby, floor_drop, level_dependence
from sfr_ros.anc.paths.timing import Arrival, drift_ppm, find_arrival
from sfr_ros.estimator.convolution.stream import convolve
from sfr_ros.estimator.toeplitz import ToeplitzSolver
from sfr_ros.quality.channels.findings import name_channels
from sfr_ros.quality.channels.waveform import clipped_channels
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.fft import fast_length
from sfr_ros.util.levels import decibels
from sfr_ros.util.settings import DesignSettings
from sfr_ros.util.spectra import as_recording

_LEAST_SECONDS = 0.5
#: The responses are this many seconds long at most.
_LONGEST_SECONDS = 0.256
#: Each weight of a microphone's responses needs this many samples.
_SAMPLES_A_WEIGHT = 6
_REFINEMENTS = 5
#: A ridge of a share of the drive's power keeps the frequencies that it lacks near zero.
_LEAST_RIDGE = 1e-6
_TRIAL_RIDGE = 1e-4
#: The fit starts this many seconds before the strongest arrival, for any nearer loudspeaker.
_MARGIN_SECONDS = 0.04
#: A response has begun once a lag has this share of the strongest one's energy.
_ONSET = 0.003
#: A signal whose power lies this near its peak has two levels. A sine has 0.75.
_TWO_LEVELS = 0.9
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
_STATES = {
    "silent": "Loudspeaker {} is silent. Check its cable and its amplifier.",
    "clipping": "Loudspeaker {} is clipping. Play more quietly.",
}
_LEVELLED = (
    "The gain depends on the level: quiet passages have {:.1f} dB more, so the paths are too low. "
    "Switch off the microphones' AGC and any limiter or compressor, or play more quietly."
)
_WAKE_IT = "Its frequencies are missing. Play a few seconds of noise before the stimulus."
_NOTHING = (
    "The drive explains nothing of the sound: no loudspeaker is heard within 1 s of it. Check the "
    "amplifiers and the channels, switch other noise off, and play louder or longer."
)


class Measurement(NamedTuple):
    """What was measured, and what seems wrong with it.

    Attributes:
        responses: (T, M, L), which are zero until the sound arrives.
        misfit: (M,), the share of each microphone that they miss.
        cautions: sentences.
        refusal: why the responses are useless, if they are.
    """

    responses: np.ndarray
    misfit: np.ndarray
    cautions: list[str]
    refusal: str = ""


def fit_paths(
    drive: Any, recording: Any, sample_rate: Any, first_loudspeaker: int = 0
) -> Measurement:
    """Find the round trip, fit the responses, and cut them where they sink into the noise.

    Any stimulus will do: noise, sweeps or sequences, together or in turn.
    """
    rate = DesignSettings.sample_rate.parse(sample_rate)
    drive, heard = _checked(np.asarray(drive), np.asarray(recording), rate)
    clipped = clipped_channels(heard)
    heard = heard - heard.mean(axis=0)
    if not heard.any():
        raise SfrError("The recording is silent. Check the microphones.")
    _check_drive(drive)
    furthest = min(round(limits.ROUND_TRIP_SECONDS * rate), len(drive) * 3 // 4)
    arrival = find_arrival(drive, heard, range(-furthest, furthest), rate)
    silence = max(arrival.lag - _margin(rate), 0) if arrival.is_clear else 0
    lag = max(arrival.lag, 0)
    standbys = find_standby(drive[: len(drive) - lag], heard[lag:], rate) * arrival.is_clear
    if standbys:
        unheard = np.unique(np.r_[tuple(standby.unheard for standby in standbys)])
        drive, heard = np.delete(drive, unheard, axis=0), np.delete(heard, unheard + lag, axis=0)
    responses, onset = _fit(drive[: len(drive) - silence], heard[silence:], rate)

    played = drive[: len(drive) - silence - onset]
    sound = heard[silence + onset :]
    predicted = convolve(responses, played)
    residual = (sound - predicted)[len(responses) :]
    misfit = residual.var(axis=0) / (sound[len(responses) :].var(axis=0) + 1e-300)
    states = _loudspeaker_states(responses, played, sound, residual)
    cautions = [
        _STATES[state].format(first_loudspeaker + index)
        for index, state in enumerate(states)
        if state
    ]
    if clipped:
        cautions.append(f"The microphones clip on {name_channels(clipped)}. Lower the input gain.")
    if change := level_dependence(predicted, sound, rate) or floor_drop(predicted, sound, rate):
        cautions.append(_LEVELLED.format(change))
    if np.median(misfit) > _POOR_FIT:
        cautions.append(
            f"The paths explain the sound only to {decibels(np.median(misfit)):.0f} dB. "
            "Switch other noise off, play louder or longer, and check the channels."
        )
    refusal = _timing_fault(drive, heard, arrival, rate)
    if standbys:
        text = _describe_standby(standbys, first_loudspeaker, rate)
        if any(standby.has_lost_band for standby in standbys):
            refusal = refusal or f"{text} {_WAKE_IT}"
        else:
            cautions.append(f"{text} The rest is used.")
    if not refusal and set(states) == {"silent"}:
        refusal = _NOTHING
    responses = np.pad(responses, ((silence + onset, 0), (0, 0), (0, 0)))
    return Measurement(responses, misfit, cautions, refusal)


def trimmed(responses: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return (T, M, L) responses from elsewhere, with silence until they begin and no long tail."""
    peak = int(np.argmax(np.sum(responses**2, axis=(1, 2))))
    start = max(peak - _margin(sample_rate), 0)
    body = responses[start : start + _longest(sample_rate)]
    if len(body) == _longest(sample_rate):
        body = body[: _length(body)]
    return np.pad(body, ((start, 0), (0, 0), (0, 0)))


def _margin(rate: float) -> int:
    return min(round(_MARGIN_SECONDS * rate), limits.WINDOW // 8)


def _longest(rate: float) -> int:
    return min(round(_LONGEST_SECONDS * rate), limits.WINDOW)


def _fit(drive: np.ndarray, heard: np.ndarray, rate: float) -> tuple[np.ndarray, int]:
    """Return the responses from their onset, and the lag of that."""
    affordable = len(drive) // (_SAMPLES_A_WEIGHT * drive.shape[1])
    longest = max(min(_longest(rate), affordable), 1)
    trial = _least_squares(drive, heard, longest, _TRIAL_RIDGE)
    # As in a Wiener filter, so that frequencies which a sweep lacks are not filled with noise.
    missed = (heard - convolve(trial, drive))[longest:].var() / heard.var()
    ridge = float(
        np.clip(missed * longest * drive.shape[1] / len(drive), _LEAST_RIDGE, _TRIAL_RIDGE)
    )
    stop = _length(trial)
    energy = np.sum(trial**2, axis=(1, 2))
    onset = max(min(int(np.argmax(energy > _ONSET * energy.max())), stop) - _SPARE_LAGS * 2, 0)
    return _least_squares(drive[: len(drive) - onset], heard[onset:], stop - onset, ridge), onset


def _describe_standby(standbys: list[Standby], first_loudspeaker: int, rate: float) -> str:
    seconds = max(each.unheard.stop - each.unheard.start for each in standbys) / rate
    which = " and ".join(str(first_loudspeaker + each.loudspeaker) for each in standbys)
    return (
        f"The first {seconds:.1f} s of loudspeaker {which} was not heard, as when an amplifier "
        "wakes from standby."
    )


def _timing_fault(drive: np.ndarray, heard: np.ndarray, arrival: Arrival, rate: float) -> str:
    if not arrival.is_clear:
        return ""
    if arrival.lag < 0:
        return (
            f"The sound comes {-1e3 * arrival.lag / rate:.0f} ms before its drive, so the loopback "
            "lags. Record the drive as it is sent, with no cable, and check loudspeaker_channels."
        )
    if ppm := drift_ppm(drive, heard, arrival.lag, rate):
        return (
            f"The loudspeakers and the microphones run on two clocks, {abs(ppm):.0f} ppm apart, so "
            "the paths drift. Play and record through one sound card."
        )
    return ""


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


def _loudspeaker_states(
    responses: np.ndarray, drive: np.ndarray, heard: np.ndarray, residual: np.ndarray
) -> list[str]:
    """Return a key of ``_STATES`` for each loudspeaker, or nothing if it is healthy."""
    # Fitting to noise alone explains about this much.
    by_chance = residual.var() * len(responses) / len(residual)
    audible = max(_ABOVE_CHANCE * by_chance, _INAUDIBLE * heard.var())
    states = []
    for index in range(drive.shape[1]):
        own = responses[:, :, index : index + 1]
        signal = drive[:, index : index + 1]
        power = convolve(own, signal)[len(responses) :].var()
        if power < audible:
            states.append("silent")
        elif _has_two_levels(signal):
            states.append("")
        else:
            clips = _distortion(own, signal, residual) > _DISTORTION * power or clipped_channels(
                signal
            )
            states.append("clipping" if clips else "")
    return states


def _has_two_levels(signal: np.ndarray) -> bool:
    """Whether it is a sequence such as an MLS, which is all peaks and shows no distortion."""
    return bool(np.sum(signal**4) > _TWO_LEVELS * np.max(signal**2) * np.sum(signal**2))


def _check_drive(drive: np.ndarray) -> None:
    if silent := np.flatnonzero(np.ptp(drive, axis=0) == 0).tolist():
        raise SfrError(
            f"The drive of loudspeaker {silent[0]} is silent. Play something on each of them."
        )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(drive.T)))[0] < _LEAST_INDEPENDENCE:
        raise SfrError(
            "Two loudspeakers play the same signal. Give each its own, or play them in turn."
        )


def _least_squares(
    drive: np.ndarray, heard: np.ndarray, lags: int, ridge_share: float
) -> np.ndarray:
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

    ridge = ridge_share * float(np.sum(drive**2)) / count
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
