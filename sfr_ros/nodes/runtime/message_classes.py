"""Message classes from packages that need not be installed."""

import importlib
from typing import Any

from sfr_ros.util.errors import SfrError


def message_class(kind: str, fix: str) -> Any:
    """Return the class of a type such as "pkg/msg/Name", or refuse with this ``fix``."""
    package, _, name = kind.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError):
        raise SfrError(f"{kind} is not installed. {fix}") from None
