"""The filters of a noise controller, as they are stored and as they run."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sfr_ros.estimator.convolution.stream import as_weights
from sfr_ros.estimator.model.loudspeakers import leading_silence, longest_path
from sfr_ros.util import limits

#: The ceiling watches up to this many targets, through this many parts of the array, and in this
#: many weightings: flat and high-passed. controller.c has the same numbers.
MOST_WATCHED = 4
HALVES = 2
WEIGHTINGS = 2
#: The lean watch watches up to this many places at a time, as in leaning.c.
MOST_PLACES = 8


class DriveBound(NamedTuple):
    """What the ceiling knows, for P watched targets.

    Attributes:
        estimate: (lags, 2 P, K), from z to the noise d at the targets, by each half of the array.
        secondary: (lags, P, L), G_e, as late as that estimate is.
        harm: (2 P,), how many times louder each of those estimates may show its target to get.
        needs: (2,), the most power of the drive for each unit of d's, in each weighting.
        learned: (2,), the power of d when it was learned. It is 0 where that is not known.
    """

    estimate: np.ndarray
    secondary: np.ndarray
    harm: np.ndarray
    needs: np.ndarray
    learned: np.ndarray

    @property
    def witnesses(self) -> int:
        """How many independent estimates there are. With one microphone both halves are it."""
        heard = np.hsplit(self.estimate.any(axis=0).T, HALVES)
        return 1 if (heard[0].any(axis=1) & heard[1].any(axis=1)).any() else HALVES


class LeanWatch(NamedTuple):
    """What leaning.c knows, for N places to which an ear may lean. Each has its own weighting.

    Attributes:
        estimate: (lags, 2 N, K), from z to the noise d at each place, by one half and the other.
        secondary: (lags, N, L), G_e to each place, as late as that estimate is.
        allowed: (2 N,), the share of each estimate's power that the drive may add.
    """

    estimate: np.ndarray
    secondary: np.ndarray
    allowed: np.ndarray

    @property
    def places(self) -> int:
        """N."""
        return self.secondary.shape[1]

    @property
    def lags(self) -> tuple[int, int]:
        """The lengths of its filters."""
        return len(self.estimate), len(self.secondary)

    def fits(self, sensors: int, loudspeakers: int) -> bool:
        """Whether it is for a controller with this many of each."""
        rows = HALVES * self.places
        shapes = self.estimate.shape[1:], self.secondary.shape[2:], self.allowed.shape
        is_shaped = shapes == ((rows, sensors), (loudspeakers,), (rows,))
        return is_shaped and self.places > 0

    def only(self, places: np.ndarray) -> "LeanWatch":
        """Return that of some of its places."""
        rows = (HALVES * places[:, None] + np.arange(HALVES)).ravel()
        return LeanWatch(self.estimate[:, rows], self.secondary[:, places], self.allowed[rows])

    def running_filters(self) -> "dict[str, Fir]":
        """Return its filters as they run, in the order of ``sfr_lean_watch`` in the C."""
        return {"estimate": Fir(self.estimate), "secondary": Fir(self.secondary)}


class ControllerFilters(NamedTuple):
    """What runs, for K sensors and L loudspeakers. Each filter is (lags, outputs, inputs).

    Attributes:
        control: C, (W, L, K).
        feedback: (T, K, L), from each drive to each sensor. Its lag 0 is not used.
        residual_filter: (lags, L, K), from z to what each loudspeaker plays wrongly.
        reference: (lags, L, L), what that gives if a loudspeaker plays its drive twice.
        microphones: how many of the sensors are the array's.
        limit: the drive never passes this, in full scale.
        bound: for the ceiling.
        gain: the share of C z that is played. The guard hears the whole of it.
        patience: of the guard, from 1 up. See ``rules``.
        leaning: for a head that may lean.
    """

    control: np.ndarray
    feedback: np.ndarray
    residual_filter: np.ndarray
    reference: np.ndarray
    microphones: int
    limit: float
    bound: DriveBound
    gain: float = 1.0
    patience: float = 1.0
    leaning: LeanWatch | None = None

    @property
    def on_sensors(self) -> tuple[np.ndarray, ...]:
        """The filters whose input is z."""
        leaning = [self.leaning.estimate] if self.leaning else []
        return self.control, self.residual_filter, self.bound.estimate, *leaning

    @property
    def on_wanted(self) -> tuple[np.ndarray, ...]:
        """The filters whose input is the wanted drive."""
        leaning = [self.leaning.secondary] if self.leaning else []
        return self.reference, self.bound.secondary, *leaning

    @property
    def is_consistent(self) -> bool:
        """Whether the filters agree on how many sensors, loudspeakers and targets there are."""
        _, drives, sensors = self.control.shape
        watched = self.bound.secondary.shape[1]
        shapes = [
            (self.feedback.shape[1:], (sensors, drives)),
            (self.residual_filter.shape[1:], (drives, sensors)),
            (self.reference.shape[1:], (drives, drives)),
            (self.bound.estimate.shape[1:], (HALVES * watched, sensors)),
            (self.bound.harm.shape, (HALVES * watched,)),
            (self.bound.secondary.shape[1:], (watched, drives)),
        ]
        leaning = self.leaning
        if leaning and not (leaning.fits(sensors, drives) and leaning.places <= MOST_PLACES):
            return False
        return 0 < watched <= MOST_WATCHED and all(found == due for found, due in shapes)

    def fits_callback(self, sample_rate: float) -> bool:
        """Whether the audio callback keeps as long a past as each filter reads."""
        on_drives = self.feedback[1:], *self.on_wanted
        return max(map(len, self.on_sensors)) <= limits.WINDOW and max(
            map(len, on_drives)
        ) <= longest_path(sample_rate)


class Fir:
    """A filter as one row an output, less the leading silence that any ``changes`` share."""

    def __init__(self, taps: np.ndarray, changes: np.ndarray | None = None) -> None:
        self.delay = leading_silence(taps)
        if changes is not None and changes.any():
            self.delay = min(self.delay, leading_silence(np.abs(changes).max(axis=0)))
        self.lags = len(taps) - self.delay
        self.rows = np.ascontiguousarray(as_weights(taps[self.delay :])[1], np.float32)


def running_filters(
    loop: ControllerFilters, changes: Mapping[str, np.ndarray] | None = None
) -> dict[str, Fir]:
    """Return the loop's filters as they run, in the order of ``sfr_design`` in the C."""
    all_taps = {
        "feedback": loop.feedback[1:],
        "control": loop.control,
        "residual_filter": loop.residual_filter,
        "reference": loop.reference,
        "estimate": loop.bound.estimate,
        "secondary": loop.bound.secondary,
    }
    return {name: Fir(taps, (changes or {}).get(name)) for name, taps in all_taps.items()}
