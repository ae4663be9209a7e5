"""Importing the libraries that only some features need."""

import importlib
from typing import Any

from sfr_ros.core.errors import SfrError


def require(module: str, purpose: str, install: str) -> Any:
    """Import ``module``, or say what to ``install`` for ``purpose``."""
    try:
        return importlib.import_module(module)
    # Besides a missing module: a missing shared library, or a version at odds with NumPy.
    except (ImportError, OSError, TypeError, AttributeError) as error:
        raise SfrError(f"{purpose} needs {module} ({error}). Install it: {install}") from None
