"""Cutting the paths to the sensors down to what the feedback filter needs."""

import numpy as np

from sfr_ros.anc.design.plant import Plant
from sfr_ros.anc.design.wiener import Statistics, output_psd, response

#: What is cut may add this share to the sound that control leaves: 0.13 dB.
_MOST_ADDED = 0.03
#: It may close a loop of this gain at any frequency.
_MOST_LOOP_GAIN = 0.1
#: And it may hold this share of a loudspeaker's energy at the microphones.
_MOST_ENERGY = 0.02
#: The end of what is kept is found to within this many lags.
_STEP = 8
#: The silence before the sound arrives may take this share of each allowance.
_SILENCE_SHARE = 0.1


class FeedbackCut:
    """Judges cuts of the (T, K, L) paths, for levelled ``taps`` and the sensors' ``scale``."""

    def __init__(
        self,
        paths: np.ndarray,
        scale: np.ndarray,
        plant: Plant,
        heard: Statistics,
        taps: np.ndarray,
    ) -> None:
        self._paths = paths
        self._plant = plant
        self._among = heard.sensor_csd
        self._levelled = response(taps, plant.length)
        self._control = self._levelled * scale
        self._left = plant.predict(taps, heard).after[plant.inside].sum(axis=0)

    def needed(self) -> tuple[int, int]:
        """Return the lag at which the sound arrives, and the one from which it is not needed."""
        paths = self._paths
        start, arrival = 0, int(np.argmax(np.sum(paths**2, axis=(1, 2))))
        too_late = arrival
        while too_late - start > 1:
            middle = (start + too_late) // 2
            is_spare = self._cost(middle, len(paths)) <= _SILENCE_SHARE
            start, too_late = (middle, too_late) if is_spare else (start, middle)
        too_short, stop = max(arrival, 2), len(paths)
        while stop - too_short > _STEP:
            middle = (too_short + stop) // 2
            too_short, stop = (
                (too_short, middle) if self._cost(start, middle) <= 1 else (middle, stop)
            )
        return start, stop

    def _cost(self, start: int, stop: int) -> float:
        """Return the largest share of an allowance that it takes to keep only these lags."""
        plant = self._plant
        cut = self._paths.copy()
        cut[start:stop] = 0
        array = slice(plant.microphones)
        energy, whole = (np.sum(each[:, array] ** 2, axis=(0, 1)) for each in (cut, self._paths))
        loop = self._control @ response(cut, plant.length)
        added = output_psd(plant.to_targets @ loop @ self._levelled, self._among).sum(axis=0)
        return max(
            np.max(energy / (_MOST_ENERGY * whole + 1e-300)),
            np.sum(np.abs(loop) ** 2, axis=(1, 2)).max() / _MOST_LOOP_GAIN**2,
            np.max(added / (_MOST_ADDED * self._left + 1e-300)),
        )
