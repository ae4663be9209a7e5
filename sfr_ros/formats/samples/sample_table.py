"""A table of samples, with its orientation, its time axis and its rate settled."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sfr_ros.formats.tables.names import is_time, pascals_in, seconds_in
from sfr_ros.util.errors import SfrError, excerpt

#: A table is read into memory whole, up to this many values, from up to this many bytes.
MOST_VALUES = 2**28
MOST_BYTES = 2**30
#: The names under which a rate in Hz, or the seconds between two samples, may be stored.
RATE_NAME = r"f_?s|sr|rate|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)"
INTERVAL_NAME = r"dt|delta[ _]?[tx]|sampl(?:e|ing)[ _]?(?:interval|period)"
_RATES = (100.0, 1e6)
#: A stored rate or interval may have been rounded by this share.
_ROUNDING = 2e-5
_FREQUENCY_NAME = re.compile(r"freq|\bk?hz\b", re.IGNORECASE)
#: A column that only rises through this many values is no sound.
_LEAST_RISING = 16
#: Times are exact if this share of their steps is alike. Otherwise they were rounded.
_ALIKE_STEPS = 0.9
_MOST_DECIMALS = 12


class Samples(NamedTuple):
    """(N, channels) values, with their rate in Hz, their start and their unit, if the file says."""

    values: np.ndarray
    sample_rate: float | None = None
    start: float = 0.0
    in_pascals: bool = False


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
    columns: Sequence[np.ndarray], names: Sequence[str] = (), rates: Iterable[float] = ()
) -> Samples:
    """Take any index and time off these columns, and apply their units.

    The file states the ``rates``.
    """
    rates, start = list(rates), 0.0
    channels: list[np.ndarray] = []
    units: list[float | None] = []
    for column, name in zip(columns, names or [""] * len(columns), strict=True):
        is_named, rises = is_time(name), _only_rises(column)
        if len(columns) == 1 or not (is_named or rises):
            units.append(pascals_in(name))
            channels.append(column if units[-1] in (None, 1) else column * units[-1])
        elif not is_named and (np.diff(column.astype(float)) == 1).all():
            continue
        elif is_named or not channels:
            rate, start = time_axis(column, name)
            rates.append(rate)
        else:
            raise SfrError(
                f"The column {excerpt(name or len(channels) + 1)} only rises, so it is no sound. "
                "Name it 'time' in a header, or remove it."
            )
    if not channels:
        raise SfrError("It holds only times or indices. Save the samples with them.")
    # Integers stay as they are, since their type gives their full scale.
    kind = np.result_type(*channels)
    values = np.empty((len(channels[0]), len(channels)), "f4" if kind.kind == "f" else kind)
    with np.errstate(over="ignore"):
        for index, channel in enumerate(channels):
            values[:, index] = channel
    return Samples(values, one_rate(rates), start, in_pascals=None not in units)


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
    times = column.astype(float, copy=False)
    if len(times) < 2:
        raise SfrError("It holds one sample. Export it again.")
    step = (times[-1] - times[0]) / (len(times) - 1)
    rounding = _rounding(column, step)
    uneven = np.abs(np.diff(times) - step) > max(step / 2, rounding)
    if not step > 0 or uneven.any():
        raise SfrError(
            f"Its times are uneven after {times[uneven.argmax()]:.9g}, so rows are missing or out "
            "of order. Export it again."
        )
    unit = seconds_in(name)
    if not _RATES[0] <= 1 / (unit * step) <= _RATES[1]:
        raise SfrError(
            f"Its times rise in steps of {step:g}, which as a time is no audio rate. "
            "Name its unit in a header, as in 'Time (ms)', or remove the column."
        )
    centred = np.arange(len(times)) - (len(times) - 1) / 2
    step = centred @ (times - times[0]) / (centred @ centred)
    error = max(_ROUNDING, rounding / np.ptp(times))
    return _rounded(1 / (unit * step), error), float(unit * times[0])


def _only_rises(column: np.ndarray) -> bool:
    later, earlier = column[1:], column[:-1]
    is_long = len(column) >= _LEAST_RISING
    return bool(is_long and (later >= earlier).all() and np.mean(later > earlier) > 0.1)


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
