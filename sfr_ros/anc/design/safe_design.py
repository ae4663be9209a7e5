"""One controller's taps and its guard, designed so that each suits the other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfr_ros.anc.design.constrained import Solution, constrained_design, safe_gain
from sfr_ros.anc.design.design_problem import DesignProblem
from sfr_ros.anc.design.fault_detector import (
    DEEP_WHITENING,
    MILD_WHITENING,
    FaultDetector,
    design_fault_detector,
)
from sfr_ros.anc.design.guarded_faults import (
    Guard,
    LoudspeakerFaults,
    late_loudspeakers,
    least_fault_seconds,
    miswired_loudspeakers,
    miswired_while_leaning,
)
from sfr_ros.anc.design.plant import LEAST_TOLERANCE, Objective
from sfr_ros.anc.design.scenarios import Drive, Ears, Scenarios
from sfr_ros.anc.design.wiener import output_psd, response
from sfr_ros.anc.runtime.rules import slowness

#: The guard is designed for the taps, and the taps for the guard, up to this many times.
_MOST_ROUNDS = 5
#: A loudspeaker that is 12 dB too loud is wrong by this many times its gain.
_LOUDEST_ERROR = 3.0


class SafeDesign:
    """Designs for the noise of one problem, at its own pose or at another."""

    def __init__(self, home: DesignProblem) -> None:
        self.home = home
        self._whitening = MILD_WHITENING
        self._sensors = home.plant.sensor_spectra(home.heard, home.penalties, home.window)

    def guarded(
        self,
        objective: Objective,
        poses: Sequence[Scenarios],
        start: Solution | None = None,
        leaning: Ears | None = None,
    ) -> tuple[Solution, FaultDetector, float]:
        """Return the taps that bear these true poses and any loudspeaker's fault, and the guard.

        With ``leaning`` ears, they bear a miswired loudspeaker there too.
        The last value is the gain at which those very taps keep every limit, which is mostly 1.
        """
        start = start or Solution(self.home.solved())
        of_poses = {key: each for key, each in start.multipliers.items() if key[0] < len(poses)}
        solution = self.solve(objective, poses, Solution(start.taps, of_poses))
        ears = self.home.ears()

        def tried(whitening: float) -> tuple[float, float, FaultDetector, list[Scenarios]]:
            home, taps = self.home, solution.taps
            detector = design_fault_detector(home.plant, home.heard, whitening, taps)
            scenarios: list[Scenarios] = [*poses, *faults(home, ears, detector, leaning)]
            return checked_gain(home, taps, scenarios, detector), whitening, detector, scenarios

        for _ in range(_MOST_ROUNDS):
            home, taps = self.home, solution.taps
            found = tried(self._whitening)
            if found[0] < 1:
                other = MILD_WHITENING if self._whitening == DEEP_WHITENING else DEEP_WHITENING
                found = max(found, tried(other), key=lambda each: each[0])
            gain, self._whitening, detector, scenarios = found
            if gain == 1:
                return solution, detector, gain
            powers, needed = home.plant.loop_powers(taps), _needed_tolerance(detector)
            excesses = {name: needed**2 * powers[name] for name in powers}
            penalties = home.penalties.raised(excesses | {"air": home.plant.air_excess(taps)})
            if penalties != home.penalties:
                self.home = replace(home, penalties=penalties)
                self._sensors = home.plant.sensor_spectra(home.heard, penalties, home.window)
            solution = self.solve(objective, scenarios, solution)
        return solution, detector, checked_gain(self.home, solution.taps, scenarios, detector)

    def detector(self, *all_taps: np.ndarray) -> FaultDetector:
        """Return the guard for these taps, of which the first are for the middle pose."""
        return design_fault_detector(self.home.plant, self.home.heard, self._whitening, *all_taps)

    def solve(
        self,
        objective: Objective,
        scenarios: Sequence[Scenarios],
        start: Solution,
        haste: float = 1.0,
    ) -> Solution:
        """Return the constrained design, with no taps on a sensor that takes no part."""
        among = self.home.heard.sensor_csd
        found = constrained_design(
            objective, self._sensors, among, scenarios, self.home.harm, start, haste
        )
        return found._replace(taps=found.taps * (self.home.scale > 0))


def faults(
    problem: DesignProblem, ears: Ears, detector: FaultDetector, leaning: Ears | None = None
) -> list[LoudspeakerFaults]:
    """Return the loudspeakers' faults under this guard, at these ears and at any that lean."""
    guard, rate = modelled_guard(problem, detector), problem.filter.sample_rate
    found = [miswired_loudspeakers(ears, guard), late_loudspeakers(ears, guard, rate)]
    return [*found, miswired_while_leaning(leaning, guard, problem.harm)] if leaning else found


def modelled_guard(problem: DesignProblem, detector: FaultDetector) -> Guard:
    """Return how this guard hears and ends a fault at this problem's pose."""
    plant = problem.plant
    residual = response(detector.taps, plant.length)
    noise = output_psd(residual, problem.heard.sensor_csd).sum(axis=0)
    times = problem.round_trip, least_fault_seconds(plant, problem.heard)
    return Guard(residual @ plant.to_sensors, noise, detector.patience, *times)


def checked_gain(
    problem: DesignProblem,
    taps: np.ndarray,
    scenarios: Sequence[Scenarios],
    detector: FaultDetector,
) -> float:
    """Return the gain, up to 1, at which these very taps keep the limits and stay stable."""
    harmless = safe_gain(Drive.of(taps, problem.heard.sensor_csd), scenarios, problem.harm)
    stable = problem.plant.tolerance(taps) / _needed_tolerance(detector)
    return min(harmless, stable, max(problem.plant.air_excess(taps), 1) ** -0.5)


def _needed_tolerance(detector: FaultDetector) -> float:
    """With less, a faulty loudspeaker could start a howl that grows faster than the guard acts."""
    return min(slowness(detector.patience) * LEAST_TOLERANCE, _LOUDEST_ERROR)
