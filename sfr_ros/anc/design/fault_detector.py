"""The guard's filters: hearing what a loudspeaker plays wrongly, through the machine's noise."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.anc.design.solver import SensorSpectra, WienerSolver
from sfr_ros.anc.design.wiener import Statistics, output_psd, response, wiener
from sfr_ros.anc.runtime import rules
from sfr_ros.util.levels import a_weighting
from sfr_ros.util.spectra import adjoint

#: The residual filter's usual length, and how long after a loudspeaker's sound it gives its
#: verdict, in seconds.
_WINDOW_SECONDS = 0.016
_VERDICT_SECONDS = 0.003
#: It is designed for a wrong drive with these shares of the true one's power. The least lets
#: through least of the noise.
_WRONG_SHARES = (1.0, 0.1, 0.01)
#: The drive is whitened down to one of these shares of its mean power in the band. The first lets
#: through less noise, and the second misses fewer delays.
MILD_WHITENING, DEEP_WHITENING = 0.3, 0.01
#: The reference is cut where this share of its energy is left, at either end.
_NEGLIGIBLE = 1e-3
#: What leaks from the noise may take this share of the guard's margin.
_LEAK_ALLOWED = 0.6
#: Chance must keep this many standard deviations from tripping the guard.
_DEVIATIONS = 4.0
#: A fault of all the loudspeakers should be seen at this share of its size.
_LEAST_SEEN_TOGETHER = 0.6
#: With no more noise than this share of the reference, a mute clearly ends a fault's symptom.
_CLEAR_NOISE_RATIO = 0.1
#: The guard's patience is the first of these that bears the noise.
_PATIENCES = (1.0, 2.0, 4.0, 6.0, 9.0, rules.MOST_PATIENCE)


class FaultDetector(NamedTuple):
    """``ControllerFilters.residual_filter``, its ``reference`` and its ``patience``."""

    taps: np.ndarray
    reference: np.ndarray
    patience: float = 1.0


class _Leak(NamedTuple):
    """The wrong gain that the noise alone fakes for each of L loudspeakers.

    Attributes:
        bias: its mean.
        variance: about that, in the guard's usual means.
        noise_ratio: the power of the noise in the residual, over that of the reference.
    """

    bias: np.ndarray
    variance: np.ndarray
    noise_ratio: np.ndarray

    def is_borne(self, patience: float, in_a_fade: bool) -> bool:
        """Whether it leaves a guard of this patience untripped."""
        # At the gain a of a fade-in the guard sees error · a / (a² + floor), which peaks here.
        tripping = 2 * np.sqrt(rules.trial_floor(patience)) * rules.WRONG_GAIN
        # The guard learns the leak before a fade-in, so at other poses only full gain counts.
        most_bias = _LEAK_ALLOWED * (tripping if in_a_fade else rules.WRONG_GAIN)
        chance = _DEVIATIONS**2 * self.variance / rules.slowness(patience)
        most_chance = np.maximum(tripping**2, rules.EXPLAINED * self.noise_ratio)
        return bool(np.all(self.bias < most_bias) and np.all(chance < most_chance))


class _Candidate(NamedTuple):
    """A detector, after what ranks it. ``dullness`` is 1 if it needs no patience and sees all."""

    dullness: float
    window: int
    noise_ratio: float
    detector: FaultDetector


def design_fault_detector(
    plant: Plant,
    heard: Statistics,
    whitening: float,
    control: np.ndarray,
    *at_other_poses: np.ndarray,
) -> FaultDetector:
    """Return the least patient guard that the noise does not fool, with the shortest filter.

    Where the array alone cannot tell a fault from the noise, as with one microphone at each ear,
    the filter must foretell the noise as the controller does. It is then as long as that.
    """
    among = heard.sensor_csd
    controls = [response(each, plant.length) for each in (control, *at_other_poses)]
    drives = controls[0] @ among @ adjoint(controls[0])
    # One loudspeaker is as likely to be wrong as all of them.
    wrong = plant.smoothed(drives * (1 + np.eye(drives.shape[1])) / 2)
    short = max(round(_WINDOW_SECONDS * 2 * plant.frequencies[-1]), 1)

    def tried(window: int, share: float) -> _Candidate:
        taps = _estimator(plant, among, share * wrong, whitening, window, is_long=window > short)
        residual = response(taps, plant.length)
        to_residual = residual @ plant.to_sensors
        own = np.einsum("fll->fl", to_residual)
        first, *others = (_leak(plant, among, residual, own, each) for each in controls)
        borne = (
            patience
            for patience in _PATIENCES
            if first.is_borne(patience, True) and all(o.is_borne(patience, False) for o in others)
        )
        patience = next(borne, 2 * rules.MOST_PATIENCE)
        blindness = max(_LEAST_SEEN_TOGETHER / _seen_together(to_residual, drives), 1)
        detector = FaultDetector(taps, _reference(own), min(patience, rules.MOST_PATIENCE))
        # A filter that lets through less of the noise is narrower, and so undoes deep whitening.
        noise = float(first.noise_ratio.max()) if whitening == MILD_WHITENING else 0.0
        noise_ratio = max(noise, _CLEAR_NOISE_RATIO)
        return _Candidate(patience * blindness**4, window, noise_ratio, detector)

    candidates: list[_Candidate] = []
    for window in sorted({short, max(len(control), short)}):
        for share in _WRONG_SHARES:
            candidates.append(tried(window, share))
            if candidates[-1][:3] == (1, window, _CLEAR_NOISE_RATIO):
                break
        best = min(candidates, key=lambda each: each[:3])
        if best.dullness == 1:
            break
    return best.detector


def _seen_together(to_residual: np.ndarray, drives: np.ndarray) -> float:
    """Return the share of a wrong gain that is seen when every loudspeaker has it.

    A filter that rejects what all the microphones hear alike may miss that.
    """
    own = np.einsum("fll->fl", to_residual).conj()
    shared = np.einsum("fla,fal,fl->l", to_residual, drives, own).real
    played = np.einsum("fl,fll->l", np.abs(own) ** 2, drives).real
    return float(np.max(np.abs(shared) / (played + 1e-100)) + 1e-6)


def _leak(
    plant: Plant, among: np.ndarray, residual: np.ndarray, own: np.ndarray, control: np.ndarray
) -> _Leak:
    """Take the (F, L, K) responses of the residual filter and the controller."""
    to_reference = own[:, :, None] * control
    with_noise = residual @ among
    # The guard's means resolve bands of about this many Hz.
    width = 1 / (2 * rules.AVERAGING_SECONDS)
    starts = np.unique(plant.frequencies // width, return_index=True)[1]
    leaked, noise, played = (
        np.add.reduceat(each, starts)
        for each in (
            np.einsum("flk,flk->fl", with_noise, to_reference.conj()),
            np.einsum("flk,flk->fl", with_noise, residual.conj()).real,
            output_psd(to_reference, among),
        )
    )
    total = played.sum(axis=0) + 1e-100
    # What keeps in step with the drive within a band, as a tone does, is steady.
    unrelated = np.maximum(noise * played - np.abs(leaked) ** 2, 0).sum(axis=0)
    variance = unrelated / total**2 / (4 * rules.AVERAGING_SECONDS * width)
    return _Leak(np.abs(leaked.real.sum(axis=0)) / total, variance, noise.sum(axis=0) / total)


def _estimator(
    plant: Plant, among: np.ndarray, wrong: np.ndarray, whitening: float, window: int, is_long: bool
) -> np.ndarray:
    """Return the Wiener filter from z to the wrong drives, which have these (F, L, L) spectra."""
    rate = 2 * plant.frequencies[-1]
    paths = plant.to_sensors
    arrival = np.argmax(
        np.sum(np.fft.irfft(paths[:, : plant.microphones], axis=0) ** 2, axis=1), axis=0
    )
    delay = np.exp(-2j * np.pi * np.outer(plant.frequencies, arrival / rate + _VERDICT_SECONDS))
    at_targets = plant.smoothed(np.sum(np.abs(plant.to_targets) ** 2, axis=1))
    # The verdict weighs all the drive's frequencies alike, so that no delay hides behind one tone.
    audible = at_targets * a_weighting(plant.frequencies)[:, None]
    heard = audible * np.maximum(np.einsum("fll->fl", wrong).real, 0)
    heard /= heard[plant.inside].mean(axis=0) + 1e-300
    weights = np.sqrt(audible / (heard + whitening))
    with_fault = plant.with_noise(among) + paths @ wrong @ adjoint(paths)
    wanted = (weights * delay)[:, :, None] * (wrong @ adjoint(paths))
    if not is_long:
        return wiener(with_fault, wanted, window)
    each_alone = np.tile(np.eye(wrong.shape[1]), (len(wrong), 1, 1))
    return WienerSolver(each_alone, SensorSpectra(with_fault, window)).solve(wanted, 0.0)


def _reference(own: np.ndarray) -> np.ndarray:
    """Return (lags, L, L) taps with these (F, L) responses on their diagonal."""
    taps = np.fft.irfft(own, axis=0)
    energy = np.cumsum(np.sum(taps**2 / (np.sum(taps**2, axis=0) + 1e-300), axis=1))
    start, stop = np.searchsorted(energy, energy[-1] * np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
    taps[:start] = 0
    return taps[: stop + 1, :, None] * np.eye(own.shape[1])
