"""Importing the libraries that only some features need."""

import importlib
from typing import Any

from sfr_ros.core.errors import SfrError


def require(module: str, purpose: str, install: str) -> Any:
    """Import ``module``, or say what to ``install`` for ``purpose``."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise SfrError(f"{purpose} needs {module} ({error}). Install it: {install}") from None
