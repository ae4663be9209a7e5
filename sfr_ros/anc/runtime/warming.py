"""A controller in warmer air, where every acoustic delay is shorter by one factor.

The converters' delay τ stays, and the lag at which a loudspeaker is heard stands for it. So a path
is stretched in time about τ, and the control filter, which makes up for τ, about −τ.
"""

from typing import Any

import numpy as np

from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.anc.runtime.library import library
from sfr_ros.anc.runtime.tracking import CHANGES, Tracking
from sfr_ros.estimator.model.loudspeakers import leading_silence, strongest_lag
from sfr_ros.estimator.model.propagation import kelvin_of, speed_ratio

#: A larger change of temperature is followed only this far.
MOST_KELVIN = 20.0


def further(kelvin: float, later_kelvin: float) -> float:
    """Return the change that takes air of one warming to another."""
    return kelvin_of(speed_ratio(later_kelvin) / speed_ratio(kelvin))


def origins(loop: ControllerFilters) -> dict[str, int]:
    """Return the lag about which each filter is stretched.

    With no upstream sensor the control filter foretells the machine, whose sound does not depend on
    the air. It is then left as it is.
    """
    delay = strongest_lag(loop.feedback[:, : loop.microphones])
    found = dict.fromkeys(("feedback", "reference", "secondary"), delay)
    found |= {"residual_filter": 0, "estimate": 0}
    has_upstream = loop.control[:, :, loop.microphones :].any()
    return found | ({"control": -delay} if has_upstream else {})


def stretched(taps: np.ndarray, kelvin: float, origin: int) -> np.ndarray:
    """Return (..., lags, outputs, inputs) taps for air that is this much warmer.

    No lag is added, and the leading silence stays, so they cost what they did.
    """
    if not kelvin or not taps.size:
        return taps
    filters = taps.reshape(-1, *taps.shape[-3:])
    silence = leading_silence(np.abs(filters).max(axis=0))
    sounding = np.ascontiguousarray(filters[:, silence:], np.float32)
    result = np.empty_like(sounding)
    shape = *sounding.shape[:2], sounding[0, 0].size
    addresses = sounding.ctypes.data, result.ctypes.data
    library().sfr_stretch_taps(*addresses, *shape, speed_ratio(kelvin), origin - silence)
    return np.pad(result, ((0, 0), (silence, 0), (0, 0), (0, 0))).reshape(taps.shape)


def warmed(loop: ControllerFilters, kelvin: float) -> ControllerFilters:
    """Return the filters for air that is this much warmer than at their design."""
    if not kelvin:
        return loop
    parts = loop._asdict() | loop.bound._asdict()
    new: dict[str, Any] = {
        name: stretched(parts[name], kelvin, lag) for name, lag in origins(loop).items()
    }
    bound = loop.bound._replace(estimate=new.pop("estimate"), secondary=new.pop("secondary"))
    return loop._replace(bound=bound, **new)


def warmed_tracking(tracking: Tracking, loop: ControllerFilters, kelvin: float) -> Tracking:
    """Return the same for what a pose adds to those filters."""
    moving = {name: lag for name, lag in origins(loop).items() if name in CHANGES}
    new: dict[str, Any] = {
        name: stretched(getattr(tracking, name), kelvin, lag) for name, lag in moving.items()
    }
    return tracking._replace(**new)
