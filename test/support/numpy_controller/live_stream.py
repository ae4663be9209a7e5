"""The stream as it runs live: held back, handed new controllers, and joined by a probe.

callback.c does the same around the C stream, and the tests hold the two together.
"""

from typing import NamedTuple

import numpy as np

from numpy_controller.filters import Past
from numpy_controller.stream import ControllerStream
from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.anc.runtime.rules import Mode, Rules


class Counts(NamedTuple):
    """Whether the drive sounds, the guard's trips and strikes, and the samples at the limit."""

    sounding: bool
    trips: int
    strikes: int
    limited_samples: int


class LiveStream(ControllerStream):
    """Its pasts have room for any filter on the sensors, or on the drives, of so many lags."""

    def __init__(
        self, loop: ControllerFilters, rules: Rules, longest_window: int, longest_path: int
    ) -> None:
        super().__init__(loop, rules)
        _, loudspeakers, sensors = loop.control.shape
        self._noise = Past(longest_window, sensors)
        self._played = Past(longest_path, loudspeakers)
        self._wanted = Past(longest_path, loudspeakers)
        self._trips = 0
        self._limited_samples = 0

    def counts(self) -> Counts:
        """Return what there is to tell."""
        return Counts(self._fade > 0, self._trips, self._guard.strikes, self._limited_samples)

    def restart(self) -> None:
        """Clear the guard's latch and its strikes."""
        self._guard.restart()

    def play(
        self, heard: np.ndarray, added: np.ndarray, permitted: bool, limit: float
    ) -> np.ndarray:
        """Return the (N, L) drive for the (N, K) sensors, with what is ``added`` to it."""
        self._loop = self._loop._replace(limit=limit)
        drive = np.empty_like(added)
        for n, frame in enumerate(heard):
            if not permitted:
                self._guard.hold()
            watching = self.mode is Mode.WATCHING
            noise = frame - self._filters["feedback"].output(self._played.window)
            drive[n] = self._step(noise, corrupt=False)
            self._trips += watching and self.mode is not Mode.WATCHING
            self._limited_samples += self._cut > 0
            if added[n].any():
                most = limit if self._fade else 1
                drive[n] = (drive[n] + added[n]).clip(-most, most)
                self._played.amend(drive[n])
        return drive
