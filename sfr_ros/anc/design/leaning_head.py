"""The ears of a head that leans: the scenarios of a design, and the places of the lean watch."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.drive_bound import choose_witnesses, estimate_by_halves, late_paths
from sfr_ros.anc.design.pose_model import Posed
from sfr_ros.anc.design.scenarios import Drive, Ears, TruePoses, model_margin
from sfr_ros.anc.design.wiener import output_psd, response
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import MOST_PLACES, WEIGHTINGS, LeanWatch
from sfr_ros.anc.runtime.rules import rules_at
from sfr_ros.anc.runtime.tracking import LoudPlaces
from sfr_ros.estimator.convolution.stream import padded_alike
from sfr_ros.util.levels import a_weighting

LEANING_HEAD = "a head that leans"

#: The places are chosen for a sensor that is dead, halved, doubled or inverted.
_WRONG_GAINS = np.array([0, 0.5, 2, -1])
#: While poses are followed, it has this many of the ears that hear each loudspeaker best.
_EARS_A_LOUDSPEAKER = 6
#: A tap on a sensor is played before the watch can act, so only the ceiling on the drive's power
#: bounds it. A leaning ear hears more of it, so the ceiling keeps this share of its headroom.
_HEADROOM_SHARE = 0.75
#: The high-pass of the second weighting has died away after this many seconds.
_HIGH_PASS_SECONDS = 0.001


class LeaningHead:
    """The targets at the poses to which a head may lean, in the noise of one problem."""

    def __init__(self, home: DesignProblem, poses: list[Posed]) -> None:
        self._home = home
        self._poses = poses
        problems = (posed.problem(home) for posed in poses)
        self.ears_by_pose = [there.ears(_margin(there)) for there in problems]
        self.ears = Ears.joined(self.ears_by_pose)
        #: The scenarios with no fault.
        self.healthy = TruePoses(LEANING_HEAD, self.ears)

    def watch(self, taps: np.ndarray) -> LeanWatch:
        """Return the watch for these levelled taps, which follow no pose."""
        drive = Drive.of(taps, self._home.heard.sensor_csd)
        chosen = _covering(self._harm_of_failed_sensors(drive), self._home.harm.added_seconds)
        return _joined([self._place(*divmod(each, WEIGHTINGS), taps) for each in chosen])

    def loud_places(self, taps_at: Callable[[np.ndarray], np.ndarray]) -> LoudPlaces:
        """Return those of a controller that has these levelled taps at each pose."""
        positions, places = [], []
        for ear in self.ears.loudest(_EARS_A_LOUDSPEAKER):
            pose, target = divmod(ear, len(self._home.filter.targets))
            targets = self._poses[pose].filter.targets
            positions += [targets[target]] * WEIGHTINGS
            places += [self._place(ear, each, taps_at(targets)) for each in range(WEIGHTINGS)]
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
        with_no_fault = self.healthy.harm(drive, 0.0)
        healthy = (2 * with_no_fault.shared + with_no_fault.added).reshape(own.shape[1], -1)[:, 1:]
        errors = (_WRONG_GAINS - 1)[:, None, None, None]
        return (healthy + 2 * errors * shared + errors**2 * own).reshape(-1, healthy.size)

    def _place(self, ear: int, is_high_passed: int, taps: np.ndarray) -> LeanWatch:
        """Return the watch of one ear in one weighting."""
        home = self._home
        pose, target = divmod(ear, len(home.filter.targets))
        there, rate = self._poses[pose].problem(home), home.filter.sample_rate
        witnesses = choose_witnesses(home.seat).of(there.seat, [target])
        estimate, _ = estimate_by_halves(there.seat, witnesses, there.heard)
        paths = _margin(there)[target] * there.filter.secondary_paths[:, [target]]
        if is_high_passed:
            estimate, paths = _high_passed(estimate, rate), _high_passed(paths, rate)
        secondary = late_paths(paths, rate)
        return LeanWatch(estimate, secondary, self._allowed(estimate, secondary, taps))

    def _allowed(self, estimate: np.ndarray, secondary: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """A half that foretells a place badly shows it louder than the design lets it be."""
        home, length = self._home, self._home.plant.length
        alone = response(estimate, length)
        added = response(secondary, length) @ response(taps, length)
        before, after = (
            output_psd(each, home.heard.sensor_csd).sum(axis=0) for each in (alone, alone + added)
        )
        overrated = np.maximum(after / (before + 1e-300) / (1 + home.harm.added_seconds), 1)
        return overrated * (1 + home.harm.leaning_seconds) - 1


def with_lean_watch(
    controller: Controller, watch: LeanWatch, loud_places: LoudPlaces | None = None
) -> Controller:
    """Return the controller with this watch, and these places for the poses that it follows."""
    loop, tracking = controller.loop, controller.tracking
    if tracking and loud_places:
        watch, of_loud_places = _equally_long(watch, loud_places.watch)
        tracking = tracking._replace(
            needs=_HEADROOM_SHARE * tracking.needs,
            loud_places=loud_places._replace(watch=of_loud_places),
        )
    bound = loop.bound._replace(needs=_HEADROOM_SHARE * loop.bound.needs)
    return replace(controller, loop=loop._replace(bound=bound, leaning=watch), tracking=tracking)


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
    """Return the columns of (faults, places) harms that best show each fault's worst harm."""
    worst, seen = np.maximum(harms.max(axis=1), 0), np.full(len(harms), usual)
    chosen: list[int] = []
    for _ in range(min(MOST_PLACES, harms.shape[1])):
        missed = np.sum((worst[:, None] / np.maximum(harms, seen[:, None])) ** 4, axis=0)
        missed[chosen] = np.inf
        chosen.append(int(missed.argmin()))
        seen = np.maximum(seen, harms[:, chosen[-1]])
    return chosen


def _high_passed(taps: np.ndarray, sample_rate: float) -> np.ndarray:
    """Return them with the ceiling's second weighting."""
    kept, tail = 1 - rules_at(sample_rate).bass_step, round(_HIGH_PASS_SECONDS * sample_rate)
    return lfilter([kept, -kept], [1, -kept], np.pad(taps, ((0, tail), (0, 0), (0, 0))), axis=0)
