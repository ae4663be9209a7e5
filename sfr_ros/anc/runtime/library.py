"""The compiled library, and the types of engine.h for ``ctypes``."""

import ctypes
import functools
import importlib.util
from ctypes import c_double, c_float, c_int, c_int64, c_long, c_void_p
from pathlib import Path

from sfr_ros.anc.runtime.controller_filters import HALVES, MOST_PLACES, MOST_WATCHED, WEIGHTINGS
from sfr_ros.anc.runtime.rules import Rules
from sfr_ros.util.errors import SfrError

#: Where the C is.
SOURCES = Path(__file__).parent
#: setup.py builds it under this name. It is plain C, so it is loaded and never imported.
_MODULE = "sfr_ros.anc.runtime._engine"
_MISSING = (
    "Noise control needs the compiled part of sfr_ros, which is missing. "
    "Install a C compiler (apt install build-essential), then install or build sfr_ros again."
)
_STALE = "The compiled part of sfr_ros is from another version. Install or build sfr_ros again."


def _fields(kind: type, *names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names]


class CFir(ctypes.Structure):
    """``sfr_fir``."""

    _fields_ = [
        *_fields(c_long, "delay", "lags"),
        *_fields(c_void_p, "taps", "former"),
        ("former_share", c_float),
        ("fixed_lags", c_long),
    ]


class CRules(ctypes.Structure):
    """``sfr_rules``."""

    _fields_ = [
        (name, c_float if kind is float else c_long) for name, kind in Rules.__annotations__.items()
    ]


class CLeanWatch(ctypes.Structure):
    """``sfr_lean_watch``."""

    _fields_ = [
        ("places", c_long),
        ("which", c_long * MOST_PLACES),
        *_fields(CFir, "estimate", "secondary"),
        ("allowed", c_void_p),
    ]


class CDesign(ctypes.Structure):
    """``sfr_design``."""

    _fields_ = [
        *_fields(c_long, "sensors", "loudspeakers", "watched", "witnesses"),
        *_fields(CFir, "feedback", "control", "residual_filter", "reference"),
        *_fields(CFir, "estimate", "secondary"),
        *_fields(c_float, "limit", "gain", "doubt"),
        ("harm", c_float * (HALVES * MOST_WATCHED)),
        *_fields(c_float * WEIGHTINGS, "needs", "learned"),
        ("leaning", CLeanWatch),
        ("rules", CRules),
    ]


class CProgram(ctypes.Structure):
    """``sfr_program``."""

    _fields_ = [
        ("design", CDesign),
        *_fields(c_void_p, "channels", "scales"),
        *_fields(c_int64, "serial", "revision"),
    ]


class CSetup(ctypes.Structure):
    """``sfr_setup``."""

    _fields_ = [
        *_fields(c_long, "inputs", "outputs", "sensors", "loudspeakers", "factor"),
        *_fields(c_long, "longest_window", "longest_path", "ring_samples", "crossfade"),
        ("card_rate", c_double),
        ("section_count", c_long),
        ("sections", c_void_p),
    ]


class CSample(ctypes.Structure):
    """``sfr_sample``, without its values."""

    _fields_ = _fields(c_int64, "position", "time", "flagged")


#: The structures whose sizes ``sfr_read_sizes`` gives. A test holds each field's offset too.
_SIZED = CProgram, CSetup, CSample
#: Each function's result, and then its arguments.
_FUNCTIONS = {
    "sfr_open": (c_void_p, [ctypes.POINTER(CSetup)]),
    "sfr_close": (None, [c_void_p]),
    "sfr_run": (None, [c_void_p, c_void_p, c_void_p, c_long, c_int64]),
    "sfr_offer": (c_int, [c_void_p, ctypes.POINTER(CProgram)]),
    "sfr_permit": (None, [c_void_p, c_int64, c_float]),
    "sfr_restart": (None, [c_void_p]),
    "sfr_ask_for_real_time": (None, [c_void_p, c_int]),
    "sfr_queue": (None, [c_void_p, c_int64, c_void_p, c_long]),
    "sfr_collect": (c_long, [c_void_p, c_void_p, c_long, ctypes.POINTER(CSample)]),
    "sfr_read_status": (None, [c_void_p, c_void_p]),
    "sfr_stretch_taps": (None, [c_void_p, c_void_p, c_long, c_long, c_long, c_float, c_float]),
}


def is_compiled() -> bool:
    """Whether this installation has the library."""
    return importlib.util.find_spec(_MODULE) is not None


@functools.cache
def library() -> ctypes.CDLL:
    """Return the library, or say what to install."""
    found = importlib.util.find_spec(_MODULE)
    if found is None:
        raise SfrError(_MISSING)
    try:
        loaded = ctypes.CDLL(found.origin)
    except OSError as error:
        raise SfrError(f"{_MISSING} ({error})") from None
    sizes = (c_long * len(_SIZED))()
    if hasattr(loaded, "sfr_read_sizes"):
        loaded.sfr_read_sizes(sizes)
    if list(sizes) != [ctypes.sizeof(each) for each in _SIZED]:
        raise SfrError(_STALE)
    for name, (result, arguments) in _FUNCTIONS.items():
        function = getattr(loaded, name)
        function.restype = result
        function.argtypes = arguments
    return loaded
