"""Virtual microphones: the sound pressure where there is no microphone, with no look-ahead.

The names in ``__all__`` are the public Python interface. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sfr_ros.api import (
        Filter,
        Scene,
        SfrError,
        calibrate,
        design,
        design_controller,
        learn_scene,
        load,
        measure_paths,
        place,
        read_positions,
        train,
    )

__version__ = "0.4.0"
__all__ = [
    "Filter",
    "Scene",
    "SfrError",
    "calibrate",
    "design",
    "design_controller",
    "learn_scene",
    "load",
    "measure_paths",
    "place",
    "read_positions",
    "train",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, because a node must limit BLAS to one thread before NumPy is imported.
    if name in __all__:
        return getattr(importlib.import_module("sfr_ros.api"), name)
    raise AttributeError(f"module 'sfr_ros' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
