"""The outline of a head or another body."""

from typing import Any

import numpy as np

from sfr_ros.estimator.model.propagation import Propagation
from sfr_ros.estimator.model.sphere import RigidSphere


def draw_body(axes: Any, body: Propagation, plane: tuple[int, int]) -> None:
    """Draw the outline of a body, if there is one."""
    if isinstance(body, RigidSphere):
        outline = body.radius * np.exp(2j * np.pi * np.linspace(0, 1, 90))
        axes.plot(body.centre[plane[0]] + outline.real, body.centre[plane[1]] + outline.imag, "0.4")
