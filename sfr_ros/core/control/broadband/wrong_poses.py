"""How loud a target gets when the controller of one pose plays while the head is in another."""

import numpy as np

from sfr_ros.core.control.broadband.design_problem import DesignProblem
from sfr_ros.core.control.broadband.wiener import response
from sfr_ros.core.levels import a_weighting
from sfr_ros.core.model.spectra import adjoint

#: No target may get more than this many times louder, flat or A-weighted: 2 dB.
_MOST_LOUDER = 1.6


class Controllers:
    """Some (W, L, K) levelled taps, ready to be held against each pose's problem."""

    def __init__(self, home: DesignProblem, all_taps: list[np.ndarray]) -> None:
        plant = home.plant
        self._heard = ~(plant.below | plant.above)
        among = home.heard.among_sensors[self._heard]
        controls, drives = [], []
        for taps in all_taps:
            control = response(taps, plant.length)[self._heard]
            controls.append(control.astype(np.complex64).ravel())
            drives.append((control @ among @ adjoint(control)).astype(np.complex64).ravel())
        self._controls, self._drives = np.array(controls), np.array(drives)

    def harmless_gains(self, true: DesignProblem) -> np.ndarray:
        """Return the largest gain, up to 1, at which each one is harmless at this true pose."""
        plant, heard = true.plant, self._heard
        noise = plant.heard_above(true.heard).at_targets
        gains = np.ones(len(self._controls))
        for target in range(noise.shape[1]):
            path = plant.to_targets[heard, target, :, None]
            with_noise = path * true.heard.to_sensors[heard, target, None].conj()
            for weights in (np.ones(len(heard)), a_weighting(plant.hertz)):
                share = weights[heard, None, None] / (weights @ noise[:, target] + 1e-300)
                shared = _summed(self._controls, share * with_noise)
                added = _summed(self._drives, share * path * adjoint(path)) + 1e-30
                # The root of 1 + 2 g shared + g² added = _MOST_LOUDER.
                root = (np.sqrt(shared**2 + added * (_MOST_LOUDER - 1)) - shared) / added
                gains = np.minimum(gains, root)
        return gains


def _summed(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return (rows @ factors.astype(np.complex64).ravel()).real.astype(float)
