"""Filters that give one sample at a time, and fade from a former one."""

import numpy as np

from sfr_ros.anc.runtime import controller_filters

#: The filters that fade from one design to the next. Those of the ceiling change at once.
CROSSFADED = ("feedback", "control", "residual_filter", "reference")


def running_filters(loop):
    return {name: Fir(fir) for name, fir in controller_filters.running_filters(loop).items()}


class Fir:
    def __init__(self, fir):
        self.rows = fir.rows
        inputs = fir.rows.shape[1] // max(fir.lags, 1)
        self._span = slice(fir.delay * inputs, (fir.delay + fir.lags) * inputs)
        self._former: Fir | None = None
        # The former filter's share in each of the outputs that are left, the next one last.
        self._former_shares: list[float] = []

    @property
    def is_taking_over(self) -> bool:
        """Whether a former filter still has a share."""
        return bool(self._former_shares)

    def take_over(self, former: "Fir", samples: int) -> None:
        """Fade from another filter over the next outputs."""
        former._former = None
        self._former = former
        self._former_shares = (np.arange(1, samples + 1) / samples).tolist()

    def output(self, window: np.ndarray) -> np.ndarray:
        """Return each output, given the input's frames with the newest first."""
        own = self.rows.dot(window[self._span])
        if self._former is None or not self._former_shares:
            return own
        return own + self._former_shares.pop() * (self._former.output(window) - own)


class Past:
    """Holds its frames twice, newest first, so that ``window`` is never split."""

    def __init__(self, frames: int, channels: int) -> None:
        self._size = frames * channels
        self._channels = channels
        self._values = np.zeros(2 * self._size, np.float32)
        self._halves = self._values.reshape(2, -1)
        self._at = 0
        self.window = self._values

    def push(self, frame: np.ndarray) -> np.ndarray:
        """Put a frame in, and return the window that starts with it."""
        self._at = (self._at or self._size) - self._channels
        self.amend(frame)
        self.window = self._values[self._at :]
        return self.window

    def amend(self, frame: np.ndarray) -> None:
        """Replace the newest frame."""
        self._halves[:, self._at : self._at + self._channels] = frame
