"""A table of samples, with its orientation, its time axis and its rate settled."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.core.errors import SfrError

#: A table is read into memory whole, up to this many values.
MOST_VALUES = 2**28
#: The names under which a rate in Hz, or the seconds between two samples, may be stored.
RATE_NAME = r"f_?s|sr|(?:sampl(?:e|ing))?[ _]?(?:rate|freq(?:uency)?)"
INTERVAL_NAME = r"dt|delta[ _]?[tx]|sampl(?:e|ing)[ _]?(?:interval|period)"
_RATES = (100.0, 1e6)
#: A stored rate or interval may have been rounded by this share.
_ROUNDING = 2e-5
_TIME_NAME = re.compile(r"\W*(t|time\w*|zeit|temps|sec\w*|x_value)\b", re.IGNORECASE)
_FREQUENCY_NAME = re.compile(r"freq|\bk?hz\b", re.IGNORECASE)
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "μs": 1e-6, "µs": 1e-6, "ns": 1e-9}
#: A column with no name that only rises is an axis, if it has this many values.
_LEAST_RISING = 3
#: Times are exact if this share of their steps is alike. Otherwise they were rounded.
_ALIKE_STEPS = 0.9
_MOST_DECIMALS = 12


class Samples(NamedTuple):
    """(N, channels) values. The rate in Hz is there if the file gives it, and so is their start."""

    values: np.ndarray
    sample_rate: float | None = None
    start: float = 0.0


def oriented(array: np.ndarray) -> np.ndarray:
    """Return a stored array as (N, channels). Time runs along its longer side."""
    table = np.atleast_2d(np.squeeze(array))
    if table.ndim != 2 or table.dtype.kind not in "fiu" or table.size < 2:
        raise SfrError(
            f"It holds {array.dtype} of shape {array.shape}. Give real samples in time, "
            "as (samples, channels)."
        )
    if len(table) == table.shape[1]:
        raise SfrError(
            f"It has {len(table)} rows and as many columns, so either could be the channels. "
            "Save more samples than channels."
        )
    return table if len(table) > table.shape[1] else table.T


def as_samples(
    table: np.ndarray, names: Sequence[str] = (), rates: Iterable[float] = ()
) -> Samples:
    """Take any index and time columns off (N, columns). The file states these ``rates``."""
    names, rates, start = [*names, "", ""], list(rates), 0.0
    if _is_index(table) and not _TIME_NAME.match(names[0]):
        table, names = table[:, 1:], names[1:]
    if _is_axis(table, names[0]):
        rate, start = time_axis(table[:, 0], names[0])
        table, rates = table[:, 1:], [*rates, rate]
    return Samples(table, one_rate(rates), start)


def one_rate(rates: Iterable[float]) -> float | None:
    """Return the rate that all of these are, if there are any."""
    found = sorted({_rounded(rate, _ROUNDING) for rate in rates})
    if len(found) > 1 or not all(_RATES[0] <= rate <= _RATES[1] for rate in found):
        listed = " and ".join(f"{rate:g}" for rate in found)
        raise SfrError(f"It gives the rate as {listed} Hz. Save one true rate, in Hz, as fs.")
    return found[0] if found else None


def time_axis(column: np.ndarray, name: str) -> tuple[float, float]:
    """Return the rate and the first time, in seconds unless the ``name`` has another unit."""
    if _FREQUENCY_NAME.search(name):
        raise SfrError("Its first column is a frequency. Export samples in time, not a spectrum.")
    times = column.astype(float)
    step = (times[-1] - times[0]) / (len(times) - 1)
    rounding = _rounding(column, step)
    uneven = np.abs(np.diff(times) - step) > max(step / 2, rounding)
    if not step > 0 or uneven.any():
        raise SfrError(
            f"Its times are uneven after {times[uneven.argmax()]:.9g}, so rows are missing or out "
            "of order. Export it again."
        )
    words = re.findall(r"[^\W\d_]+", name.lower())
    unit = next((_SECONDS[word] for word in words if word in _SECONDS), 1.0)
    if not _RATES[0] <= 1 / (unit * step) <= _RATES[1]:
        raise SfrError(
            f"Its first column rises in steps of {step:g}, which as a time is no audio rate. "
            "Name its unit in a header, as in 'Time (ms)', or remove the column."
        )
    step = np.polyfit(np.arange(len(times)), times - times[0], 1)[0]
    error = max(_ROUNDING, rounding / np.ptp(times))
    return _rounded(1 / (unit * step), error), float(unit * times[0])


def _is_index(table: np.ndarray) -> bool:
    has_more = table.shape[1] > 1 and len(table) >= _LEAST_RISING
    return has_more and bool((np.diff(table[:, 0].astype(float)) == 1).all())


def _is_axis(table: np.ndarray, name: str) -> bool:
    if table.shape[1] < 2 or len(table) < _LEAST_RISING:
        return False
    steps = np.diff(table[:, 0].astype(float))
    return bool(_TIME_NAME.match(name) or ((steps >= 0).all() and np.mean(steps > 0) > 0.1))


def _rounding(column: np.ndarray, step: float) -> float:
    """Return by how much two times may be off through their rounding, or 0 if they are exact."""
    steps = np.diff(column.astype(float))
    if np.mean(np.isclose(steps, np.median(steps), 0.01, 0)) >= _ALIKE_STEPS and np.median(steps):
        return 0.0
    later = column[len(column) * 9 // 10 :].astype(float)
    fitting = (n for n in range(_MOST_DECIMALS) if np.array_equal(later.round(n), later))
    return 10.0 ** -next(fitting, _MOST_DECIMALS) + 2 * float(np.spacing(np.abs(column).max()))


def _rounded(rate: float, share: float) -> float:
    """Return the roundest rate within this share."""
    candidates = (float(np.round(rate, digits)) for digits in (-2, -1, 0))
    return next((each for each in candidates if abs(each - rate) <= share * rate), float(rate))
