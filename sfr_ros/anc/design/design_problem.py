"""All that a noise controller is made from, once the recording has become spectra."""

from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.anc.attenuation import Attenuation, compare_spectra
from sfr_ros.anc.design.drive_bound import Seat, choose_witnesses, design_bound
from sfr_ros.anc.design.estimate import Estimate, unfiltered_level
from sfr_ros.anc.design.fault_detector import FaultDetector
from sfr_ros.anc.design.feedback_length import FeedbackCut
from sfr_ros.anc.design.plant import Objective, Penalties, Plant, Prediction, air_errors
from sfr_ros.anc.design.scenarios import Ears, model_margin
from sfr_ros.anc.design.wiener import Statistics, output_psd, response
from sfr_ros.anc.harm_limits import HARM, HarmLimits
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import ControllerFilters, DriveBound
from sfr_ros.estimator.filter import Filter
from sfr_ros.util.fft import in_band

_LEAST_PENALTIES = Penalties()


@dataclass(frozen=True)
class DesignProblem:
    """A filter with loudspeakers, and the spectra of the noise.

    Attributes:
        filter: its geometry, and its paths to the targets.
        feedback: (T, K, L), the paths to the sensors.
        estimate: of the noise at the targets.
        scale: (K,) factors that level the sensors. ``plant`` and ``heard`` are for levelled ones.
        plant: the paths as spectra.
        heard: the noise.
        signature: the same coarsely, and not levelled, for naming a failed sensor.
        window: the controller's length.
        limit: of its drive.
        penalties: of the design.
        near_taps: levelled taps from which the solver starts, if any.
        wiring_faults: sentences on how the channels do not fit the geometry. Then nothing plays.
        harm: how much louder an ear may get.
        air_signature: for a ``Thermometer``, if there are upstream sensors.
    """

    filter: Filter
    feedback: np.ndarray
    estimate: Estimate
    scale: np.ndarray
    plant: Plant
    heard: Statistics
    signature: np.ndarray
    window: int
    limit: float
    penalties: Penalties = _LEAST_PENALTIES
    near_taps: np.ndarray | None = None
    wiring_faults: str = ""
    harm: HarmLimits = HARM
    air_signature: np.ndarray | None = None

    def moved(self, fir: Filter, feedback: np.ndarray, estimate: Estimate) -> "DesignProblem":
        """Return the problem for the same noise at other targets, with no need of the recording."""
        length = self.plant.length
        from_sensors = estimate.response(length, len(self.scale)) / self._nonzero_scale
        among = self.heard.sensor_csd
        heard = Statistics(among, from_sensors @ among, output_psd(from_sensors, among))
        plant = make_plant(fir, feedback, self.scale, length, self.plant)
        moved = replace(self, filter=fir, feedback=feedback, estimate=estimate)
        return replace(moved, plant=plant, heard=heard)

    def spectra(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Return the (F, P) power at the targets before and after, at every frequency."""
        before, after, added, _ = prediction
        # Where the penalty could not hold the drive within its limit, the stream turns it down.
        gain = min(self.limit / (prediction.peak + 1e-300), 1.0)
        change = gain * (after - before - added) + gain**2 * added
        array = slice(self.plant.microphones)
        among = self.heard.sensor_csd[:, array, array]
        return whole_spectra(
            self.filter, self.estimate, self.plant.frequencies, among, before, change
        )

    def forecast(self, prediction: Prediction) -> Attenuation:
        """Return how much quieter each target gets, counting the estimate's error."""
        return compare_spectra(self.plant.frequencies, *self.spectra(prediction), self.plant.band)

    def solved(self) -> np.ndarray:
        """Return the levelled (W, L, K) taps."""
        taps = self.plant.design(self.heard, self.penalties, self.window, self.near_taps)
        return taps * (self.scale > 0)

    @property
    def round_trip(self) -> float:
        """The seconds until a loudspeaker is heard."""
        assert self.filter.loudspeakers is not None
        return self.filter.loudspeakers.round_trip / self.filter.sample_rate

    def objective(self) -> Objective:
        """Return what its design minimises."""
        return self.plant.objective(self.heard, self.penalties)

    def margin(self) -> np.ndarray:
        """Return the (P,) ``model_margin`` of its targets."""
        return model_margin(self.plant, self.heard.at_targets, self.estimate.error)

    def ears(self, margin: np.ndarray | None = None) -> Ears:
        """Return its targets, for the scenarios in which the ears are truly there."""
        heard = self.plant.heard_above(self.heard)
        # Below the band the waves are long, so the targets hear what the microphones do.
        working, below = self.estimate.working, self.plant.below
        level = np.einsum("fkk->fk", heard.sensor_csd[below]).real[:, working].mean(axis=1)
        heard.at_targets[below] = level[:, None]
        return Ears.of(self.plant, heard, self.margin() if margin is None else margin)

    def tolerance(self, controller: Controller) -> float:
        """Return the share by which each loudspeaker's gain and phase may be off."""
        return self.plant.tolerance(controller.taps / self._nonzero_scale)

    @property
    def seat(self) -> Seat:
        """What the ceiling needs to know of the geometry."""
        fir = self.filter
        working = np.flatnonzero(self.scale[: len(fir.microphones)]).tolist()
        return Seat(fir.microphones, fir.targets, working, fir.sample_rate, fir.band)

    def bound(self, taps: np.ndarray, home: "DesignProblem | None" = None) -> DriveBound:
        """Return what the ceiling needs to know of these levelled taps.

        Away from ``home`` it keeps that pose's witnesses, so that it is smooth in the pose.
        """
        witnesses = choose_witnesses((home or self).seat)
        to_targets = self.filter.secondary_paths
        return design_bound(self.seat, witnesses, to_targets, self.heard, taps, self.harm)

    def needed_feedback(self, *all_taps: np.ndarray) -> np.ndarray:
        """Return the paths to the sensors, with only the lags that these levelled taps need."""
        cuts = [FeedbackCut(self.feedback, self.scale, self.plant, self.heard, t) for t in all_taps]
        starts, stops = zip(*(cut.needed() for cut in cuts), strict=True)
        return np.pad(self.feedback[min(starts) : max(stops)], ((min(starts), 0), (0, 0), (0, 0)))

    def silent(self) -> Controller:
        """Return a controller that plays nothing."""
        _, sensors, loudspeakers = self.feedback.shape
        taps = np.zeros((self.window, loudspeakers, sensors))
        detector = FaultDetector(taps[:1], np.zeros((1, loudspeakers, loudspeakers)))
        nothing = Attenuation(*np.zeros((2, len(self.filter.targets))))
        return self.assembled(taps, detector, nothing)

    def assembled(
        self, taps: np.ndarray, detector: FaultDetector, forecast: Attenuation
    ) -> Controller:
        """Return the controller with these levelled taps."""
        fir = self.filter
        assert fir.loudspeakers is not None
        loop = ControllerFilters(
            control=taps * self.scale,
            feedback=self.feedback,
            residual_filter=detector.taps * self.scale,
            reference=detector.reference,
            microphones=len(fir.microphones),
            limit=self.limit,
            bound=self.bound(taps),
            patience=detector.patience,
        )
        points = fir.microphones, fir.targets, fir.loudspeakers.positions
        fixed = *points, fir.sample_rate, fir.band
        return Controller(*fixed, *forecast, loop, self.signature, air_signature=self.air_signature)

    @property
    def _nonzero_scale(self) -> np.ndarray:
        return np.where(self.scale, self.scale, 1)


def make_plant(
    fir: Filter, feedback: np.ndarray, scale: np.ndarray, length: int, at_home: Plant | None = None
) -> Plant:
    """Return the paths as spectra. What no pose changes is taken from the plant ``at_home``."""
    assert fir.loudspeakers is not None
    frequencies = np.fft.rfftfreq(length, 1 / fir.sample_rate)
    to_sensors = response(feedback, length) * scale[:, None]
    to_targets = response(fir.loudspeakers.to_targets, length)
    if at_home:
        return replace(at_home, to_targets=to_targets, to_sensors=to_sensors)
    points = fir.microphones
    works = scale[: len(points)] > 0
    # Open air is near enough for the diffuse field.
    diffuse = fir.acoustics.propagation.open_air.diffuse(points, points, frequencies)
    errors = air_errors(feedback * scale[:, None], fir.loudspeakers.round_trip, length)
    diffuse = diffuse * np.outer(works, works)
    return Plant(frequencies, fir.band, to_targets, to_sensors, diffuse, errors)


def whole_spectra(
    fir: Filter,
    estimate: Estimate,
    frequencies: np.ndarray,
    array: np.ndarray,
    estimated: np.ndarray,
    change: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F, P) power at the targets before and after the drive's ``change`` of it.

    Within the band it is the ``estimated`` power, and what the estimate misses stays as loud.
    Outside it is as the microphones' (F, M, M) cross-spectra show it.
    """
    outside = unfiltered_level(fir, estimate, array, frequencies)
    inside = in_band(frequencies, fir.band)[:, None]
    missed = estimate.missed(frequencies, inside * estimated)
    before = np.where(inside, estimated + missed, np.maximum(outside, -change))
    return before, np.maximum(before + change, 0)
