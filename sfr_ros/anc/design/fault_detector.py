"""The guard's filters: hearing what a loudspeaker plays wrongly, through the machine's noise."""

from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.anc.design.wiener import Statistics, response, through, wiener
from sfr_ros.anc.runtime.rules import TRIAL_FLOOR, WRONG_GAIN
from sfr_ros.util.spectra import adjoint

#: The residual filter's length, and how long after a loudspeaker's sound it
#: gives its verdict, in seconds.
_WINDOW_SECONDS = 0.016
_VERDICT_SECONDS = 0.003
#: It is designed for a wrong drive with these shares of the true one's power. The least lets
#: through least of the noise.
_WRONG_SHARES = (1.0, 0.1, 0.01)
#: The reference is cut where this share of its energy is left, at either end.
_NEGLIGIBLE = 1e-3
#: What leaks from the noise may take this share of the guard's margin.
_LEAK_ALLOWED = 0.6


class FaultDetector(NamedTuple):
    """``ControllerFilters.residual_filter`` and its ``reference``."""

    taps: np.ndarray
    reference: np.ndarray


def design_fault_detector(
    plant: Plant, heard: Statistics, control: np.ndarray, *at_other_poses: np.ndarray
) -> FaultDetector | None:
    """Return the guard's filters, or None if the sensors cannot tell a fault from the noise."""
    among = heard.among_sensors
    drive = through(response(control, plant.length), among)
    detector = None
    for share in _WRONG_SHARES:
        taps = _estimator(plant, among, share * drive)
        residual = response(taps, plant.length)
        own = np.einsum("flk,fkl->fl", residual, plant.to_sensors)
        with_noise = residual @ among
        # At the gain a of a fade-in the guard sees bias · a / (a² + floor), which peaks here.
        allowed = 2 * np.sqrt(TRIAL_FLOOR) * _LEAK_ALLOWED * WRONG_GAIN
        if _bias(with_noise, own, among, control) < allowed:
            detector = FaultDetector(taps, _reference(own))
            # The guard learns the leak before a fade-in, so at other poses only full gain counts.
            if all(
                _bias(with_noise, own, among, each) < _LEAK_ALLOWED * WRONG_GAIN
                for each in at_other_poses
            ):
                break
    return detector


def _bias(with_noise: np.ndarray, own: np.ndarray, among: np.ndarray, control: np.ndarray) -> float:
    """Return the largest wrong gain that the noise fakes. ``with_noise`` is E residual zᴴ."""
    to_reference = own[:, :, None] * response(control, 2 * (len(own) - 1))
    leaked = np.einsum("flk,flk->l", with_noise, to_reference.conj()).real
    return float(np.max(np.abs(leaked) / (through(to_reference, among).sum(axis=0) + 1e-300)))


def _estimator(plant: Plant, among: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """Return the Wiener filter from z to each wrong drive of (F, L) power, as it is heard."""
    rate = 2 * plant.hertz[-1]
    paths = plant.to_sensors
    wrong = plant.smoothed(wrong)
    arrival = np.argmax(
        np.sum(np.fft.irfft(paths[:, : plant.microphones], axis=0) ** 2, axis=1), axis=0
    )
    delay = np.exp(-2j * np.pi * np.outer(plant.hertz, arrival / rate + _VERDICT_SECONDS))
    audible = np.sqrt(plant.smoothed(np.sum(np.abs(plant.to_targets) ** 2, axis=1)))
    with_fault = plant.with_noise(among) + (paths * wrong[:, None]) @ adjoint(paths)
    wanted = (audible * delay * wrong)[:, :, None] * adjoint(paths)
    return wiener(with_fault, wanted, max(round(_WINDOW_SECONDS * rate), 1))


def _reference(own: np.ndarray) -> np.ndarray:
    """Return (lags, L, L) taps with these (F, L) responses on their diagonal."""
    taps = np.fft.irfft(own, axis=0)
    energy = np.cumsum(np.sum(taps**2 / (np.sum(taps**2, axis=0) + 1e-300), axis=1))
    start, stop = np.searchsorted(energy, energy[-1] * np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
    taps[:start] = 0
    return taps[: stop + 1, :, None] * np.eye(own.shape[1])
