"""All that a broadband controller is made from, once the recording has become spectra."""

from dataclasses import dataclass, replace

import numpy as np

from sfr_ros.anc.attenuation import Attenuation, compare_spectra
from sfr_ros.anc.design.drive_bound import Seat, design_bound
from sfr_ros.anc.design.estimate import Estimate, unfiltered_level
from sfr_ros.anc.design.fault_detector import FaultDetector, design_fault_detector
from sfr_ros.anc.design.fault_exposure import Exposure
from sfr_ros.anc.design.feedback_length import FeedbackCut
from sfr_ros.anc.design.plant import LEAST_EFFORT, Penalties, Plant, Prediction
from sfr_ros.anc.design.wiener import Statistics, response, through
from sfr_ros.anc.harm_limits import HARM
from sfr_ros.anc.runtime.controller import Controller
from sfr_ros.anc.runtime.controller_filters import ControllerFilters, DriveBound
from sfr_ros.estimator.filter import Filter
from sfr_ros.util.fft import in_band

#: A controller must make the targets this many dB quieter in the mean.
_LEAST_GAIN_DB = 0.5
_LEAST_PENALTIES = Penalties()

NOTHING_TO_GAIN = "There is nothing to gain, so the controller stays silent."
_AT_THE_LIMIT = (
    "The noise is too loud for the loudspeakers to cancel within control.limit, so the controller "
    "stays silent. Raise control.limit, or turn the amplifier up and measure the paths again."
)
UNGUARDED = (
    "The sensors cannot tell a faulty loudspeaker from the noise, so the controller stays silent. "
    "Add an upstream sensor, or put a microphone nearer to each loudspeaker."
)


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

    def moved(self, fir: Filter, feedback: np.ndarray, estimate: Estimate) -> "DesignProblem":
        """Return the problem for the same noise at other targets, with no need of the recording."""
        length = self.plant.length
        from_sensors = estimate.response(length, len(self.scale)) / self._nonzero_scale
        among = self.heard.among_sensors
        heard = Statistics(among, from_sensors @ among, through(from_sensors, among))
        plant = make_plant(fir, feedback, self.scale, length)
        moved = replace(self, filter=fir, feedback=feedback, estimate=estimate)
        return replace(moved, plant=plant, heard=heard)

    def spectra(self, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Return the (F, P) power at the targets before and after, at every frequency."""
        before, after, added, _ = prediction
        # Where the penalty could not hold the drive within its limit, the stream turns it down.
        gain = min(self.limit / (prediction.peak + 1e-300), 1.0)
        change = gain * (after - before - added) + gain**2 * added
        array = slice(self.plant.microphones)
        among = self.heard.among_sensors[:, array, array]
        return whole_spectra(self.filter, self.estimate, self.plant.hertz, among, before, change)

    def forecast(self, prediction: Prediction) -> Attenuation:
        """Return how much quieter each target gets, counting the estimate's error."""
        return compare_spectra(self.plant.hertz, *self.spectra(prediction), self.plant.band)

    def solved(self) -> np.ndarray:
        """Return the levelled (W, L, K) taps."""
        taps = self.plant.design(self.heard, self.penalties, self.window, self.near_taps)
        return taps * (self.scale > 0)

    def controller(self, tried: Attenuation) -> tuple[Controller, str]:
        """Return the controller for fixed targets, and why it is silent if it is.

        ``tried`` is a trial's forecast.
        """
        if self.wiring_faults:
            return self.silent(f"{self.wiring_faults} Until then the controller stays silent.")
        if is_worth_playing(tried.db):
            controller, silence = self.guarded(self.solved(), tried)
            if silence or is_worth_playing(controller.expected_attenuation_db):
                return controller, silence
        return self.silent(_AT_THE_LIMIT if self._is_held_back_by_limit() else NOTHING_TO_GAIN)

    def guarded(
        self, taps: np.ndarray, tried: Attenuation, most_gain: float = 1.0
    ) -> tuple[Controller, str]:
        """Return a controller with these levelled taps, turned down until they bear any fault."""
        detector = design_fault_detector(self.plant, self.heard, taps)
        if detector is None:
            return self.silent(UNGUARDED)
        at_any_fault, when_late = self._safe_gains(taps, detector)
        gain = min(at_any_fault, when_late, most_gain)
        # A gain within the taps leaves the guard as quick as it is at full drive.
        taps = gain * taps
        if gain < 1 and at_any_fault == 1:
            # The guard has speed to spare, and the noise weighs more against a weaker drive.
            calmer = design_fault_detector(self.plant, self.heard, taps)
            detector = calmer if calmer and self.safe_gain(taps, calmer) == 1 else detector
        # No design does better on new noise than on its own.
        own = self.forecast(self.plant.predict(taps, self.heard))
        forecast = Attenuation(*np.minimum(tried, own))
        feedback = FeedbackCut(self.feedback, self.scale, self.plant, self.heard, taps).needed()
        return replace(self, feedback=feedback).assembled(taps, detector, forecast), ""

    def exposure(self, prediction: Prediction) -> Exposure:
        """Return what a loudspeaker's fault would act on."""
        plant, fir = self.plant, self.filter
        assert fir.loudspeakers is not None
        seconds = fir.loudspeakers.round_trip / fir.sample_rate
        before, after, _, drives = prediction
        left = float(np.max(after.sum(axis=0) / (before.sum(axis=0) + 1e-300)))
        return Exposure(plant.hertz, plant.to_targets, drives, before, left, seconds)

    def tolerance(self, controller: Controller) -> float:
        """Return the share by which each loudspeaker's gain and phase may be off."""
        return self.plant.tolerance(controller.taps / self._nonzero_scale)

    def safe_gain(self, taps: np.ndarray, detector: FaultDetector) -> float:
        """Return the gain, up to 1, at which these taps bear every fault of a loudspeaker."""
        return min(self._safe_gains(taps, detector))

    def bound(self, taps: np.ndarray) -> DriveBound:
        """Return what the ceiling needs to know of these levelled taps."""
        fir = self.filter
        working = np.flatnonzero(self.scale[: len(fir.microphones)]).tolist()
        seat = Seat(fir.microphones, fir.targets, working, fir.sample_rate, fir.band)
        return design_bound(seat, fir.secondary_paths, self.heard, taps)

    def silent(self, reason: str) -> tuple[Controller, str]:
        """Return a controller that plays nothing, and the reason."""
        _, sensors, loudspeakers = self.feedback.shape
        taps = np.zeros((self.window, loudspeakers, sensors))
        detector = FaultDetector(taps[:1], np.zeros((1, loudspeakers, loudspeakers)))
        nothing = Attenuation(*np.zeros((2, len(self.filter.targets))))
        return self.assembled(taps, detector, nothing), reason

    def assembled(
        self, taps: np.ndarray, detector: FaultDetector, forecast: Attenuation, gain: float = 1.0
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
            gain=float(gain),
        )
        points = fir.microphones, fir.targets, fir.loudspeakers.positions
        return Controller(*points, fir.sample_rate, fir.band, *forecast, loop, self.signature)

    def _is_held_back_by_limit(self) -> bool:
        """Whether a drive with no limit would pass this one, and would be worth playing."""
        penalties = self.penalties._replace(effort=LEAST_EFFORT)
        free = replace(self, limit=np.inf, penalties=penalties)
        prediction = self.plant.predict(free.solved(), self.heard)
        return prediction.peak > self.limit and is_worth_playing(free.forecast(prediction).db)

    def _safe_gains(self, taps: np.ndarray, detector: FaultDetector) -> tuple[float, float]:
        """Return the gain that bears a wrong gain or a swap, and the one that bears a delay."""
        plant = self.plant
        exposure = self.exposure(plant.predict(taps, plant.heard_above(self.heard)))
        to_residual = response(detector.taps, plant.length) @ plant.to_sensors
        when_late = exposure.safe_gain_when_late(to_residual, self.estimate.error.max())
        return exposure.safe_gain(to_residual), when_late

    @property
    def _nonzero_scale(self) -> np.ndarray:
        return np.where(self.scale, self.scale, 1)


def make_plant(fir: Filter, feedback: np.ndarray, scale: np.ndarray, length: int) -> Plant:
    """Return the paths as spectra. Open air is near enough for the diffuse field."""
    assert fir.loudspeakers is not None
    hertz = np.fft.rfftfreq(length, 1 / fir.sample_rate)
    to_sensors = response(feedback, length) * scale[:, None]
    to_targets = response(fir.loudspeakers.to_targets, length)
    points = fir.microphones
    works = scale[: len(points)] > 0
    diffuse = fir.acoustics.propagation.open_air.diffuse(points, points, hertz)
    return Plant(hertz, fir.band, to_targets, to_sensors, diffuse * np.outer(works, works))


def whole_spectra(
    fir: Filter,
    estimate: Estimate,
    hertz: np.ndarray,
    array: np.ndarray,
    estimated: np.ndarray,
    change: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F, P) power at the targets before and after the drive's ``change`` of it.

    Within the band it is the ``estimated`` power, and what the estimate misses stays as loud.
    Outside it is as the microphones' (F, M, M) cross-spectra show it.
    """
    outside = unfiltered_level(fir, estimate, array, hertz)
    inside = in_band(hertz, fir.band)[:, None]
    missed = estimate.missed(hertz, inside * estimated)
    before = np.where(inside, estimated + missed, np.maximum(outside, -change))
    return before, np.maximum(before + change, 0)


def is_worth_playing(forecast: np.ndarray) -> bool:
    """Whether the (P,) dB are a gain on the whole, and a loss for no target."""
    return bool(forecast.mean() >= _LEAST_GAIN_DB and forecast.min() >= -HARM.forecast_db)
