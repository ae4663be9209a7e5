"""The noise at the targets during a recording. It is only needed offline, so it may look back."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfr_ros.core import limits
from sfr_ros.core.analysis.array import Array
from sfr_ros.core.analysis.learning import SilenceError, learn_below
from sfr_ros.core.design.designer import Designer
from sfr_ros.core.design.problem import make_problem
from sfr_ros.core.model.sphere import body_text
from sfr_ros.core.stream.filter import Filter, forecast, noise_stream

#: The estimate's window, and how far it looks back, in seconds.
_WINDOW_SECONDS = 0.005
_LOOK_BACK_SECONDS = 0.001875
_LEARNING_SECONDS = 4


class Estimate(NamedTuple):
    """d̂ as (N, P), in step with the recording, and its (P,) error as a share within the band."""

    audio: np.ndarray
    error: np.ndarray


def estimate_noise(fir: Filter, recording: np.ndarray, working: list[int]) -> Estimate:
    """Use a trained filter as it is. Otherwise learn this very noise's scene."""
    if not fir.acoustics.measured:
        recording = recording[:, working]
        fir = _looking_back(fir, recording, working)
    padded = np.pad(
        recording - recording.mean(axis=0), ((max(fir.horizon, 0), max(-fir.horizon, 0)), (0, 0))
    )
    audio = noise_stream(fir).process(padded)[max(-fir.horizon, 0) :][: len(recording)]
    found = forecast(replace(fir, loudspeakers=None), recording)
    inside = (found.frequencies >= fir.band[0]) & (found.frequencies <= fir.band[1])
    in_band = found.error[inside].sum() / (found.pressure[inside].sum() + 1e-300)
    return Estimate(audio, in_band * found.by_target / (found.by_target.mean() + 1e-300))


def _looking_back(fir: Filter, recording: np.ndarray, working: list[int]) -> Filter:
    air = fir.acoustics.propagation
    rate = fir.sample_rate
    microphones = fir.microphones[working]
    scene = None
    if len(microphones) > 1:
        # Microphones that share no sound have no scene, and the diffuse model then says as much.
        with contextlib.suppress(SilenceError):
            some = recording[-round(_LEARNING_SECONDS * rate) :]
            scene = learn_below(fir.band[1], some, Array(microphones, rate, fir.band, air))
    problem = make_problem(
        microphones,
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
