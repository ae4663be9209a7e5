"""The noise at the targets during a recording. It is only needed offline, so it may look back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.anc.design.wiener import response
from sfr_ros.estimator.designer import Designer
from sfr_ros.estimator.filter import Filter, noise_stream, steady_forecast
from sfr_ros.estimator.model.array import Array
from sfr_ros.estimator.model.scene import Scene
from sfr_ros.estimator.model.sphere import RigidSphere, body_text
from sfr_ros.estimator.problem import make_problem
from sfr_ros.learning.scene_fit import SilenceError, learn_below
from sfr_ros.util import limits
from sfr_ros.util.fft import in_band
from sfr_ros.util.geometry import distances
from sfr_ros.util.spectra import analyse

#: The estimate's window, and how far it looks back, in seconds.
_WINDOW_SECONDS = 0.005
_LOOK_BACK_SECONDS = 0.001875
_LEARNING_SECONDS = 4
#: A microphone within this many metres of a target stands at it.
_SAME_PLACE = 0.002
#: Where one pattern across the array holds these shares of the sound, as in a dry room, the learned
#: model expects more error than it makes, and these shares of it count.
_COHERENT_SHARES = (0.8, 0.95)
_ERROR_MADE = (1.0, 0.7)
_FRAME_SECONDS = 0.128
#: The microphones' own noise is taken as white, at its lowest in this many parts of the spectrum.
_NOISE_FLOOR_GROUPS = 16


class Estimate(NamedTuple):
    """How d̂ is made.

    Attributes:
        filter: from the ``working`` microphones to the targets.
        working: those microphones.
        scene: what it has learned of the noise, if anything.
        model_error: (P,), that of the filter within the band, as a share of the power of d̂.
        error_shape: (2, F), frequencies, and the error's share of the power at each.
        modelled: for a trained filter, which knows only its own targets, what serves elsewhere.
    """

    filter: Filter
    working: list[int]
    scene: Scene | None
    model_error: np.ndarray
    error_shape: np.ndarray
    modelled: "Estimate | None" = None

    @property
    def standing(self) -> dict[int, int]:
        """The microphone that stands at each target that has one. Its sound is then d̂ itself."""
        apart = distances(self.filter.targets, self.filter.microphones)
        return {
            target: self.working[row.argmin()]
            for target, row in enumerate(apart)
            if row.min() <= _SAME_PLACE and not self.filter.acoustics.incident
        }

    @property
    def error(self) -> np.ndarray:
        """(P,), that of d̂ within the band, as a share of its power."""
        return self.model_error * ~np.isin(np.arange(len(self.model_error)), list(self.standing))

    def missed(self, frequencies: np.ndarray, estimated: np.ndarray) -> np.ndarray:
        """Return the (F, P) power of the error, where d̂ has this power within the band."""
        missed = (
            estimated * np.interp(frequencies, self.error_shape[0], self.error_shape[1])[:, None]
        )
        return missed * self.error * estimated.sum(axis=0) / (missed.sum(axis=0) + 1e-300)

    def audio(self, recording: np.ndarray) -> np.ndarray:
        """Return d̂ as (N, P), in step with the (N, M) noise at all the microphones."""
        late = max(-self.filter.horizon, 0)
        early = max(self.filter.horizon, 0)
        heard = recording[:, self.working]
        padded = np.pad(heard - heard.mean(axis=0), ((early, late), (0, 0)))
        estimate = noise_stream(self.filter).process(padded)[late:][: len(recording)]
        for target, microphone in self.standing.items():
            estimate[:, target] = recording[:, microphone]
        return estimate

    def response(self, length: int, sensors: int) -> np.ndarray:
        """Return the (F, P, K) response from all the sensors to d̂, for frames of this length."""
        cycles = np.fft.rfftfreq(length)
        in_step = np.exp(-2j * np.pi * cycles * self.filter.horizon)[:, None, None]
        whole = np.zeros((len(cycles), len(self.error), sensors), complex)
        whole[:, :, self.working] = in_step * response(self.filter.taps, length)
        for target, microphone in self.standing.items():
            whole[:, target] = np.arange(sensors) == microphone
        return whole

    def moved(self, fir: Filter) -> "Estimate":
        """Return the estimate of the same noise at this filter's targets."""
        if self.modelled:
            is_here = np.array_equal(fir.targets, self.filter.targets)
            return self._replace(filter=fir) if is_here else self.modelled.moved(fir)
        moved = _looking_back(fir, self.working, self.scene)
        growth = moved.variance / (self.filter.variance + 1e-300)
        return self._replace(filter=moved, model_error=self.model_error * growth)


def unfiltered_level(
    fir: Filter, estimate: Estimate, array: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the (F, P) power at the targets as the microphones show it, with no filter.

    It serves outside the band, where d̂ holds nothing. ``array`` is their (F, M, M) cross-spectra.
    """
    working, air = estimate.working, fir.acoustics.propagation
    power = np.einsum("fmm->fm", array).real
    groups = np.array_split(array[:, working][:, :, working], _NOISE_FLOOR_GROUPS)
    own_noise = min(np.linalg.eigvalsh(group.mean(axis=0))[0] for group in groups if len(group))
    sound = np.maximum(power - own_noise, 0)
    # A body raises the level near it.
    coarse = np.linspace(0, frequencies[-1], _NOISE_FLOOR_GROUPS)
    at_array = air.diffuse_level(fir.microphones[working], coarse).mean(axis=1, keepdims=True)
    ratios = (air.open_air if fir.acoustics.incident else air).diffuse_level(
        fir.targets, coarse
    ) / at_array
    level = np.column_stack([np.interp(frequencies, coarse, ratio) for ratio in ratios.T])
    level *= sound[:, working].mean(axis=1, keepdims=True)
    for target, microphone in estimate.standing.items():
        level[:, target] = sound[:, microphone]
    return level


def estimate_noise(fir: Filter, recording: np.ndarray, working: list[int]) -> Estimate:
    """Learn this very noise's scene, and design for it. A trained filter is used as it is."""
    scene = _learn(fir, recording[:, working], working)
    modelled = _judged(_looking_back(fir, working, scene), recording, working, scene)
    if not fir.acoustics.measured:
        return modelled
    trained = _judged(fir, recording, list(range(len(fir.microphones))), None)
    return trained._replace(modelled=modelled)


def _judged(
    fir: Filter, recording: np.ndarray, working: list[int], scene: Scene | None
) -> Estimate:
    found = steady_forecast(replace(fir, loudspeakers=None), recording[:, working])
    inside = in_band(found.frequencies, fir.band)
    share = found.error[inside].sum() / (found.pressure[inside].sum() + 1e-300)
    error = share * found.by_target / (found.by_target.mean() + 1e-300)
    if scene:
        share = _coherent_share(fir, recording[:, working])
        error *= np.interp(share, _COHERENT_SHARES, _ERROR_MADE)
    shape = np.stack([found.frequencies, found.error / (found.pressure + 1e-300)])
    return Estimate(fir, working, scene, error, shape)


def _coherent_share(fir: Filter, recording: np.ndarray) -> float:
    """Return the principal mode's share of the sound, in the upper half of the band."""
    latest = recording[-round(_LEARNING_SECONDS * fir.sample_rate) :]
    cross = analyse(latest, fir.sample_rate, fir.band, _FRAME_SECONDS).cross()
    modes = np.linalg.eigvalsh(cross[len(cross) // 2 :])
    return float(modes[:, -1].sum() / (modes.sum() + 1e-300))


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
    if scene and isinstance(air, RigidSphere):
        scene = Scene(scene.model.around(np.array(air.centre)), rate)
    problem = make_problem(
        fir.microphones[working],
        fir.targets,
        scene,
        sample_rate=rate,
        band=fir.band,
        # Only the band of d̂ is used, so nothing outside it may cost accuracy within.
        spectrum="flat",
        window=min(max(round(_WINDOW_SECONDS * rate), 1), limits.WINDOW),
        horizon=-round(_LOOK_BACK_SECONDS * rate),
        incident=fir.acoustics.incident,
        speed_of_sound=air.speed_of_sound,
        body=body_text(air),
    )
    return Designer().design(problem)
