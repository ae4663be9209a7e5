"""The loudspeakers' paths and the band, on the frequencies of a design, and the design itself."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sfr_ros.anc.design.solver import SensorSpectra, WienerSolver
from sfr_ros.anc.design.wiener import Statistics, output_psd, response
from sfr_ros.estimator.model.propagation import speed_ratio
from sfr_ros.util.fft import in_band
from sfr_ros.util.spectra import adjoint, mean_diagonal

#: Each path to a sensor is also wrong on its own, by this share of its amplitude.
_PATH_SPREAD = 0.025
#: The design allows for noise of its own on each sensor, as a share of its mean power in the band.
_SENSOR_NOISE = 0.001
#: And for this share of the loudspeakers' power coming back, which keeps the loop's gain low.
_PATH_DOUBT = 0.3
#: And for other sound from all around, with this share of the noise's power. A voice would
#: otherwise be amplified wherever the machine is quiet.
_OTHER_SOUND = 0.03
#: The effort penalty, as a share of the paths' mean power in the band, and its rise outside.
LEAST_EFFORT = 0.003
_EFFORT_OUTSIDE = 3.0
_SMOOTHING_HZ = 40.0
_OVERSAMPLING = 8
_BINS_A_GROUP = 16
#: The sound up to this factor beyond the band's edges counts as neither within it nor outside.
_EDGE = 1.08
#: The share of the power of the paths to the targets by which they are wrong: −27 dB.
_PATH_ERROR = 0.002
#: The drive's peaks are this many times its RMS.
_CREST = 3.5
#: The loop must bear an error as large as a loudspeaker's gain. A howl is then slow to grow.
LEAST_TOLERANCE = 1.0
#: In air that is this many kelvin warmer than the controller takes it to be, the paths' echoes are
#: wrong. The gain of the loop that this closes must stay under the second number.
WRONG_KELVIN = (-20.0, -10.0, 10.0, 20.0)
_MOST_AIR_GAIN = 0.75
#: The penalty on that is at least this, once it is needed.
_FIRST_AIR_PENALTY = 0.1
#: A penalty is raised by the square of its excess, within these bounds.
_RAISED_BY = (2.0, 100.0)


class Penalties(NamedTuple):
    """On the drive's effort, the sound that it adds below and above the band, and its feedback.

    ``doubt`` is on the feedback through the known paths, and ``spread`` through each one's error.
    ``air`` is on that through the paths' change with the temperature.
    The ``ridge`` is a share of each sensor's own power, which keeps a design from fitting chance.
    The ``blur`` is the seconds by which the delay of each path to a target may be off.
    """

    effort: float = LEAST_EFFORT
    below: float = 1.0
    above: float = 1.0
    doubt: float = _PATH_DOUBT
    ridge: float = 0.0
    blur: float = 0.0
    spread: float = _PATH_DOUBT * _PATH_SPREAD**2
    air: float = 0.0

    def raised(self, excesses: dict[str, float]) -> "Penalties":
        """Return higher ones, given how many times too much there is of what some are on."""
        factors = {
            name: np.clip(over**2, *_RAISED_BY) for name, over in excesses.items() if over > 1
        }
        higher = {name: getattr(self, name) * factors[name] for name in factors}
        return self._replace(**{name: each or _FIRST_AIR_PENALTY for name, each in higher.items()})


class Objective(NamedTuple):
    """A and B of the normal equations A C S = B, and the power that C = 0 leaves."""

    cost: np.ndarray
    wanted: np.ndarray
    power: float


class Prediction(NamedTuple):
    """What a controller does to some audio. Each is a power in each bin.

    Attributes:
        before: (F, P), of d̂.
        after: (F, P), of d̂ + G_e u, with what the paths' error adds.
        added: (F, P), of G_e u.
        drives: (F, L, L), the cross-spectra of u.
    """

    before: np.ndarray
    after: np.ndarray
    added: np.ndarray
    drives: np.ndarray

    @property
    def peak(self) -> float:
        """The drive's peak, in full scale."""
        return float(_CREST * np.sqrt(np.einsum("fll->l", self.drives).real.max()))


@dataclass(frozen=True)
class Plant:
    """G_e as (F, P, L), G as (F, K, L), and a diffuse field's (F, M, M), at ``frequencies``.

    ``air_errors`` is the (N, F, K, L) change of G for each of ``WRONG_KELVIN``.
    """

    frequencies: np.ndarray
    band: tuple[float, float]
    to_targets: np.ndarray
    to_sensors: np.ndarray
    diffuse: np.ndarray
    air_errors: np.ndarray

    @property
    def microphones(self) -> int:
        """How many of the sensors are the array's."""
        return self.diffuse.shape[1]

    @property
    def length(self) -> int:
        """The samples in a frame."""
        return 2 * (len(self.frequencies) - 1)

    @property
    def inside(self) -> np.ndarray:
        """Which bins lie within the band."""
        return in_band(self.frequencies, self.band)

    @property
    def below(self) -> np.ndarray:
        """Which bins lie well below it."""
        return self.frequencies < self.band[0] / _EDGE

    @property
    def above(self) -> np.ndarray:
        """Which bins lie well above it."""
        return self.frequencies > self.band[1] * _EDGE

    @property
    def gain(self) -> float:
        """The mean power at all the targets, within the band, for a drive of power 1."""
        return float(np.mean(np.sum(np.abs(self.to_targets[self.inside]) ** 2, axis=1)))

    def later(self, seconds: float) -> "Plant":
        """Return the plant with a round trip that is this much longer."""
        delay = np.exp(-2j * np.pi * self.frequencies * seconds)[:, None, None]
        return replace(self, to_targets=self.to_targets * delay, to_sensors=self.to_sensors * delay)

    def smoothed(self, power: np.ndarray) -> np.ndarray:
        """Return spectra with their fine detail taken out."""
        bins = max(round(_SMOOTHING_HZ / self.frequencies[1]), 1)
        smooth = uniform_filter1d(power, bins, axis=0)
        return smooth if np.iscomplexobj(power) else np.maximum(smooth, 0)

    def with_noise(self, among: np.ndarray) -> np.ndarray:
        """Return the sensors' cross-spectra, with the noise that a design allows for."""
        return among + _SENSOR_NOISE * mean_diagonal(among[self.inside]).mean() * np.eye(
            among.shape[1]
        )

    def heard_above(self, heard: Statistics) -> Statistics:
        """Above the band d̂ is not to be trusted, so take the sound that the microphones share."""
        bins = np.flatnonzero(self.above)
        at_targets = heard.at_targets.copy()
        to_sensors = heard.to_sensors * ~self.above[:, None, None]
        array = slice(self.microphones)
        for group in np.array_split(bins, len(bins) // _BINS_A_GROUP + 1) if len(bins) else []:
            modes = np.linalg.eigvalsh(heard.sensor_csd[group, array, array].mean(axis=0))
            own_noise = np.median(modes[:-1]) if len(modes) > 1 else 0
            at_targets[group] = (modes[-1] - own_noise) / len(modes)
        return Statistics(heard.sensor_csd, to_sensors, at_targets)

    def design(
        self, heard: Statistics, penalties: Penalties, window: int, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the (W, L, K) taps that minimise |d̂ + G_e C z|² in the band, with penalties."""
        cost, wanted, power = self.objective(heard, penalties)
        sensors = self.sensor_spectra(heard, penalties, window)
        return WienerSolver(cost, sensors).solve(wanted, power, start)

    def objective(self, heard: Statistics, penalties: Penalties) -> Objective:
        """Return what that design minimises."""
        weights = np.select([self.below, self.above], [penalties.below, penalties.above], 1.0)
        effort = penalties.effort * self.gain * np.where(self.inside, 1, _EFFORT_OUTSIDE * weights)
        cost = weights[:, None, None] * (adjoint(self.to_targets) @ self.to_targets)
        # Of an error of place, a third lies along the sound's way.
        blurred = (
            (2 * np.pi * self.frequencies * penalties.blur)[:, None, None] ** 2 / 3 * cost.real
        )
        cost += (effort[:, None, None] + blurred) * np.eye(cost.shape[1])
        cancelled = ~(self.below | self.above)
        wanted = -(adjoint(self.to_targets) @ heard.to_sensors) * cancelled[:, None, None]
        return Objective(cost, wanted, float(heard.at_targets[cancelled].sum()))

    def sensor_spectra(self, heard: Statistics, penalties: Penalties, window: int) -> SensorSpectra:
        """Return S of that design: the noise, and whatever else the sensors may come to hear."""
        # Wrong paths put some of the drive back into z. It is about as loud as the noise.
        level = self.smoothed(heard.at_targets.mean(axis=1))
        drive = np.maximum(level, level[self.inside].mean()) / self.gain
        paths = self.to_sensors @ adjoint(self.to_sensors)
        doubted = penalties.doubt + penalties.spread * np.eye(paths.shape[1])
        fed_back = drive[:, None, None] * doubted * paths
        if penalties.air:
            changes = np.mean(self.air_errors @ adjoint(self.air_errors), axis=0)
            fed_back += penalties.air * drive[:, None, None] * changes
        among = self.with_noise(heard.sensor_csd) + fed_back
        diagonal = np.arange(among.shape[1])
        own = heard.sensor_csd[:, diagonal, diagonal].real
        among[:, diagonal, diagonal] += penalties.ridge * self.smoothed(own)
        array = slice(self.microphones)
        among[:, array, array] += _OTHER_SOUND * level[self.inside].mean() * self.diffuse
        return SensorSpectra(among, window)

    def predict(self, taps: np.ndarray, heard: Statistics) -> Prediction:
        """Return what these taps would do to audio with these spectra."""
        control = response(taps, self.length)
        cancelling = self.to_targets @ control
        return self.prediction(
            heard.at_targets,
            shared=np.sum(cancelling * heard.to_sensors.conj(), axis=2).real,
            added=output_psd(cancelling, heard.sensor_csd),
            drives=control @ heard.sensor_csd @ adjoint(control),
        )

    def prediction(
        self, before: np.ndarray, shared: np.ndarray, added: np.ndarray, drives: np.ndarray
    ) -> Prediction:
        """Return the prediction in which d̂ and G_e u have the (F, P) cross-power ``shared``."""
        path_error = _PATH_ERROR * np.einsum(
            "fpl,fll->fp", np.abs(self.to_targets) ** 2, drives.real
        )
        after = np.maximum(before + 2 * shared + added, 0) + path_error
        return Prediction(before, after, added, drives)

    def tolerance(self, taps: np.ndarray) -> float:
        """Return the share by which each loudspeaker's gain and phase may be off in a stable loop.

        By the small-gain theorem, that is one over the loop's largest gain.
        """
        return float(1 / np.sqrt(max(self.loop_powers(taps).values()) + 1e-24))

    def loop_powers(self, taps: np.ndarray) -> dict[str, float]:
        """Return the loop's largest squared gains, by the name of the penalty on each.

        One is that of C G. An array can null G but not each path's own error, which is the other.
        """
        control = response(taps, self.length)
        loop = control @ self.to_sensors
        unnulled = np.sum(np.abs(control) ** 2 @ np.abs(self.to_sensors) ** 2, axis=(1, 2))
        return {
            "doubt": float(np.linalg.eigvalsh(loop @ adjoint(loop)).max()),
            "spread": float(_PATH_SPREAD**2 * unnulled.max()),
        }

    def air_excess(self, taps: np.ndarray) -> float:
        """Return how many times too large the loop's squared gain is in the wrong air."""
        loops = response(taps, self.length).astype(np.complex64) @ self.air_errors
        # The sum of the squared singular values spares most of the eigenvalues.
        bounds = np.sum(np.abs(loops) ** 2, axis=(2, 3))
        largest = loops[bounds >= bounds.max() / loops.shape[2]]
        return float(np.linalg.eigvalsh(largest @ adjoint(largest)).max()) / _MOST_AIR_GAIN**2


def air_errors(paths: np.ndarray, round_trip: int, length: int) -> np.ndarray:
    """Return ``Plant.air_errors`` for (T, K, L) paths, which stretch about lag ``round_trip``."""
    fine_length, bins = _OVERSAMPLING * length, np.arange(length // 2 + 1)
    early = np.exp(2j * np.pi * np.fft.rfftfreq(fine_length) * round_trip)[:, None, None]
    fine = (response(paths, fine_length) * early).astype(np.complex64)
    late = early[::_OVERSAMPLING].conj().astype(np.complex64)
    errors = []
    for kelvin in WRONG_KELVIN:
        places = np.rint(_OVERSAMPLING * bins / speed_ratio(kelvin)).astype(int)
        errors.append(late * (fine[np.minimum(places, len(fine) - 1)] - fine[::_OVERSAMPLING]))
    return np.array(errors)
