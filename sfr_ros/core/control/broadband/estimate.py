"""The noise at the targets during a recording. It is only needed offline, so it may look back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.analysis.array import Array
from sfr_ros.core.analysis.learning import SilenceError, learn_below
from sfr_ros.core.control.broadband.wiener import response
from sfr_ros.core.design.designer import Designer
from sfr_ros.core.design.problem import make_problem
from sfr_ros.core.fft import in_band
from sfr_ros.core.model.scene import Scene
from sfr_ros.core.model.sphere import body_text
from sfr_ros.core.stream.filter import Filter, forecast, noise_stream

#: The estimate's window, and how far it looks back, in seconds.
_WINDOW_SECONDS = 0.005
_LOOK_BACK_SECONDS = 0.001875
_LEARNING_SECONDS = 4
#: The estimate's model expects more error than it makes on the noise that it was learned from.
_ERROR_MADE = 0.7


class Estimate(NamedTuple):
    """How d̂ is made.

    Attributes:
        filter: from the ``working`` microphones to the targets.
        working: those microphones.
        scene: what it has learned of the noise, if anything.
        error: (P,), within the band, as a share of the power of d̂.
    """

    filter: Filter
    working: list[int]
    scene: Scene | None
    error: np.ndarray

    def audio(self, recording: np.ndarray) -> np.ndarray:
        """Return d̂ as (N, P), in step with the (N, M) noise at all the microphones."""
        late = max(-self.filter.horizon, 0)
        early = max(self.filter.horizon, 0)
        heard = recording[:, self.working]
        padded = np.pad(heard - heard.mean(axis=0), ((early, late), (0, 0)))
        return noise_stream(self.filter).process(padded)[late:][: len(recording)]

    def response(self, length: int, sensors: int) -> np.ndarray:
        """Return the (F, P, K) response from all the sensors to d̂, for frames of this length."""
        cycles = np.fft.rfftfreq(length)
        in_step = np.exp(-2j * np.pi * cycles * self.filter.horizon)[:, None, None]
        whole = np.zeros((len(cycles), len(self.error), sensors), complex)
        whole[:, :, self.working] = in_step * response(self.filter.taps, length)
        return whole

    def moved(self, fir: Filter) -> "Estimate":
        """Return the estimate of the same noise at this filter's targets."""
        if fir.acoustics.measured:
            return self._replace(filter=fir)
        moved = _looking_back(fir, self.working, self.scene)
        growth = moved.variance / (self.filter.variance + 1e-300)
        return self._replace(filter=moved, error=self.error * growth)


def estimate_noise(fir: Filter, recording: np.ndarray, working: list[int]) -> Estimate:
    """Use a trained filter as it is. Otherwise learn this very noise's scene."""
    scene = None
    trained = fir.acoustics.measured
    if trained:
        working = list(range(len(fir.microphones)))
    else:
        scene = _learn(fir, recording[:, working], working)
        fir = _looking_back(fir, working, scene)
    found = forecast(replace(fir, loudspeakers=None), recording[:, working])
    inside = in_band(found.frequencies, fir.band)
    share = found.error[inside].sum() / (found.pressure[inside].sum() + 1e-300)
    error = share * found.by_target / (found.by_target.mean() + 1e-300)
    return Estimate(fir, working, scene, error if trained else _ERROR_MADE * error)


def _learn(fir: Filter, recording: np.ndarray, working: list[int]) -> Scene | None:
    if len(working) == 1:
        return None
    rate = fir.sample_rate
    array = Array(fir.microphones[working], rate, fir.band, fir.acoustics.propagation)
    try:
        return learn_below(fir.band[1], recording[-round(_LEARNING_SECONDS * rate) :], array)
    except SilenceError:
        # Microphones that share no sound have no scene, and the diffuse model then says as much.
        return None


def _looking_back(fir: Filter, working: list[int], scene: Scene | None) -> Filter:
    air = fir.acoustics.propagation
    rate = fir.sample_rate
    problem = make_problem(
        fir.microphones[working],
        fir.targets,
        scene,
        sample_rate=rate,
        band=fir.band,
        window=min(max(round(_WINDOW_SECONDS * rate), 1), limits.WINDOW),
        horizon=-round(_LOOK_BACK_SECONDS * rate),
        incident=fir.acoustics.incident,
        speed_of_sound=air.speed_of_sound,
        body=body_text(air),
    )
    return Designer().design(problem)
