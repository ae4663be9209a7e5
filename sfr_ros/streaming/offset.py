"""Taking a DC offset out of a stream."""

import numpy as np

from sfr_ros.util.block import Block

#: At 70 Hz this turns the phase by under a degree.
_CORNER_HZ = 1.0


class DcBlocker:
    """A first-order high-pass, which starts from the mean of its first block."""

    def __init__(self) -> None:
        # Imported here because it is slow, and few rigs need it.
        from scipy.signal import lfilter

        self._lfilter = lfilter
        self._state = np.zeros((1, 0))

    def process(self, block: Block) -> Block:
        """Return ``block`` less its slowly varying mean."""
        keep = np.exp(-2 * np.pi * _CORNER_HZ / block.sample_rate)
        # One NaN must not stay in the state for ever.
        finite = np.nan_to_num(block.audio, posinf=0, neginf=0)
        if self._state.shape[1] != finite.shape[1]:
            self._state = keep * finite.mean(axis=0, keepdims=True)
        mean, self._state = self._lfilter([1 - keep], [1, -keep], finite, 0, self._state)
        return block._replace(audio=(block.audio - mean).astype(np.float32))
