"""Solving again on the latest second of the noise, for a machine whose speed drifts.

The estimate, the penalties and the poses of the model stay, so this is many times quicker than
learning. The limits on harm and the guard are those of any other design.
"""

from dataclasses import replace

import numpy as np

from sfr_ros.anc.design.constrained import Solution
from sfr_ros.anc.design.controller_design import Designed, design_for_no_pose, leaning_poses
from sfr_ros.anc.design.noise_model import (
    DesignedController,
    NoiseModel,
    Wanted,
    packed,
    problem_for,
)
from sfr_ros.anc.design.study import sound_at_array
from sfr_ros.anc.design.wiener import statistics
from sfr_ros.util.block import Block

#: A second of noise supports a filter of up to this many seconds.
_LONGEST_WINDOW_SECONDS = 0.032


class QuickSolver:
    """Keeps what the noise does not change, and starts from its last solution."""

    def __init__(self, model: NoiseModel, wanted: Wanted) -> None:
        self._model = model
        self._wanted = wanted
        home = problem_for(model, wanted)
        fir = home.filter
        window = min(home.window, round(_LONGEST_WINDOW_SECONDS * fir.sample_rate))
        self._home = replace(home, window=window)
        self._leaning = leaning_poses(home, wanted.movement.safe)
        self._last: Solution | None = None

    def solve(self, frames: Block) -> DesignedController:
        """Return the controller for these frames. Its forecast is no higher than the model's."""
        home, model = self._home, self._model
        noise = self._wanted.paths.warmed(model.warming).noise(frames).astype(float)
        at_targets = home.estimate.audio(sound_at_array(noise, home.scale, model.hum, home.filter))
        home = replace(home, heard=statistics(noise * home.scale, at_targets, home.plant.length))
        controller, self._last = design_for_no_pose(home, self._leaning, self._last)
        own = controller.expected_attenuation_db, controller.expected_attenuation_dba
        db, dba = np.minimum(own, model.forecast)
        controller = replace(controller, expected_attenuation_db=db, expected_attenuation_dba=dba)
        return packed(Designed(controller), model, self._wanted, home.estimate)
