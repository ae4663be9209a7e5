"""The lean watch, as leaning.c describes it."""

import numpy as np

from sfr_ros.anc.runtime.controller_filters import HALVES, MOST_PLACES


class Leaning:
    def __init__(self, rules):
        #: The share of the drive that is taken off.
        self.dip = 0.0
        self._rules = rules
        self._added, self._allowed = np.zeros((2, MOST_PLACES, HALVES))
        self._random = 0

    def hear(self, watch, noise, wanted, gain):
        """Take the pasts of the noise and of the wanted drive, each with its newest frame first."""
        places = watch.places if watch else 0
        if places:
            self._random = (1664525 * self._random + 1013904223) % 2**32
            place = (self._random >> 16) % places
            rows = slice(HALVES * place, HALVES * (place + 1))
            alone = _output(watch.estimate[:, rows], noise)
            played = gain * _output(watch.secondary[:, [place]], wanted)
            step = min(self._rules.level_step * places, 1)
            self._added[place] += step * ((alone + played) ** 2 - alone**2 - self._added[place])
            self._allowed[place] += step * (watch.allowed[rows] * alone**2 - self._allowed[place])
        added, allowed = self._added[:places], self._allowed[:places]
        is_over = added > allowed
        needed = 1 - (allowed[is_over] / added[is_over]).min(initial=1)
        self.dip += self._rules.high_drive_step * (needed - self.dip)


def _output(taps, past):
    lags, _, channels = taps.shape
    return np.einsum("loc,lc->o", taps, past[: lags * channels].reshape(lags, channels))
