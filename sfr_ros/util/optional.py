"""Importing the libraries that only some features need."""

import importlib
import sys
import sysconfig
from pathlib import Path
from typing import Any

from sfr_ros.util.errors import SfrError


def require(module: str, purpose: str, install: str) -> Any:
    """Import ``module``, or say what to ``install`` for ``purpose``."""
    try:
        return importlib.import_module(module)
    # Besides a missing module: a missing shared library, or a version at odds with NumPy.
    except (ImportError, OSError, TypeError, AttributeError) as error:
        raise SfrError(f"{purpose} needs {module} ({error}). Install it: {install}") from None


def pip_install(package: str) -> str:
    """Return a command that installs ``package`` for this interpreter.

    ROS runs on the system's Python, where Ubuntu 24.04 refuses a plain pip install (PEP 668).
    """
    marker = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED")
    managed = sys.prefix == sys.base_prefix and marker.exists()
    return f"{sys.executable} -m pip install {'--user --break-system-packages ' * managed}{package}"
