"""The ears of a head that leans: the scenarios of a design, and the places of the lean watch."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.drive_bound import (
    Witnesses,
    choose_witnesses,
    estimate_by_halves,
    high_pass,
    late_paths,
    shown_louder,
)
from sfr_ros.anc.design.plant import air_errors
from sfr_ros.anc.design.pose_model import Posed
from sfr_ros.anc.design.scenarios import Drive, Ears, TruePoses, model_margin
from sfr_ros.anc.design.wiener import response
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import MOST_PLACES, WEIGHTINGS, LeanWatch
from sfr_ros.anc.runtime.tracking import LoudPlaces
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.util.levels import a_weighting

LEANING_HEAD = "a head that leans"

#: The places are chosen for a sensor that is dead, halved, doubled or inverted.
_WRONG_GAINS = np.array([0, 0.5, 2, -1])
#: While poses are followed, it has this many of the ears that hear each loudspeaker best.
_EARS_A_LOUDSPEAKER = 6
#: The high-pass of the second weighting has died away after this many seconds.
_HIGH_PASS_SECONDS = 0.001


class LeaningHead:
    """The targets at the poses to which a head may lean, in the noise of one problem."""

    def __init__(self, home: DesignProblem, poses: list[Posed]) -> None:
        self._home = home
        self._poses = poses
        self._halves = choose_witnesses(home.seat).halves
        self._margins: list[np.ndarray] = []
        self.ears_by_pose: list[Ears] = []
        for posed in poses:
            there = posed.problem(home)
            self._margins.append(_margin(there))
            self.ears_by_pose.append(there.ears(self._margins[-1]))
        self.ears = Ears.joined(self.ears_by_pose)
        #: The scenarios with no fault.
        self.healthy = TruePoses(LEANING_HEAD, self.ears)

    def watch(self, taps: np.ndarray) -> LeanWatch:
        """Return the watch for these levelled taps, which follow no pose."""
        drive = Drive.of(taps, self._home.heard.sensor_csd)
        harms = [*self._harm_of_failed_sensors(drive), *self._harm_of_wrong_air(taps)]
        chosen = _covering(np.array(harms), self._home.harm.added_seconds)
        pairs = [divmod(each, WEIGHTINGS) for each in chosen]
        by_ear = {ear: self._places(ear, taps) for ear in {ear for ear, _ in pairs}}
        return _joined([by_ear[ear][weighting] for ear, weighting in pairs])

    def loudest_poses(self) -> list[int]:
        """Return the numbers of the poses that have an ear among the ``loud_places``."""
        targets = len(self._home.filter.targets)
        return sorted({ear // targets for ear in self.ears.loudest(_EARS_A_LOUDSPEAKER)})

    def loud_places(self, taps_at: Callable[[np.ndarray], np.ndarray]) -> LoudPlaces:
        """Return those of a controller that has these levelled taps at each pose."""
        positions, places = [], []
        for ear in self.ears.loudest(_EARS_A_LOUDSPEAKER):
            pose, target = divmod(ear, len(self._home.filter.targets))
            targets = self._poses[pose].filter.targets
            positions += [targets[target]] * WEIGHTINGS
            places += self._places(ear, taps_at(targets))
        return LoudPlaces(np.array(positions), _joined(places))

    def _harm_of_failed_sensors(self, drive: Drive) -> np.ndarray:
        """Return the (faults, 2 E) share of the noise that is added, flat and A-weighted."""
        ears, among = self.ears, self._home.heard.sensor_csd
        from_sensors = ears.paths @ drive.control
        left_with_sensors = ears.to_sensors + ears.paths @ drive.to_sensors
        parts = (
            (from_sensors * left_with_sensors.conj()).real,
            np.abs(from_sensors) ** 2 * np.einsum("fkk->fk", among).real[:, None],
        )
        shared, own = (np.einsum("fek,few->kew", part, ears.weights[:, :, 1:]) for part in parts)
        healthy = self._harm(drive)
        errors = (_WRONG_GAINS - 1)[:, None, None, None]
        return (healthy + 2 * errors * shared + errors**2 * own).reshape(-1, healthy.size)

    def _harm_of_wrong_air(self, taps: np.ndarray) -> list[np.ndarray]:
        """Return the same for each wrong temperature, which matters only with upstream sensors."""
        home, length = self._home, self._home.plant.length
        if not taps[:, :, home.plant.microphones :].any():
            return []
        delay = round(home.round_trip * home.filter.sample_rate)
        controls = response(taps, length) + air_errors(taps, -delay, length)
        stretched = np.fft.irfft(controls, length, axis=1)
        return [self._harm(Drive.of(each, home.heard.sensor_csd)).ravel() for each in stretched]

    def _harm(self, drive: Drive) -> np.ndarray:
        """Return the (E, 2) share of the noise that this drive adds, flat and A-weighted."""
        shared, added, _ = self.healthy.harm(drive, 0.0)
        return (2 * shared + added).reshape(self.ears.paths.shape[1], -1)[:, 1:]

    def _places(self, ear: int, taps: np.ndarray) -> list[LeanWatch]:
        """Return the watch of one ear in each weighting: flat, and high-passed."""
        home = self._home
        pose, target = divmod(ear, len(home.filter.targets))
        there, rate = self._poses[pose].problem(home), home.filter.sample_rate
        witnesses = Witnesses.of(there.seat, [target], self._halves)
        estimate, _ = estimate_by_halves(there.seat, witnesses, there.heard)
        paths = self._margins[pose][target] * there.filter.secondary_paths[:, [target]]
        return [
            self._place(estimate, paths, taps),
            self._place(_high_passed(estimate, rate), _high_passed(paths, rate), taps),
        ]

    def _place(self, estimate: np.ndarray, paths: np.ndarray, taps: np.ndarray) -> LeanWatch:
        """A half that foretells a place badly shows it louder than the design lets it be."""
        home, length = self._home, self._home.plant.length
        among = home.heard.sensor_csd
        secondary = late_paths(paths, home.filter.sample_rate)
        added = response(secondary, length) @ response(taps, length)
        [healthy] = shown_louder(estimate, added, among, np.ones((1, len(among))))
        overrated = np.maximum(healthy / (1 + home.harm.added_seconds), 1)
        return LeanWatch(estimate, secondary, overrated * (1 + home.harm.leaning_seconds) - 1)


def with_lean_watch(
    controller: Controller, watch: LeanWatch, loud_places: LoudPlaces | None = None
) -> Controller:
    """Return the controller with this watch, and these places for the poses that it follows."""
    loop, tracking = controller.loop, controller.tracking
    if tracking and loud_places:
        watch, of_loud_places = _equally_long(watch, loud_places.watch)
        tracking = tracking._replace(loud_places=loud_places._replace(watch=of_loud_places))
    return replace(controller, loop=loop._replace(leaning=watch), tracking=tracking)


def _margin(there: DesignProblem) -> np.ndarray:
    """Return the (P,) margin of the flat or of the A-weighted noise, whichever is larger.

    Near a loudspeaker the drive is louder than the noise, and only their phase keeps the limit.
    The model knows that least at the weak, high tones that the A-weighting favours.
    """
    plant = there.plant
    noise = there.heard.at_targets * plant.inside[:, None]
    weights = a_weighting(plant.frequencies)
    error = weights @ there.estimate.missed(plant.frequencies, noise) / (weights @ noise + 1e-300)
    return np.maximum(there.margin(), model_margin(plant, weights[:, None] * noise, error))


def _equally_long(*watches: LeanWatch) -> list[LeanWatch]:
    """Return them with filters of the same lengths."""
    estimates, secondaries, allowed = zip(*watches, strict=True)
    return list(map(LeanWatch, padded_alike(*estimates), padded_alike(*secondaries), allowed))


def _joined(places: list[LeanWatch]) -> LeanWatch:
    estimates, secondaries, allowed = zip(*_equally_long(*places), strict=True)
    return LeanWatch(np.hstack(estimates), np.hstack(secondaries), np.hstack(allowed))


def _covering(harms: np.ndarray, usual: float) -> list[int]:
    """Return the columns of (faults, places) harms that best show each fault's worst harm.

    Where no fault's harm is above the ``usual``, they are those with the most harm.
    """
    worst, seen = np.maximum(harms.max(axis=1), 0), np.full(len(harms), usual)
    chosen: list[int] = []
    for _ in range(min(MOST_PLACES, harms.shape[1])):
        missed = np.sum((worst[:, None] / np.maximum(harms, seen[:, None])) ** 4, axis=0)
        missed[chosen] = np.inf
        chosen.append(int(np.lexsort((-harms.max(axis=0), missed))[0]))
        seen = np.maximum(seen, harms[:, chosen[-1]])
    return chosen


def _high_passed(taps: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return them with the ceiling's second weighting."""
    padded = np.pad(taps, ((0, round(_HIGH_PASS_SECONDS * sample_rate)), (0, 0), (0, 0)))
    return lfilter(*high_pass(sample_rate), padded, axis=0)
