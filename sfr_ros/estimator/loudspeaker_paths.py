"""From measured paths to what a filter knows of its loudspeakers."""

from typing import Any, NamedTuple

import numpy as np

from sfr_ros.estimator.model.loudspeakers import (
    Loudspeakers,
    Paths,
    as_paths,
    as_responses,
    carry_paths,
    leading_silence,
    longest_path,
    make_causal,
)
from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.util import limits
from sfr_ros.util.errors import SfrError
from sfr_ros.util.geometry import as_positions, distances

_NEAREST_METRES = 0.02
#: A horizon may cost this share of the power of the paths to the targets.
_MOST_MISSED = 0.01


class Layout(NamedTuple):
    """Where the microphones and the targets are, and how sound reaches them."""

    microphones: np.ndarray
    targets: np.ndarray
    propagation: Propagation
    incident: bool
    sample_rate: float


def check_loudspeakers(
    loudspeakers: Any, paths: Any, target_paths: Any, layout: Layout
) -> tuple[np.ndarray, Paths] | tuple[None, None]:
    """Return the positions and the paths, if there are any. This is quick."""
    if (loudspeakers is None) != (paths is None):
        raise SfrError(
            "Give both the loudspeakers' positions and their measured paths, or neither."
        )
    if loudspeakers is None:
        if target_paths is not None:
            raise SfrError("target_paths needs loudspeakers and paths too.")
        return None, None
    microphones, targets, propagation, _, rate = layout
    places = as_positions(loudspeakers, "loudspeakers", limits.LOUDSPEAKERS)
    propagation.check_outside(places, "Loudspeaker")
    if distances(places, np.vstack([microphones, targets])).min() < _NEAREST_METRES:
        raise SfrError("A loudspeaker lies within 2 cm of a microphone or a target. Move it.")
    checked = as_paths(paths, len(microphones), len(places), rate)
    if target_paths is not None:
        if layout.incident:
            raise SfrError("target_paths were measured with the body there. Do not set incident.")
        shape = len(targets), len(places)
        to_targets = as_responses(target_paths, "target_paths", "targets", shape, rate)
        if not to_targets.any():
            raise SfrError("The target_paths are silent. Measure them again.")
        checked = checked._replace(to_targets=to_targets, targets=None, propagation=propagation)
    lags = len(checked.responses) - leading_silence(checked.responses) + 512
    size = lags * (len(targets) + len(microphones)) * len(microphones) * len(places)
    what = "The paths' length x points x microphones x loudspeakers"
    limits.require_at_most(size, limits.WORKING_VALUES, what, "Use fewer targets.")
    size = len(checked.responses) * len(targets) * len(places)
    limits.require_at_most(
        size, limits.WORKING_VALUES, "The round trip x targets x loudspeakers", "Use fewer targets."
    )
    return places, checked


def make_loudspeakers(
    places: np.ndarray, paths: Paths, layout: Layout, top_hz: float, horizon: int
) -> Loudspeakers:
    """Return the causal paths. Those to the targets are modelled, unless they were measured."""
    microphones, targets, propagation, incident, rate = layout
    silence = leading_silence(paths.responses)
    sounding = paths._replace(responses=paths.responses[silence:])
    heard, wanted, early = carry_paths(
        sounding, places, microphones, targets, propagation, incident, rate
    )
    heard_early = wanted_early = early - silence
    if paths.to_targets is not None and paths.measured_at(targets, propagation, incident):
        wanted_early = -leading_silence(paths.to_targets)
        wanted = paths.to_targets[-wanted_early:]

    def causal(responses: np.ndarray, early: int) -> tuple[np.ndarray, float]:
        kept, missed = make_causal(responses, early, top_hz / rate)
        return kept[: longest_path(rate)].astype(np.float32), missed

    to_output, missed = causal(wanted, wanted_early + horizon)
    if missed > _MOST_MISSED and horizon > 0:
        raise SfrError(
            f"horizon is {horizon}, but the loudspeakers reach the targets sooner, "
            "so their sound cannot be foreseen. Lower horizon."
        )
    return Loudspeakers(
        places, causal(heard, heard_early)[0], causal(wanted, wanted_early)[0], to_output
    )
