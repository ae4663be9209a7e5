"""A controller in warmer air, where every acoustic delay is shorter by one factor.

The converters' delay τ stays. So a path is stretched in time about τ, and the control filter, which
makes up for τ, about −τ.
"""

import numpy as np

from sfr_ros.anc.runtime.controller_filters import ControllerFilters
from sfr_ros.anc.runtime.library import library
from sfr_ros.estimator.model.loudspeakers import leading_silence
from sfr_ros.estimator.model.propagation import speed_ratio

#: A larger change of temperature is followed only this far.
MOST_KELVIN = 30.0


def round_trip(paths: np.ndarray) -> int:
    """Return the lag at which (lags, points, L) paths are strongest, which stands for τ."""
    return int(np.argmax(np.sum(paths**2, axis=(1, 2))))


def origins(loop: ControllerFilters) -> dict[str, int]:
    """Return the lag about which each filter is stretched.

    With no upstream sensor the control filter foretells the machine, whose sound does not depend on
    the air. It is then left as it is.
    """
    delay = round_trip(loop.feedback[:, : loop.microphones])
    found = dict.fromkeys(("feedback", "reference", "secondary"), delay)
    found |= {"residual_filter": 0, "estimate": 0}
    has_upstream = loop.control[:, :, loop.microphones :].any()
    return found | ({"control": -delay} if has_upstream else {})


def stretched(taps: np.ndarray, kelvin: float, origin: int) -> np.ndarray:
    """Return (lags, outputs, inputs) taps for air that is this much warmer. No lag is added."""
    if not kelvin:
        return taps
    silence = leading_silence(taps)
    sounding = np.ascontiguousarray(taps[silence:], np.float32)
    result = np.zeros(taps.shape, np.float32)
    shape = len(sounding), sounding[0].size
    addresses = sounding.ctypes.data, result[silence:].ctypes.data
    library().sfr_stretch_taps(*addresses, *shape, speed_ratio(kelvin), origin - silence)
    return result


def warmed(loop: ControllerFilters, kelvin: float) -> ControllerFilters:
    """Return the filters for air that is this much warmer than at their design."""
    if not kelvin:
        return loop
    parts = loop._asdict() | loop.bound._asdict()
    new = {name: stretched(parts[name], kelvin, lag) for name, lag in origins(loop).items()}
    bound = loop.bound._replace(estimate=new.pop("estimate"), secondary=new.pop("secondary"))
    return loop._replace(bound=bound, **new)
